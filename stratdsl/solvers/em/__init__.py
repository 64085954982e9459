"""A loss that is not convex, solved as a sequence of convex ones that lie above it: accelerated EM."""
