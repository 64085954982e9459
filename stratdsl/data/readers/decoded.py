"""A temporary copy of what took long to decode, so that later passes over a file need not decode it again."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

from stratdsl.data.table import NoRoom, Spool

SMALLEST_BYTES = 64 << 10  # of a file on disk; a smaller one is soon decoded again
_MOST_FILES = 64
MOST_BYTES = 2 << 30  # in all the copies that this process keeps
_kept = weakref.WeakSet[Spool]()


class Decoded:
    """It is empty until `keep` succeeds, and in any other process."""

    def __init__(self) -> None:
        self._getters: list[Callable[[], Any]] = []
        self._process = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        return Decoded, ()

    def keep(self, pieces: Iterable[Any]) -> None:
        """Copy all the pieces, or none if room is short. Half the free space stays for the parsed rows."""
        if len(_kept) >= _MOST_FILES:
            return
        with suppress(OSError, NoRoom):
            free = shutil.disk_usage(tempfile.gettempdir()).free
            room = min(MOST_BYTES - sum(other.size for other in _kept), free // 2)
            spool, getters = Spool(), []
            for piece in pieces:
                getters.append(spool.put(piece))
                if spool.size > room:
                    return
            self._getters = getters
            _kept.add(spool)

    def pieces(self) -> Iterator[Any] | None:
        return (get() for get in self._getters) if self._getters and self._process == os.getpid() else None
