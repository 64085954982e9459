"""A temporary copy of what took long to decode, so that later passes over a file need not decode it again."""

import io
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterable
from contextlib import suppress
from typing import IO, Any

SMALLEST_BYTES = 64 << 10  # of a file on disk; a smaller one is soon decoded again
_MOST_FILES = 64
_MOST_BYTES = 2 << 30
_kept: "list[weakref.ref[Decoded]]" = []


class Decoded:
    """Empty until `keep` succeeds, and in any other process. The copy has no name, and vanishes with this object."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._size, self._process, self._lock = 0, os.getpid(), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Decoded, ()

    def keep(self, pieces: Iterable[bytes]) -> None:
        """Copy all the pieces, or none if room is short. Half the free space stays for the parsed rows."""
        others = [other for reference in list(_kept) if (other := reference()) is not None]
        if len(others) >= _MOST_FILES:
            return
        with suppress(OSError):
            room = min(_MOST_BYTES - sum(other._size for other in others), _free_bytes() // 2)
            file = tempfile.TemporaryFile()  # noqa: SIM115
            close = weakref.finalize(self, _discard, file)
            try:
                for piece in pieces:
                    if file.tell() + len(piece) > room:
                        return
                    file.write(piece)
                file.flush()
                self._file, self._size = file, file.tell()
                _kept.append(weakref.ref(self, _kept.remove))
            finally:
                if self._file is None:
                    close()

    def open(self) -> IO[bytes] | None:
        """A stream of the copy, with a position of its own."""
        if self._file is None or self._process != os.getpid():
            return None
        return io.BufferedReader(_View(self._file, self._lock))


def _free_bytes() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).free


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk refuses the last bytes
        file.close()


class _View(io.RawIOBase):
    def __init__(self, file: Any, lock: threading.Lock) -> None:
        self._file, self._lock, self._position = file, lock, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._lock:
            self._file.seek(self._position)
            self._position = self._file.seek(offset, whence)
        return self._position

    def readinto(self, buffer: Any) -> int:
        with self._lock:
            self._file.seek(self._position)
            count: int = self._file.readinto(buffer)
        self._position += count
        return count
