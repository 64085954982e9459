"""The order that labels mean, which a path or a cycle must follow, and the gaps that they leave in it."""

import contextlib
import itertools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stratdsl.data.columns import Column, Kind
from stratdsl.data.levels.matching import all_numbers
from stratdsl.data.readers import convert_values
from stratdsl.data.readers.names import as_argument
from stratdsl.errors import StratError, listing, plural, quote, quoted
from stratdsl.numerics.grouping import label_key

_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday",
    "montag dienstag mittwoch donnerstag freitag samstag sonntag",
    "lundi mardi mercredi jeudi vendredi samedi dimanche",
    "lunes martes miércoles jueves viernes sábado domingo",
)
_PERIODS = {"month": 12, "hour": 24, "quarter": 4, "week": 52}  # of numbers, by the column's name

# A minus is a sign only where it cannot be a hyphen, as it is in `site-2` and `5-9`.
_NUMBER = re.compile(r"((?:(?<![\w%°+])-)?(?:\d+(?:\.\d+)?|(?<![\w.])\.\d+)(?:e[-+]\d+)?|-?\binf\b)")
_BELOW = re.compile(r"[<≤]|\b(under|below|less|fewer|younger|lower|up to|before|lt|le)\b")
_ABOVE = re.compile(r"[>≥+]|\b(over|above|more|older|greater|higher|plus|up|after|gt|ge)\b")
_FILLERS = re.compile(r"\b(and|or|to|than|of|from|aged?|old|st|nd|rd|th)\b")
_VERSION = re.compile(r"(v|ver|version|release)\W?\d")
# Units that may be mixed in one column. Each must come straight after its number.
_UNITS: tuple[dict[str, float], ...] = (
    {"": 1, "k": 1e3, "m|mn|million": 1e6, "b|bn|billion": 1e9},
    {"d|day": 1, "w|wk|week": 7, "m|mo|month": 30.4375, "y|yr|year": 365.25},
    {"ms": 1e-3, "s|sec|second": 1, "m|min|minute": 60, "h|hr|hour": 3600, "d|day": 86400, "w|wk|week": 604800},
)


@dataclass(frozen=True)
class Ordering:
    levels: tuple[str, ...]
    positions: Sequence[float] | None = None  # on a scale where a gap can be seen
    period: int | None = None  # of that scale
    guess: str | None = None  # how the levels were sorted, if their meaning did not settle it


def along_path(
    name: str, column: str, labels: Sequence[str], ranks: Mapping[str, int] | None, closed: bool, notes: list[str]
) -> tuple[str, ...]:
    """Order a factor's levels on a path, or a cycle if `closed`. `ranks` are the labels' in an ordered categorical."""
    if ranks is None:
        ordering = _meant(labels, column) or _guessed(labels)
    else:
        ordering = Ordering(_by(labels, [ranks[label] for label in labels]), sorted(ranks.values()))
    levels, graph = ordering.levels, f"the {'cycle' if closed else 'path'} on {quote(name)}"
    written = as_argument(column)
    # Up to these sizes, every order gives the same graph.
    if ordering.guess and len(levels) > (3 if closed else 2):
        notes.append(
            f"{graph} takes its levels {ordering.guess}: {quoted(levels, 12)}; state their true "
            f"order with `categories({written}, levels = [...])`, or use `complete` if they have none"
        )
    if gaps := _gaps(ordering, closed):
        cure = f"list every level, with or without rows, in `categories({written}, levels = [...])`"
        if ranks is None and all(re.fullmatch(r"-?\d{1,5}", level) for level in levels):
            ends = f"{levels[0]}, {levels[-1]}" if not closed else "lo, hi"
            cure = f"use `integers({written}, {ends})`, or {cure}"
        pairs = listing([f"{quote(a)} to {quote(b)}" for a, b in gaps], 3)
        notes.append(f"{graph} joins {pairs} as neighbours, across {plural(len(gaps), 'gap')} in its levels; {cure}")
    return levels


def _gaps(ordering: Ordering, closed: bool) -> list[tuple[str, str]]:
    """Give neighbours that are well over the commonest step apart."""
    levels = ordering.levels
    if ordering.positions is None or len(levels) < 3:
        return []
    positions = np.array(ordering.positions, float)
    steps = np.diff(positions)
    sizes, counts = np.unique([float(f"{step:.3g}") for step in steps if step] or [1.0], return_counts=True)
    step = sizes[counts.argmax()]
    # Doses such as 1, 10, 100 or 1, 2, 5, 10 are even on a logarithmic scale.
    if not ordering.period and positions[0] > 0 and counts.max() == 1:
        ratios = np.diff(np.log(positions))
        if ratios.min() > 0.4 and ratios.max() < 1.5 * ratios.min() and positions[-1] >= 8 * positions[0]:
            return []
    if closed:
        # Without a known period, all that can be seen is a cycle that does not start at its beginning.
        steps = np.append(steps, positions[0] + (ordering.period - positions[-1] if ordering.period else 0))
    return [(levels[i], levels[(i + 1) % len(levels)]) for i in np.flatnonzero(steps > 1.6 * step)]


