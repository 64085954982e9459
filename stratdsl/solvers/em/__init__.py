"""A loss that is not convex, solved as a sequence of convex ones that lie above it: accelerated EM.

`loop.py` has the iteration, which `anderson.py` or `newton.py` guides. `majorization.py` supplies the steps of a
stratified problem, and `data/prepare/pooling.py` those of one pooled distribution. See "Missing cells and heavy tails"
in docs/mathematics.md.
"""
