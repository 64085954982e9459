"""Asking the processes of a cluster what they run and how much room they have."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from stratdsl import __version__
from stratdsl.errors import StratError, printable


def questionnaire() -> Callable[..., dict[str, Any]]:
    """A nested function is pickled with its code, so this one runs even where stratdsl is missing."""

    def answer(dask_worker: Any = None) -> dict[str, Any]:
        try:
            import stratdsl
            from stratdsl.compiler.machine import Local
        except ImportError:
            return {"version": None}
        found: dict[str, Any] = {"version": stratdsl.__version__}
        if hasattr(dask_worker, "memory_manager"):  # on the scheduler, Dask passes the scheduler
            found |= {"host": dask_worker.ip, "limit": dask_worker.memory_manager.memory_limit}
        return found | {"available": Local().memory()}

    return answer


def require_same_version(who: str, answer: Mapping[str, Any]) -> None:
    if (version := answer["version"]) != __version__:
        has = "does not have stratdsl" if version is None else f"has stratdsl {printable(version)}"
        raise StratError(f"{who} {has}; install version {__version__} on the scheduler and on every worker")


def least_memory(answers: list[Mapping[str, Any]]) -> float:
    """Bytes that every worker has room for. Those on one host share what is free there."""
    sharing = Counter(answer["host"] for answer in answers)
    return min(min(own["available"] / sharing[own["host"]], own["limit"] or float("inf")) for own in answers)