def _by(labels: Sequence[str], keys: Sequence[Any]) -> tuple[str, ...]:
    return tuple(label for _, label in sorted(zip(keys, labels, strict=True)))


def _meant(labels: Sequence[str], column: str = "") -> Ordering | None:
    if all_numbers(labels):
        return _numeric(_by(labels, [*map(float, labels)]), column)
    texts = [re.sub("[‐-―−]", "-", label_key(label)).replace("∞", "inf") for label in labels]
    if months := _named(texts, _MONTHS):
        return Ordering(_by(labels, months), sorted(months), 12)
    if days := _named(texts, _WEEKDAYS):
        # A working week is a whole cycle.
        return Ordering(_by(labels, days), sorted(days), 5 if max(days) < 5 else 7)
    # In a version, the point is no decimal point: `v1.10` follows `v1.9`.
    bands = None if all(_VERSION.match(text) for text in texts) else _bands(texts)
    for keys in (_clocks(texts), _dates(labels), _offsets(texts), _short_years(texts), bands, _numbered(texts)):
        if keys and len(set(keys)) == len(keys):
            return Ordering(_by(labels, keys))
    return None


def _guessed(labels: Sequence[str]) -> Ordering:
    """Labels with numbers, such as age bands beside `unknown`, still go by those numbers."""
    numbered = [label for label in labels if re.search(r"\d", label)]
    if len(numbered) < 3:
        return Ordering(tuple(sorted(labels)), guess="in alphabetical order")
    meant = _meant(numbered)
    first = meant.levels if meant else _by(numbered, [_natural(label) for label in numbered])
    return Ordering((*first, *sorted(set(labels) - set(numbered))), guess="in an order that is only a guess")


