"""The settings of the interior-point method. "Natural" curvatures and sizes are those of `Iterate`."""

# Cost. Work is counted in floating-point operations of a large matrix product, so that no clock affects a result.
MAX_BLOCKS = 2e6  # of Jacobian rows, beyond which even ordering them takes longer than a step may
FLOPS_PER_NUMBER = 800  # for a step's passes over each number that the factorization stores
FLOPS_PER_STEP = 2e8  # for the interpreter
EXPECTED_STEPS = 30

# The starting point.
INITIAL_PRECISION = 1e3  # times the rough one, since a step can shrink a precision a hundredfold but only double it
INITIAL_MU = 1e3  # at least, in units of the objective per stratum

# The step length.
BOUNDARY_FRACTION = 0.99  # of the longest step inside the cones
CENTRALITY = 0.03  # the least share of its value on the central path that a complementarity product may have
SHORT_STEP = 0.1  # below which the direction is computed again, with more centring
MIN_STEP = 1e-9  # below which the attempt has failed
MAX_LEAD = 100  # the most that the Newton decrement may exceed the barrier's gap, lest only short steps be left
PRODUCT_ROUNDING = 1e-13  # the share of a logarithm's weight by which its products may exceed it without counting

# Regularization of Newton's equations, as multiples of the natural curvature. No term may be stiffer than its limit,
# or its rounding would swamp the others.
MAX_BARRIER_CURVATURE, MAX_QUADRATIC_CURVATURE = 1e20, 1e11
EDGE_CURVATURES = 1e11, 1e9, 1e13  # the edges' limit in each attempt: a high one spoils steps, and a low one slows them
MIN_EDGE_CURVATURE = 1e7  # to which that limit may fall when directions are inaccurate
PROXIMAL_CURVATURE = 1e-18  # at most, which is added in every direction
EARLY_MU = 1e-3  # above which the multipliers are shrunk too, which rids heavy edges of circulating flows
DIAGONAL_SHIFTS = 1e-15, 1e-13, 1e-11, 1e-8, 1e-4  # relative, and tried in turn until Cholesky's method succeeds
MIN_FRONT = 96  # unknowns in a front, below which the interpreter costs more than explicit zeros

# Iterative refinement. Squared errors are shares of the barrier's gap.
REFINEMENT_TOL = 1e-16
INACCURATE_DIRECTION = 1e-14  # above which the edges' limit on curvature comes down
MAX_REFINEMENTS = 8

# Termination.
MAX_STEPS = 100  # in one attempt
STALLED_STEPS = 10  # in which the gap, the worst stratum's error or the residual must halve
NEAR_GAP = 1e3  # times the tolerance, within which all roundings are tried and the dual point is repaired
REPAIR_SWEEPS = 20
ROUNDINGS = 1e-4, 1e-6, 1e-8, 1e-11, 0.0  # shares of an entry's size within which it is put on a kink, the best first
WANTED_ROUNDING = 1e-6  # for whose sake up to `EXTRA_STEPS` more are taken once the answer is proven
EXTRA_STEPS = 8
