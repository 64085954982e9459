"""Refusing a problem that cannot fit in memory, before anything large is allocated."""

import math
from collections.abc import Sequence

import numpy as np

from stratdsl.errors import StratError
from stratdsl.language.plan import Plan
from stratdsl.runtime.machine import Machine
from stratdsl.solvers.settings import Settings
from stratdsl.terms.couplings import EdgeNorm, Laplacian
from stratdsl.terms.losses.base import Pooled
from stratdsl.terms.regularizers import fold

# In doubles: the iteration's history of a packed copy, and the certificate's work arrays of whole matrices.
_COPIES_PER_BLOCK = 12
_WORK_ARRAYS = 4
_DOUBLES_PER_STRATUM = 20  # whatever theta's size: counts, weights, eigenvalues, penalties and the transforms' copies
_BYTES_PER_LEVEL = 700  # its label, and on an irregular graph its node and edge in networkx


def estimate(plan: Plan, shape: Sequence[int], classes: int = 2, rows: int = 0, edges: int = 0) -> float:
    """Return the bytes that a solve needs at its peak, for strata of this shape."""
    no_numbers = np.zeros(0, complex if plan.loss.is_complex else float)
    loss = plan.loss.learn(Pooled(1.0, no_numbers.real, no_numbers, ("",) * classes))
    count, space = min(math.prod(map(float, shape)), 1e100), loss.space
    blocks = 1 + bool(fold([term for term in plan.regularizers if term.strength], loss.datafit.absorbs)[1])
    doubles = count * blocks * (_COPIES_PER_BLOCK * space.size + _WORK_ARRAYS * math.prod(space.shape))
    doubles += _DOUBLES_PER_STRATUM * count
    if isinstance(plan.coupling, EdgeNorm):
        doubles += 2 * _COPIES_PER_BLOCK * edges * (space.size + 4.0)
    if isinstance(plan.coupling, Laplacian) and plan.coupling.rank:
        doubles += 3 * count * min(plan.coupling.rank, count)
    plain = loss.datafit.convex and blocks == 1 and plan.coupling == Laplacian()
    share = loss.datafit.share_when_huge if plain and count * space.size > Settings().huge_state else 1
    return share * (8 * doubles + loss.datafit.memory(int(count), rows)) + _BYTES_PER_LEVEL * float(sum(shape))


def approve(
    machine: Machine, plan: Plan, shape: Sequence[int], classes: int = 2, rows: int = 0, edges: int = 0
) -> float:
    """Return the estimate, if the machine has room for it."""
    needed = estimate(plan, shape, classes, rows, edges)
    if needed > 1e8 and needed > (available := machine.memory()):
        count = math.prod(shape)
        strata = f"{count:,}" if count < 1e15 else "over 10^15"
        columns = f" of {len(plan.loss.numeric):,} columns" if len(plan.loss.numeric) > 1 else ""
        raise StratError(
            f"{strata} strata{columns} would need about {in_bytes(needed)} of memory, and {in_bytes(available)} is "
            "available; use fewer levels or columns, or a cluster (`solve --scheduler`)"
        )
    return needed


def in_bytes(amount: float) -> str:
    power = min(max(int(math.log10(min(max(amount, 1), 1e300)) // 3), 2), 5)
    size = amount / 1000**power
    return f"{size:.0f} {'MGTP'[power - 2]}B" if 100 <= size < 1e4 else f"{size:.2g} {'MGTP'[power - 2]}B"
