"""The settings of a solve. "The residual" is ADMM's squared fixed-point residual, which has the objective's units.

A user sets only `tol` and `max_iterations`. Tests and experiments reach the others through `overridden`. The
interior-point method's own arithmetic has its constants in `interior/settings.py`.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from stratdsl.terms.curvature import SPARSE_COLUMNS, SPARSE_SHARE

_overrides: dict[str, Any] = {}


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    max_iterations: int = 5000
    restartable: bool = False  # whether the solution carries a warm start
    polish: bool = False  # whether to go on a little past the tolerance
    _: KW_ONLY
    newton: bool = True  # whether Newton's method may be tried before ADMM

    # Dividing the work.
    entries_per_thread: int = 40_000  # with fewer, handing over the interpreter costs more than a second core gains
    threaded_columns: int = 200  # from which BLAS gets the cores that the strata are too few for
    fewest_screened_columns: int = 40  # a narrower problem is not split into blocks of columns
    set_up_cost: float = 2500  # of any solve, however small, as a number of entries of theta
    cross_check_seconds: float = 20.0  # that cvxpy may need for the whole problem; beyond that it checks a few strata

    # Newton's method. Its residual is the Newton decrement.
    newton_steps: int = 50  # after which ADMM takes over
    newton_products: int = 1000  # with the Hessian, after which it does too. They cost about 100 of its iterations
    forcing: tuple[float, float] = 0.03, 0.3  # the least and greatest share of the gradient that such a solve may leave
    warm_residual: float = 0.02  # that a warm start is taken to have, over the scale
    orthant_rounds: int = 12  # solves in one step, beyond the first, that hold more entries at zero
    same_preconditioner: float = 1e-3  # the residual, over the scale, below which the last preconditioner is kept
    newton_columns: int = SPARSE_COLUMNS  # below which ADMM is quicker for a sparse precision
    newton_density: float = SPARSE_SHARE / 1.5  # of such a precision's entries that may be free, before ADMM takes over
    first_newton_check: float = 0.3  # the share of the tolerance that the residual must reach
    newton_halvings: int = 13  # of the tolerance, at most, to reach a gap that vouches for every stratum

    # The first penalties, as multiples of the loss's mean curvature. A pair is for the loss, and for each chain.
    laplacian_penalties: tuple[float, float] = 2.3, 1.5
    edge_norm_penalties: tuple[float, float] = 1.1, 0.8
    uncoupled_penalties: tuple[float, float] = 0.6, 0.5
    unchained_penalty: float = 3.6  # of a Gaussian under a Laplacian, with no chain
    lone_loss_penalty: float = 1e-9  # with no other term, the prox can all but minimize the loss
    edge_penalty: float = 3.0  # of the edge variables, over the mean degree
    start_shift: float = 0.25  # the s of the smoothed start's kernel, as a share of the blocks' penalties together
    middle: float = 0.4  # where a smoothed start puts them, between the logarithms of the least and greatest curvature

    # Asymmetric steps, in which the proxes' penalties exceed the consensus step's by a ratio.
    ratio_power: float = 0.3
    max_ratio: float = 20.0
    asymmetric_rate: float = 0.7  # they end at a review, unless each iteration multiplies the residual by less

    # Residual balancing. Each update restarts the acceleration, so reviews grow further apart.
    first_review: int = 12  # iterations between the early reviews
    long_review: int = 40  # and between the later ones
    review_share: float = 1 / 12  # of the iterations so far, if that is more
    compared_share: float = 0.6  # of the iterations between two reviews, over which progress is measured
    fast_rate: float = 0.53  # there is no update while each iteration multiplies the residual by less
    min_update: float = 3.0  # the least factor by which it is worth changing a penalty
    max_update: float = 100.0
    max_over_loss: float = 1e8  # or a block that never moves would raise its penalty until rounding swamped its dual
    row_range: float = 1e26  # how far a row's penalty may move from the first
    sampled_numbers: int = 10_000_000  # of each block, at most, that a review looks at

    # Stiffening.
    stiffening: float = 10.0  # the factor by which it raises the penalties
    stiff_iterations: int = 10  # that may follow before the strata are tested again
    caught_up: float = 0.01  # the forecast of the worst stratum's squared error, over the one allowed, that ends them
    few_strata: int = 5  # if more than this many then fail, and more than `few_share`, the penalties are put back
    few_share: float = 1e-3

    # Acceleration.
    relaxation: float = 1.8
    memory: int = 8  # steps that Anderson's method mixes
    short_memory: int = 5  # the same for a large state; a huge one in double precision has half as many
    large_state: float = 2e6  # numbers
    huge_state: float = 2e7  # numbers, above which the steps are forgotten at each check, to make room for it
    safeguard: float = 1.5  # a mixed step is undone if it multiplies the residual by more

    # Precision. The relative residual is the residual over the state's squared norm.
    single_entries: int = 1000  # in theta, below which neither single precision nor a smoothed start saves anything
    single_iterations: int = 80  # the most that are taken in single precision
    single_floor: float = 1e-12  # the relative residual at which single precision ends
    stalled_single_floor: float = 1e-9  # the same, once it has stalled
    stall: tuple[float, int] = 1.5, 4  # it has, if it falls by less than this factor in so many iterations
    double_floor: float = 1e-28  # the relative residual that is all rounding
    prox_tolerance: float = 0.05  # a prox's relative error, as a multiple of the root of the relative residual
    first_prox_tolerance: float = 2e-4
    max_prox_tolerance: float = 2e-3

    # Checks and termination.
    first_check: float = 1 / 150  # the share of the tolerance that the residual must reach
    next_gap_check: tuple[float, float] = 0.01, 0.7  # the least and greatest share of the residual to wait for
    next_polish_check: float = 0.1  # the greatest, while polishing
    next_test: float = 1e-6  # the least, after a failed test of the strata
    least_wait: float = 1 / 25  # between checks, as a share of the iterations so far
    gap_wait: tuple[int, float] = 50, 1 / 3  # the longest: so many iterations, or this share of them if that is more
    test_wait: tuple[int, float] = 15, 1 / 9  # the same for the test of each stratum
    test_gap: float = 0.01  # the share of the tolerance that checks aim at then, since a gap can vouch for a stratum
    unproven_gap: float = 10.0  # the gap that is assumed without a bound, over the root of residual × scale
    test_margin: float = 0.4  # the share of the allowed squared error that the next test is timed for
    polish_share: float = 1e-4  # of the tolerance, which polishing aims at
    finest_polish: float = 1e-12  # of the scale, below which it does not aim
    polish_iterations: int = 10  # that polishing may take, beyond as many as closed the gap
    thorough_after: int = 30  # iterations, before which the gap is computed from only one block's copy of theta
    repair_after: int = 100  # iterations, from which the dual point may be repaired
    repair_share: float = 1 / 3  # its sweeps, for each iteration since the last check
    max_repair_sweeps: int = 100
    gap_rounding: float = 1e-15  # the share of the objective that is added to a gap
    failed_checks: int = 3  # that are borne with, at the floor of the residual or in the test for each stratum
    patience: int = 500  # iterations after the gap has closed, before strata that stay inaccurate are given up

    # The handover. Work is counted in floating-point operations of a large matrix product, so no clock affects it.
    first_turn: float = 0.25  # the share of the other method's cost that ADMM gets first
    earliest_handover: int = 200  # but no fewer iterations than this
    latest_handover: int = 2000  # and no more than this many
    handover_after_gap: int = 15  # or this many after the gap has closed, if some strata are still inaccurate
    handover_at: int | None = None  # an iteration at which to hand over however well ADMM is doing
    resumes: bool = True  # whether ADMM goes on where the interior-point method falls short
    max_step_flops: float = 1e12  # of an interior-point step, which is about twenty seconds
    flops_per_iteration: float = 1e7  # of ADMM, for the interpreter
    flops_per_entry: float = 2e3  # of ADMM, for each entry of its state

    def __post_init__(self) -> None:
        for name, value in _overrides.items():
            object.__setattr__(self, name, value)


@contextlib.contextmanager
def overridden(**changes: Any) -> Iterator[None]:
    """Give these values to all the `Settings` that this process makes meanwhile. They go with a solve to a cluster."""
    replace(Settings(), **changes)  # which refuses an unknown name
    before = dict(_overrides)
    _overrides.update(changes)
    try:
        yield
    finally:
        _overrides.clear()
        _overrides.update(before)
