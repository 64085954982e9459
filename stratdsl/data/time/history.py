"""What a fit keeps of its rows, so that later rows can continue from them.

One rule serves every recursion. In each group, new rows *follow* the fitted ones if their first time is after the last
fitted time, and they then start from the saved state. Any other rows start afresh: those that begin with the fitted
ones so get the values that they had in the fit, and no row ever reads a later one. Without times, no rows follow.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stratdsl.data.time.order import Group, Period, States, Timeline
from stratdsl.errors import quote
from stratdsl.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class History:
    periods: Mapping[Group, Period] = field(default_factory=dict)
    states: Mapping[str, States] = field(default_factory=dict)  # after the last row, by the recursion's name
    zoned: Mapping[str, bool] = field(default_factory=dict)  # whether each column of times of day had zones

    def adding(self, name: str, timeline: Timeline, states: States) -> "History":
        """Add the states that a walk over the fitted rows ended in. Each must be one array of floats."""
        kept = {group: state for group, state in states.items() if group in timeline.periods}
        return replace(self, periods=timeline.periods, states={**self.states, name: kept}) if kept else self

    def then(self, later: "History") -> "History":
        """This history, moved on by that of rows which follow it."""
        periods = dict(self.periods)
        for group, period in later.periods.items():
            periods[group] = periods[group].then(period) if group in periods else period
        moved = {name: self.states.get(name, {}) | states for name, states in later.states.items()}
        return replace(self, periods=periods, states={**self.states, **moved})

    def start(self, name: str, timeline: Timeline) -> States:
        """Give the states from which a walk over new rows starts."""
        saved = self.states.get(name, {})
        return {
            group: saved[group]
            for group, new in timeline.periods.items()
            if group in saved and self.periods[group].wait(new) > 0
        }

    def doubts(self, timeline: Timeline, endless: bool) -> list[str]:
        """Warn about new rows. `endless` says that some recursion reads all earlier rows, not just a window."""
        pairs = [(self.periods[group], new) for group, new in timeline.periods.items() if group in self.periods]
        follow_or_begin_alike = all(old.wait(new) > 0 or old.ends(new)[0] == new.ends(old)[0] for old, new in pairs)
        if follow_or_begin_alike or not endless:
            return []
        return [
            f"by {quote(timeline.order.time)}, the new rows neither follow the fitted ones nor begin with them, so "
            "their history starts afresh; pass only the later rows, or all rows from the first"
        ]

    def freeze(self) -> tuple[dict[str, Any], Array]:
        """Give the history as JSON data, and the numbers of all states end to end."""
        places = {group: place for place, group in enumerate(self.periods)}
        shapes = {name: [[places[g], np.shape(s)] for g, s in states.items()] for name, states in self.states.items()}
        numbers = [np.ravel(state) for states in self.states.values() for state in states.values()]
        # The instants stand apart, so that releases which know no zones still read the periods.
        periods = [[group, period.first, period.last, period.step] for group, period in self.periods.items()]
        instants = [period.instants for period in self.periods.values()]
        frozen = {"periods": periods, "instants": instants, "zoned": dict(self.zoned), "states": shapes}
        return frozen, np.concatenate([np.zeros(0), *numbers])

    @staticmethod
    def thaw(frozen: dict[str, Any], numbers: Array) -> "History":
        instants = frozen.get("instants") or [None] * len(frozen["periods"])
        periods = {
            tuple(group): Period(first, last, step, ends and tuple(ends))
            for (group, first, last, step), ends in zip(frozen["periods"], instants, strict=True)
        }
        groups, states, end = list(periods), dict[str, States](), 0
        for name, shapes in frozen["states"].items():
            for place, shape in shapes:
                start, end = end, end + math.prod(shape)
                states.setdefault(name, {})[groups[place]] = numbers[start:end].reshape(shape)
        return History(periods, states, frozen.get("zoned", {}))
