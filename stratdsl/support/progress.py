"""Progress bars on standard error, for work that takes more than a moment."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any


class _Hidden:
    total: int | None = None

    def update(self, amount: int = 1) -> None:
        return

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        return


@dataclass(frozen=True)
class Progress:
    shown: bool = False

    @contextlib.contextmanager
    def bar(self, label: str, total: int | None = None, unit: str = "") -> Iterator[Any]:
        if not self.shown:
            yield _Hidden()
            return
        from tqdm import tqdm

        with tqdm(desc=label, total=total, unit=unit, unit_scale=unit == " rows", leave=False, mininterval=0.2) as bar:
            yield bar

    @contextlib.contextmanager
    def iterations(self, target: float) -> Iterator[Callable[[Any], None] | None]:
        """Return a watcher of a solve that must bring its gap down to `target`."""
        with self.bar("solving", unit=" iterations") as bar:
            gap = ""

            def watch(point: Any) -> None:
                nonlocal gap
                if math.isfinite(point.objective - point.lower_bound):
                    gap = f", gap {point.objective - point.lower_bound:.2g} (target {target:.2g})"
                bar.set_postfix_str(f"residual {point.residual:.1e}{gap}", refresh=False)
                bar.update(max(point.iteration - bar.n, 0))

            yield watch if self.shown else None


QUIET = Progress()
