"""`categories(c)` among features: one indicator for each level."""

from collections.abc import Iterable, Sequence


class Indicator(str):
    """The name of a feature that is 1 where the column `column` has the label `levels[place]`, and else 0.

    Until the levels are learned, one with no `place` stands for them all.
    """

    column: str
    levels: tuple[str, ...]
    place: int | None

    @staticmethod
    def of(column: str, levels: Sequence[str], place: int | None = None) -> "Indicator":
        name = Indicator(f"categories({column})" if place is None else f"{column}={levels[place]}")
        name.column, name.levels, name.place = column, tuple(levels), place
        return name

    @staticmethod
    def each(column: str, levels: Sequence[str]) -> list["Indicator"]:
        shared = tuple(levels)
        return [Indicator.of(column, shared, place) for place in range(len(shared))]


def coded_columns(names: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """The columns behind the indicators among these names, with their levels."""
    return {name.column: name.levels for name in names if isinstance(name, Indicator)}


def redundant(names: Sequence[str], intercept: bool) -> list[int]:
    """The places of the indicators that the others imply: each column's sum to 1, as an intercept's feature does."""
    firsts = [j for j, name in enumerate(names) if isinstance(name, Indicator) and name.place == 0]
    return firsts if intercept else firsts[1:]
