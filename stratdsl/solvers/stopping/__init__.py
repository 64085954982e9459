"""When an iteration may stop: the checks of its gap and of each stratum, and the phases that schedule them."""
