"""The settings of ADMM. The residual is the squared fixed-point residual, which has the objective's units."""

# The first penalties of the loss and of a chain of regularizers, as multiples of the loss's mean curvature.
LAPLACIAN_PENALTIES = 2.3, 1.5
UNCHAINED_PENALTY = 3.6  # of the loss, under a Laplacian with no chain
EDGE_NORM_PENALTIES = 1.1, 0.8
UNCOUPLED_PENALTIES = 0.6, 0.5
LONE_LOSS_PENALTY = 1e-9  # with no other term, the prox can all but minimize the loss
EDGE_PENALTY = 3.0  # of the edge variables, over the mean degree
MIDDLE = 0.4  # where they are put between the logarithms of the least and the greatest curvature at a smoothed start

# The first steps under a Laplacian are asymmetric: the proxes' penalties exceed the consensus step's by a ratio.
RATIO_POWER, MAX_RATIO = 0.3, 20.0
ASYMMETRIC_RATE = 0.7  # they end at a review, unless each iteration multiplies the residual by less than this

# Residual balancing. Each update restarts the acceleration, so reviews grow further apart.
FIRST_REVIEW, LONG_REVIEW = 12, 40  # iterations between reviews
FAST_RATE = 0.53  # there is no update while each iteration multiplies the residual by less than this
MIN_UPDATE, MAX_UPDATE = 3.0, 100.0  # the factors by which a row's penalty may change
MAX_OVER_LOSS = 1e8  # or a block that never moves would raise its penalty until rounding swamped its dual variable
ROW_RANGE = 1e26  # how far a row's penalty may move from the first
ENTRYWISE_AFTER = 230  # iterations, when single entries are balanced too; any sooner, that follows noise
MIN_ENTRY_UPDATE, ENTRY_RANGE = 2.0, 1e6
SAMPLED_NUMBERS = 10_000_000  # of each block, at most, that a review looks at

# Once the gap has closed, a few strata of high curvature may lag. Then every penalty is raised, once.
STIFFENING = 10.0
STIFF_GAP = 0.2  # the share of the tolerance to which the gap should first have fallen
STIFF_ITERATIONS = 10  # that may follow before the strata are tested
FEW_STRATA, FEW_SHARE = 5, 1e-3  # if more than both then fail, their errors are smooth, and the penalties are put back
# The largest stratum's squared residual, over the squared error allowed times the mean stratum's scale for each row:
LAGGING, CAUGHT_UP = 0.08, 0.01  # above which the test is not yet tried, and below which it is after stiffening

# Acceleration.
RELAXATION = 1.8
MEMORY, SHORT_MEMORY = 8, 5  # steps that Anderson's method mixes; a huge state in double precision has half as many
LARGE_STATE = 2_000_000  # numbers, above which the memory is short
HUGE_STATE = 20_000_000  # above which the steps are forgotten at each check, to make room for its work arrays
SAFEGUARD = 1.5  # a mixed step is undone if it multiplies the residual by more than this

# Single precision serves until the residual is the first share of the state's squared norm; or is the second, and has
# not fallen by a third in four iterations; or until this iteration.
SINGLE_FLOOR, SINGLE_RESIDUAL, SINGLE_ITERATIONS = 1e-12, 1e-9, 80
PROX_TOLERANCE, MAX_PROX_TOLERANCE = 0.05, 2e-3  # a prox's relative error, as a multiple of the root of that share
SINGLE_ENTRIES = 1000  # in theta, below which neither it nor a smoothed start saves anything

# Termination.
FIRST_CHECK = 1 / 150  # the gap is first computed when the residual is this share of the tolerance
THOROUGH_AFTER = 30  # iterations, before which the gap is computed from only one block's copy of theta
REPAIR_AFTER = 100  # iterations, when the dual point may be repaired, for a third as long as since the last gap
MAX_REPAIR_SWEEPS = 100
GAP_ROUNDING = 1e-15  # the share of the objective that is added to a gap, for its rounding
RESIDUAL_FLOOR = 1e-28  # the share of the state's squared norm at which the residual is all rounding
PATIENCE = 500  # iterations after the gap has closed, before strata that stay inaccurate are given up
