"""Consensus ADMM. `loop` is the iteration, `splitting` is one step of it, and `termination` decides when to stop."""

from typing import Any


def __getattr__(name: str) -> Any:
    """The entry points are in `solvers.solve`."""
    if name not in {"Settings", "Watcher", "assemble", "one_blas_thread", "run", "solve"}:
        raise AttributeError(name)
    from stratdsl.solvers import solve

    return getattr(solve, name)
