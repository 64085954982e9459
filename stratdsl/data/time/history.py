"""What a fit keeps of its rows, so that later rows can continue from them.

One rule serves every recursion. In each group, new rows *follow* the fitted ones if their first time is after the last
fitted time, and they then start from the saved state. Any other rows start afresh: those that begin with the fitted
ones so get the values that they had in the fit, and no row ever reads a later one. Without times, no rows follow.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stratdsl.data.time.order import Group, Period, States, Timeline
from stratdsl.errors import quote
from stratdsl.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class History:
    periods: Mapping[Group, Period] = field(default_factory=dict)
    states: Mapping[str, States] = field(default_factory=dict)  # after the last row, by the recursion's name

    def adding(self, name: str, timeline: Timeline, states: States) -> "History":
        """With the states that a walk over the fitted rows ended in. Each must be one array of floats."""
        kept = {group: state for group, state in states.items() if group in timeline.periods}
        return History(timeline.periods, {**self.states, name: kept}) if kept else self

    def start(self, name: str, timeline: Timeline) -> States:
        """The states from which a walk over new rows starts."""
        saved = self.states.get(name, {})
        return {
            group: saved[group]
            for group, new in timeline.periods.items()
            if group in saved and new.first > self.periods[group].last
        }

    def doubts(self, timeline: Timeline, endless: bool) -> list[str]:
        """Warnings about new rows. `endless` says that some recursion reads all earlier rows, not just a window."""
        pairs = [(self.periods[group], new) for group, new in timeline.periods.items() if group in self.periods]
        time, notes = quote(timeline.order.time), []
        # Half as much again allows for months of unequal length.
        if gaps := [
            (new.first - old.last, old.step) for old, new in pairs if new.first - old.last > 1.5 * old.step > 0
        ]:
            notes.append(
                f"the new rows continue the fitted ones after a gap of {gaps[0][0]:g} in {time} (in days, for dates), "
                f"where the longest step was {gaps[0][1]:g}; if rows are missing between them, pass those too"
            )
        if endless and any(old.first != new.first <= old.last for old, new in pairs):
            notes.append(
                f"by {time}, the new rows neither follow the fitted ones nor begin with them, so their history starts "
                "afresh; pass only the later rows, or all rows from the first"
            )
        return notes

    def freeze(self) -> tuple[dict[str, Any], Array]:
        """As JSON data, and the numbers of all states end to end."""
        places = {group: place for place, group in enumerate(self.periods)}
        shapes = {name: [[places[g], np.shape(s)] for g, s in own.items()] for name, own in self.states.items()}
        numbers = [np.ravel(state) for own in self.states.values() for state in own.values()]
        periods = [[group, *period] for group, period in self.periods.items()]
        return {"periods": periods, "states": shapes}, np.concatenate([np.zeros(0), *numbers])

    @staticmethod
    def thaw(frozen: dict[str, Any], numbers: Array) -> "History":
        periods = {tuple(group): Period(*period) for group, *period in frozen["periods"]}
        groups, states, end = list(periods), dict[str, States](), 0
        for name, shapes in frozen["states"].items():
            for place, shape in shapes:
                start, end = end, end + math.prod(shape)
                states.setdefault(name, {})[groups[place]] = numbers[start:end].reshape(shape)
        return History(periods, states)
