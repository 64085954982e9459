"""Screening rules: the entries at which zero, in every stratum, may not be optimal.

See "Wide problems" in docs/mathematics.md.
"""

import numpy as np

from stratdsl.numerics.arrays import Array
from stratdsl.parallel.communicator import Communicator, Layout
from stratdsl.solvers.problem import Problem
from stratdsl.terms.couplings import L1Coupling, Laplacian
from stratdsl.terms.losses.gaussian.datafit import GaussianFit
from stratdsl.terms.regularizers.logarithmic import Shrink
from stratdsl.terms.regularizers.norms import L1, GroupL1, OffDiagonalL1
from stratdsl.terms.regularizers.quadratics import SumSquares, Trace

_SPARSIFYING = L1, OffDiagonalL1, GroupL1
SPLITTING = {*_SPARSIFYING, Trace, Shrink, SumSquares}  # sums over the blocks, whichever columns those hold


def can_screen(problem: Problem) -> bool:
    """Whether every term is a sum over the blocks of a block-diagonal theta, and some term makes it sparse."""
    kinds = {type(term) for term in problem.regularizers}
    return (
        type(problem.loss) is GaussianFit
        and not problem.loss.space.hermitian
        and problem.apart is None
        and (type(problem.coupling) in (Laplacian, L1Coupling) or not problem.graph.links)
        and kinds <= SPLITTING
        and not kinds.isdisjoint(_SPARSIFYING)
    )


def unscreened(problem: Problem, gradients: Array, margins: Array | None, comm: Communicator) -> Array:
    """(p, p) the entries at which the norms' subgradients at zero are not shown to cancel the loss's gradient.

    `gradients` is (strata, p, p) for this shard, and each may be off by its entry in `margins`. Collective.
    """
    lasso = sum(term.g for term in problem.regularizers if isinstance(term, L1))
    group = sum(term.g for term in problem.regularizers if isinstance(term, GroupL1))
    fused = isinstance(problem.coupling, L1Coupling) and bool(problem.graph.links)
    limits = lasso if margins is None else lasso - margins
    kept = np.logical_or.reduce(comm.gather(((gradients > limits) | (gradients < -limits)).any(axis=0)))
    kept |= kept.T
    if not (group or fused):
        return kept
    rows, columns = np.nonzero(np.triu(kept, 1))
    values, radii = gradients[:, rows, columns], np.broadcast_to(limits, gradients.shape)[:, rows, columns]
    cancelled = comm.sum(np.square(np.maximum(np.abs(values) - radii, 0)).sum(axis=0)) <= group**2
    if fused and len(rows):
        layout = Layout(comm, len(values), len(rows))
        carried = _carried(problem, layout.to_pencil(values), layout.to_pencil(radii))
        cancelled |= np.concatenate(comm.gather(carried))
    kept[rows[cancelled], columns[cancelled]] = kept[columns[cancelled], rows[cancelled]] = False
    return kept


def _carried(problem: Problem, values: Array, radii: Array) -> Array:
    """For (K, entries): whether some |y_k| <= radii_k keep every |sum_{j <= k} (values_j + y_j)| within w_k.

    w_k is the weight of the edge from stratum k to k + 1, or zero. The sums can reach an interval, whose lower end is
    max(the one before + values_k - radii_k, -w_k), and likewise the upper.
    """
    heads, tails, weights = problem.graph.edges
    beside = np.abs(heads - tails) == 1
    capacities = np.bincount(np.minimum(heads, tails)[beside], weights[beside], len(values))[:, None]

    def lowest(steps: Array) -> Array:
        sums = np.cumsum(steps, axis=0)
        return sums + np.maximum(np.maximum.accumulate(-capacities - sums, axis=0), 0)

    low, high = lowest(values - radii), -lowest(-values - radii)
    # Where the capacity is zero both ends are, but for the rounding of the sums.
    rounding = 1e-14 * (np.abs(values) + np.abs(radii)).sum(axis=0)
    return ((low <= high + rounding) & (radii >= 0)).all(axis=0)