def _natural(label: str) -> list[str | float]:
    return [float(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", label_key(label)))]


def _numeric(levels: tuple[str, ...], column: str) -> Ordering:
    if all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", level) for level in levels):
        return Ordering(levels, [12 * int(level[:4]) + int(level[4:]) for level in levels])
    if all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", level) for level in levels):
        return Ordering(levels)  # dates, whose weekends and months' ends are no gaps
    values, period = [*map(float, levels)], _PERIODS.get(column.casefold())
    return Ordering(levels, values, period if period and values[-1] - values[0] <= period else None)


def _named(texts: Sequence[str], languages: Sequence[str]) -> list[int] | None:
    """Give each text's place among the names of one language, if each is a different name or the start of one."""
    shortest = 2 if len(texts) >= 5 else 3  # a few pairs of letters are more likely to be codes
    starts = [unicodedata.normalize("NFC", text).removesuffix(".").replace("weds", "wed") for text in texts]
    for names in (language.split() for language in languages):
        if len(texts) <= len(names) and min(map(len, starts)) >= shortest:
            candidates = [[i for i, name in enumerate(names) if name.startswith(start)] for start in starts]
            places = [matches[0] for matches in candidates if len(matches) == 1]
            if len(set(places)) == len(texts):
                return places
    return None


def _clocks(texts: Sequence[str]) -> list[Any] | None:
    """Give keys for times of day with `am` and `pm`."""
    matches = [re.fullmatch(r"(\d\d?)((?::\d\d){0,2}) ?([ap])\.?m\.?", text) for text in texts]
    return [(m[3], int(m[1]) % 12, m[2]) for m in matches if m] if all(matches) else None


def _dates(labels: Sequence[str]) -> list[Any] | None:
    # Without a year of four digits, `1-2-3` is as likely to be a code.
    if all(re.search(r"\d{4}|\d/\d+/\d", label) for label in labels):
        with contextlib.suppress(StratError):
            return list(convert_values(labels, Column("", Kind.TIME)))
    return None


def _offsets(texts: Sequence[str]) -> list[Any] | None:
    """Give keys for `t-1`, `t0` and `t+1`, where the minus is no hyphen since some labels lack it."""
    matches = [match for text in texts if (match := re.fullmatch(r"([^\W\d]+) ?([-+]?\d{1,9})?", text))]
    offsets = [int(match[2] or 0) for match in matches]
    one_stem = len(matches) == len(texts) and len({match[1] for match in matches}) == 1
    return offsets if one_stem and min(offsets) < 0 < max(offsets) else None


def _short_years(texts: Sequence[str]) -> list[Any] | None:
    """Give keys for two-digit years that run over the turn of a century, such as `FY99`, `FY00` or `98/99`, `99/00`."""
    matches = [match for text in texts if (match := re.fullmatch(r"(\D*)(\d\d)(?:[-/]\d\d)?", text))]
    years = [int(match[2]) for match in matches]
    if len(matches) < len(texts) or len({match[1] for match in matches}) > 1 or not {0, 99} <= set(years):
        return None
    gap, first = max((b - a, b) for a, b in itertools.pairwise(sorted(years)))
    return [(year - first) % 100 for year in years] if gap > 10 else None


def _bands(texts: Sequence[str]) -> list[Any] | None:
    """Give the ends of intervals, of bands such as `<1`, `1-4 years` and `85+`, and of quantities, if none overlap."""
    bands = [_band(text) for text in texts]
    if not all(bands):
        return None
    for units in (*_UNITS, None):
        scaled = list(filter(None, (_scaled(*band, units) for band in bands if band)))
        ends, wordings = [span for span, _ in scaled], {words for _, words in scaled if units or words}
        apart = all(a[1] <= b[0] for a, b in itertools.pairwise(sorted(ends)))
        if len(ends) == len(texts) and len(wordings) <= 1 and apart and all(lo <= hi for lo, hi in ends):
            return ends
    return None


def _band(text: str) -> tuple[list[float], list[str]] | None:
    """Give a band's one or two numbers, and the text around them."""
    if not re.fullmatch(r"[\[(\]][^,]*,[^,]*[\])\[]", text):
        text = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", text)
    parts = _NUMBER.split(re.sub(r"(?<=\d) -(?=\d)|\.\.+", " to ", text).replace("_", " "))
    ranged = len(parts) == 5 and re.search(r"[-,;~<]|\bto\b|\band\b|^ $", parts[2])
    return ([*map(float, parts[1::2])], parts[::2]) if ranged or len(parts) == 3 else None


def _scaled(
    numbers: list[float], around: list[str], units: dict[str, float] | None
) -> tuple[tuple[float, float], tuple[str, ...]] | None:
    """Give the band's ends in the smallest unit, and the words that are left."""
    around, scales = list(around), list[float | None]()
    for i, after in enumerate(around[1:], 1):
        matches = ((re.match(rf"\+?[ -]?({unit})s?\b", after), size) for unit, size in (units or {}).items() if unit)
        match, size = next(((m, size) for m, size in matches if m), (None, None))
        around[i] = after.replace(match[0].lstrip("+"), " ", 1) if match else after
        scales.append(size)
    last = scales[-1] or (units or {"": 1}).get("", None if any(numbers) else 1)
    if last is None:
        return None
    lo, hi, rest = numbers[0] * (scales[0] or last), numbers[-1] * last, " ".join(around)
    if lo > hi and not scales[0]:
        lo = numbers[0]  # as in `500-2k`, unlike `2-10k`
    if len(numbers) == 1 and _BELOW.search(rest):
        lo = -math.inf
    elif len(numbers) == 1 and _ABOVE.search(rest):
        hi = math.inf
    words = re.findall(r"[^\W\d]+", _FILLERS.sub("", _ABOVE.sub("", _BELOW.sub("", rest))))
    return (lo, hi), tuple(sorted({word.removesuffix("s") or word for word in words}))


def _numbered(texts: Sequence[str]) -> list[Any] | None:
    """Give keys for numbers in one frame of words, such as `Q3 2021` and `1.2.10`, or for ranks, as in `2. fair`."""
    ranks = [re.match(r"(\d+) ?[-.:)=_] ?[^\W\d]", text) for text in texts]
    tokens = [re.findall(r"\d+|[^\W\d_]+|\+", text) for text in texts]
    if (keys := _in_frame(tokens)) is not None:
        return keys
    keys = [int(rank[1]) for rank in ranks if rank]
    return keys if all(ranks) and max(keys) <= len(keys) else None


def _in_frame(tokens: list[list[str]]) -> list[Any] | None:
    if len({len(words) for words in tokens}) > 1:
        return None
    years, months, others = list[list[int]](), list[list[int]](), list[list[int]]()
    for slot in zip(*tokens, strict=True):
        distinct = sorted(set(slot))
        if len(distinct) == 1:
            continue
        if all(token.isdecimal() and len(token) < 100 for token in distinct):
            is_year = all(re.fullmatch(r"(1[89]|2[01])\d\d", token) for token in distinct)
            (years if is_year else others).append([*map(int, slot)])
        elif named := _named(distinct, _MONTHS):
            months.append([named[distinct.index(token)] for token in slot])
        else:
            return None
    # `Jan 21` may be a day or a year, and `Q1 21` has its year last: only bare numbers are sure to go left to right.
    worded = any(not token.isdecimal() for token in tokens[0][1:]) or tokens[0][:1] in (["q"], ["h"], ["w"])
    if not years and len(months) + len(others) > 1 and (worded or months):
        return None
    return None if years and not months and len(others) > 1 else list(zip(*years, *months, *others, strict=True))
