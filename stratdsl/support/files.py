"""Writing files whole or not at all, and never over one that was read."""

import contextlib
import glob
import math
import os
import secrets
import shutil
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any, TypeAlias

from stratdsl.errors import StratError, printable

AnyPath: TypeAlias = str | os.PathLike[str]

# Within `protecting`: the files that have been read, and those that are to be written.
_FILES: ContextVar[tuple[set[Path], list[AnyPath]]] = ContextVar("files")


@contextlib.contextmanager
def protecting(inputs: set[Path]) -> Iterator[None]:
    """Add each file that the block reads to `inputs`, and refuse any of those as an output, whichever comes first."""
    token = _FILES.set((inputs, []))
    try:
        yield
    finally:
        _FILES.reset(token)


def note_input(path: AnyPath) -> None:
    """Every reader calls this with the file that it opens."""
    inputs, outputs = _FILES.get((set(), []))
    inputs.add(Path(path).absolute())
    for output in outputs:
        _refuse_input(output, path)


def noted_inputs() -> tuple[str, ...]:
    """Give the files that have been read so far within `protecting`."""
    return tuple(sorted(map(str, _FILES.get((set(), []))[0])))


def _refuse_input(output: AnyPath, path: AnyPath) -> None:
    if os.path.exists(output) and os.path.exists(path) and os.path.samefile(output, path):
        raise StratError(f"cannot write {printable(os.fspath(output))}: it is one of the inputs; name another file")


def _scratch(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")


def remove_scratch(path: AnyPath) -> None:
    """Remove what a process left behind if it was killed while `replacing` this path."""
    target = Path(os.path.realpath(path))
    with contextlib.suppress(OSError):
        for scratch in target.parent.glob(f".{glob.escape(target.name[:100])}.{'[0-9a-f]' * 8}.part"):
            scratch.unlink()


def _refusal(path: AnyPath, error: Exception) -> StratError:
    reason = getattr(error, "strerror", None) or error
    return StratError(f"cannot write {printable(os.fspath(path))}: {reason}; nothing was changed")


def check_writable(path: AnyPath) -> None:
    """Refuse a path that cannot be written, before the work rather than after it."""
    name = printable(os.fspath(path))
    if os.path.isdir(path) or not os.fspath(path) or os.fspath(path).endswith(os.sep):
        raise StratError(f"cannot write {name}: it is a folder; name a file")
    if os.path.exists(path) and not os.path.isfile(path):
        return
    inputs, outputs = _FILES.get((set(), []))
    outputs.append(path)
    for read in inputs:
        _refuse_input(path, read)
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise StratError(f"cannot write {name}: there is no folder {printable(target.parent)}")
    if target.exists() and not os.access(target, os.W_OK):
        raise StratError(f"cannot write {name}: it is read-only")
    try:
        (scratch := _scratch(target)).touch(exist_ok=False)
        scratch.unlink()
    except OSError as error:
        raise _refusal(path, error) from None


@contextlib.contextmanager
def replacing(path: AnyPath) -> Iterator[IO[bytes]]:
    """Open a file that takes the path's place only once it is complete."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    scratch = _scratch(target)
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            with open(path, "wb") as device:
                yield device
            return
        with open(scratch, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        raise _refusal(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def strict_json(value: Any) -> Any:
    """Put null for each number that is not finite."""
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
