"""Arranging a sum of regularizers into as few proximal steps as closed forms allow."""

from collections.abc import Sequence
from dataclasses import dataclass

from stratdsl.terms.regularizers.base import Regularizer


@dataclass(frozen=True)
class Folded:
    """The strengths of the terms that need no prox of their own."""

    ridge: float = 0.0
    trace: float = 0.0
    rows: float = 0.0
    log: float = 0.0


def fold(terms: Sequence[Regularizer], absorbed: frozenset[str]) -> tuple[Folded, list[Regularizer]]:
    """The terms that a loss absorbs, and the rest."""
    strengths = {name: sum(term.strength for term in terms if term.folds_as == name) for name in absorbed}
    return Folded(**strengths), [term for term in terms if term.folds_as not in absorbed]


def chain(terms: Sequence[Regularizer]) -> list[list[Regularizer]]:
    """Groups whose proxes, applied in order, make the prox of their sum. Constraints come last."""
    merged: list[Regularizer] = []
    for term in sorted(terms, key=lambda term: (term.constraint, term.stage)):
        if merged and (both := term.merge(merged[-1])) is not None:
            merged[-1] = both
        else:
            merged.append(term)
    chains: list[list[Regularizer]] = []
    for term in merged:
        home = next((group for group in reversed(chains) if all(map(term.follows, group))), None)
        if home is None:
            chains.append([term])
        else:
            home.append(term)
    return chains
