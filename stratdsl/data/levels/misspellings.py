"""Finding a label that is probably a slip for another. It stays a level of its own, and the user is told."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping

from stratdsl.numerics.grouping import label_key

_RARE = 5  # a misspelling has this many times fewer rows than the label that was meant, and than the median label
_SHORTEST_WORD = 5  # shorter words are often a letter apart: Iran and Iraq
_LONGEST_LABEL = 60


def near_labels(counts: Mapping[str, int]) -> list[tuple[str, str]]:
    """Give pairs of a label and the commoner one that it nearly is, from each label's count of rows."""
    labels = sorted(counts, key=lambda label: (-counts[label], label))
    firsts: dict[tuple[str, ...], str] = {}
    pairs = {label: first for label in labels if (first := firsts.setdefault(_skeleton(label), label)) != label}
    limit = sorted(counts.values())[len(counts) // 2] / _RARE if counts else 0
    short = [label for label in labels if len(label) <= _LONGEST_LABEL]
    if rare := [label for label in short if counts[label] <= limit and label not in pairs]:
        # Two texts that are one slip apart share a text with at most one letter left out.
        index = defaultdict(list)
        for label in (label for label in short if counts[label] > limit):
            for text in _deletions(label_key(label)):
                index[text].append(label)
        for label in rare:
            others = (other for text in _deletions(label_key(label)) for other in index.get(text, ()))
            meant = (other for other in others if counts[other] >= _RARE * counts[label] and _is_slip(label, other))
            if other := next(meant, None):
                pairs[label] = other
    return list(pairs.items())


def _skeleton(label: str) -> tuple[str, ...]:
    """Strip a label of accents, spaces, leading zeros and punctuation that means nothing, and split off its numbers."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", label_key(label)))
    parts = re.split(r"((?:(?<!\w)-)?\d*\.?\d+)", text)
    # A hyphen at the end is a grade's minus, as in `AA-`.
    words = [re.sub(r"[\s.,;:!?'’\"_]|[-–](?=.)", "", part + "0").removesuffix("0") for part in parts[:-1:2]]
    words.append(re.sub(r"[\s.,;:!?'’\"_]|[-–](?=.)", "", parts[-1]))
    numbers = [re.sub(r"^0+(?=\d)", "", part) for part in parts[1::2]]
    return (*words, *numbers) if numbers or len(words[0]) > 1 else (label,)


def _deletions(text: str) -> Iterator[str]:
    yield text
    yield from (text[:i] + text[i + 1 :] for i in range(len(text)))


def _is_slip(label: str, meant: str) -> bool:
    """Tell whether one letter of a long word was dropped, added, changed or swapped with the next.

    The first letter does not count (Gambia, Zambia), nor a new last one (siteA, siteB), nor a word with a digit.
    """
    words = [re.findall(r"[^\W_]+", label_key(text)) for text in (label, meant)]
    differing = [pair for pair in zip(*words, strict=False) if pair[0] != pair[1]]
    if len(words[0]) != len(words[1]) or len(differing) != 1:
        return False
    a, b = differing[0]
    if len(b) < _SHORTEST_WORD or not (a + b).isalpha() or a[0] != b[0]:
        return False
    same = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    a, b = a[same:], b[same:]
    if len(a) != len(b):
        return a[1:] == b or a == b[1:]
    return len(a) > 1 and (a[1:] == b[1:] or a == b[1] + b[0] + b[2:])
