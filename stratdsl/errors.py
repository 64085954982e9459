"""The one exception for a user's mistake, and helpers for wording it."""

import difflib
import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType


class StratError(ValueError):
    """The model, the data or the arguments are at fault. The message names the place and the way out."""


def printable(text: object) -> str:
    """Spell out control characters, so that a terminal shows them rather than obeys them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode("ascii") for c in str(text))


def quote(text: object) -> str:
    """Return a user's name or value as a message shows it."""
    shown = printable(text)
    return f"`{shown if len(shown) <= 60 else shown[:57] + '...'}`"


def nearest(word: str, candidates: Iterable[str], cutoff: float = 0.5) -> list[str]:
    """Return the candidates that are most like `word`, whatever their letter case."""
    target, best, best_ratio = word.casefold()[:100], list[str](), cutoff
    for candidate in candidates:
        matcher = difflib.SequenceMatcher(None, target, candidate.casefold()[:100])
        if matcher.quick_ratio() >= best_ratio and (ratio := matcher.ratio()) >= best_ratio:
            ties = best[:9] if ratio == best_ratio else []
            best, best_ratio = [*ties, candidate], ratio
    return best


def suggest(word: str, candidates: Iterable[str], noun: str = "choices") -> str:
    """Return the tail of a message: '; did you mean `x`?', else the candidates themselves."""
    names = list(candidates)
    if matches := nearest(word, names):
        return f"; did you mean {listing([quote(match) for match in matches], 10, last='or')}?"
    return f"; the {noun} are {quoted(names, 12)}" if names else ""


def listing(items: Sequence[str], most: int = 5, total: int | None = None, last: str = "and") -> str:
    """Write 'a, b and c', or 'a, b and 7 more'. `total` counts items that the caller did not spell out."""
    shown = list(items[:most])
    if (hidden := (len(items) if total is None else total) - len(shown)) > 0:
        shown.append(f"{hidden:,} more")
    return f" {last} ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def quoted(names: Iterable[object], most: int = 5) -> str:
    """Write '`a`, `b` and `c`'."""
    return listing([quote(name) for name in names], most)


def plural(count: int, noun: str, nouns: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise StratError(
            f'{purpose} needs the package {package}; in a copy of stratdsl\'s source, run pip install ".[{extra}]"'
        ) from error


class StratWarning(UserWarning):
    """Something that the user should know about a result."""


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, StratWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    """Return the depth of the code that called into the package, which is where a warning should point."""
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe(1))]
    package = os.path.join(os.path.dirname(__file__), "")
    return 2 + max(depth for depth, name in enumerate(files) if name.startswith(package))
