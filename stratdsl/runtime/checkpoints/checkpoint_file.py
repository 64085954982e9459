"""The format of a checkpoint: a NumPy archive with a JSON header. It holds no pickle, and the archive has checksums."""

import contextlib
import dataclasses
import json
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from stratdsl import __version__
from stratdsl.errors import StratError, printable
from stratdsl.numerics.arrays import Array
from stratdsl.solvers.admm.splitting import Penalties
from stratdsl.solvers.em.point import Point
from stratdsl.solvers.snapshots import Snapshot
from stratdsl.support.files import replacing

_HEADER = "stratdsl_checkpoint"
_WAY_OUT = "it was left as it is; name another file, or delete this one to start afresh"


def write(path: str, problem: Mapping[str, Any], parts: Sequence[Snapshot], outer: tuple[int, Point] | None) -> None:
    """`problem` identifies the problem, and `outer` is EM's count of steps and its point.

    The shards' parts are written as they are, since joining them would take their memory again.
    """
    arrays: dict[str, Any] = {}
    header: dict[str, Any] = {**problem, "version": __version__, "shards": len(parts), "steps": None}
    for rank, part in enumerate(parts):
        arrays |= {f"strata.{rank}.{place}": values for place, values in enumerate(part.by_stratum)}
        arrays |= {f"edges.{rank}.{place}": values for place, values in enumerate(part.by_edge)}
    if parts:
        header |= {"iteration": parts[0].iteration, "strata": len(parts[0].by_stratum), "edges": len(parts[0].by_edge)}
        penalties = vars(parts[0].penalties) if parts[0].penalties else {}
        arrays |= {f"penalties.{name}": values for name, values in penalties.items() if values is not None}
    if outer:
        header["steps"] = outer[0]
        arrays |= {"em.theta": outer[1].theta, "em.df": np.array(outer[1].df)}
    header["arrays"] = list(arrays)
    with replacing(path) as file:
        np.savez(file, **{_HEADER: np.array(json.dumps(header)), **arrays})


def read_header(path: str, verify: bool = False) -> dict[str, Any]:
    """With `verify`, every byte is checked too."""
    with _opened(path) as archive:
        if _HEADER not in archive:
            raise refusal(path, "is not a checkpoint")
        header: dict[str, Any] = json.loads(archive[_HEADER].item())
        if verify and (archive.zip.testzip() or not set(header["arrays"]) <= set(archive)):
            raise zipfile.BadZipFile
        if header["version"] != __version__:
            raise refusal(path, f"is a checkpoint of stratdsl {printable(header['version'])}, not of {__version__}")
        return header


def read_snapshot(path: str, header: Mapping[str, Any]) -> Snapshot | None:
    if not header["shards"]:
        return None
    with _opened(path) as archive:
        penalties = Penalties(*(archive.get(f"penalties.{field.name}") for field in dataclasses.fields(Penalties)))

        def joined(kind: str) -> list[Array]:
            ranks = range(header["shards"])
            return [np.concatenate([archive[f"{kind}.{r}.{place}"] for r in ranks]) for place in range(header[kind])]

        return Snapshot(
            header["iteration"],
            joined("strata"),
            joined("edges"),
            penalties if "penalties.initial" in archive else None,
        )


def read_outer(path: str, header: Mapping[str, Any]) -> tuple[int, Point] | None:
    if (steps := header["steps"]) is None:
        return None
    with _opened(path) as archive:
        return steps, Point(archive["em.theta"], float(archive["em.df"]))


def refusal(path: str, fault: str) -> StratError:
    return StratError(f"{printable(path)} {fault}; {_WAY_OUT}")


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    if not os.path.isfile(path):
        raise refusal(path, "is not a checkpoint")
    try:
        with open(path, "rb") as file:
            ours = _HEADER.encode() in file.read(100)  # an archive starts with the name of its first member
            file.seek(0)
            try:
                with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                    yield archive
            except (StratError, MemoryError):
                raise
            except Exception:  # what is raised depends on which bytes are wrong
                raise refusal(path, "is a damaged checkpoint" if ours else "is not a checkpoint") from None
    except OSError as error:
        raise StratError(f"cannot read {printable(path)}: {error.strerror}") from None
