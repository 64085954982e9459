"""What a starter models: rates, one outcome or a covariance."""

from dataclasses import dataclass, replace

import numpy as np

from stratdsl.data.columns import Kind
from stratdsl.starter.conditions import MOST_LABELS
from stratdsl.starter.covariance import covariance
from stratdsl.starter.layout import CLOCK, Layout, lay_out
from stratdsl.starter.outcomes import counts_among, is_event_count, likely_outcome, rates, regression
from stratdsl.starter.setting import Draft, Setting, follows_time
from stratdsl.starter.survey import Field, Survey
from stratdsl.starter.syntax import comment, words

_CONDITION = words("age|lat|latitude|lon|lng|long$|longitude|altitude|elevation|dose|year|azimuth|direction|bearing")


@dataclass(frozen=True)
class Roles:
    """What the user said, and what the table's shape settles."""

    targets: list[Field]
    by: list[Field]
    layout: Layout
    counts: tuple[Field, Field, str] | None = None
    wide: bool = False  # reshaped, so that every column of numbers is a series

    @staticmethod
    def of(found: Survey, targets: list[Field], by: list[Field], wide: bool = False) -> "Roles":
        fields = [own for own in found.fields if own not in by]
        counts = None if wide or targets[1:] else counts_among(fields, targets[0] if targets else None)
        layout = lay_out(found, [*targets, *(counts[:2] if counts else ())], dated=counts is not None)
        if layout.time in by and layout.time.kind is Kind.NUMBER:  # its later levels must have training rows too
            layout = lay_out(found, targets, dated=True)
        if (counts or layout.group in by) and not layout.series:
            layout = replace(layout, group=None)
        return Roles(targets, by, layout, counts, wide)


def draft(found: Survey, roles: Roles) -> tuple[Setting, Draft | None]:
    """A factor with holes drops rows, which moves the split. It is then chosen again, on the new training rows."""
    everything = np.ones(found.rows, bool)
    required, banned, holed = everything, set[str](), set[str]()
    while True:
        setting = Setting(found, roles.layout, roles.by, required, banned, dict(found.left_out))
        if (result := _draft(setting, roles)) is None:
            return setting, None
        factors = [gain.factor for gain in result.chosen]
        left = np.logical_and.reduce([everything, *(own.codes >= 0 for own in factors)])
        if ((left == required) | ~result.usable).all() or (roles.by and holed):
            return setting, result
        now = {own.call for own in factors if (own.codes[result.usable] < 0).any()}
        if holed:
            required, banned, holed = everything, banned | (holed ^ now or holed), set()
        else:
            required, holed = left, now


def _draft(setting: Setting, roles: Roles) -> Draft | None:
    layout, found = roles.layout, setting.found
    taken = [*roles.targets, *roles.by, layout.fold, layout.group, layout.time, *layout.parts[:1]]
    fields = [own for own in found.fields if own not in taken]
    if layout.time and layout.time.kind is Kind.TIME:
        fields = [own for own in fields if own not in layout.parts]
    for own in [own for own in fields if layout.time and own.is_real and CLOCK.fullmatch(own.name) and not own.is_code]:
        if follows_time(own, layout, layout.placed):
            fields.remove(own)
    frame = [own for own in (layout.time, layout.group) if own and own not in roles.by]
    frame = [own for own in frame if own.kind is Kind.TIME or own is layout.group]
    # A code for a place may name a condition. So may a year that comes once, where it is not the order.
    repeated = [own for own in found.identifiers if own.distinct <= found.rows / 5]
    labels = [own for own in found.fields if own.kind is Kind.LABEL]
    renamed = [own for own in repeated for key in labels if key.distinct == own.distinct and key.determines(own)]
    frame += [own for own in repeated if own not in (*taken, *renamed)]
    if roles.counts:
        frame += [own for own in found.identifiers if CLOCK.fullmatch(own.name) and own not in (*taken, *frame)]
        counted = [own.name for own in roles.counts[:2]]
        return rates(setting, *roles.counts, frame + [own for own in fields if own.name not in counted])
    if roles.targets[1:]:
        return covariance(setting, roles.targets, frame + fields, True)
    if roles.targets:
        return regression(setting, roles.targets[0], frame + fields)

    numbers = [own for own in fields if own.kind is Kind.NUMBER and not own.loose and own not in layout.parts]
    measured = numbers if roles.wide else _measurements(numbers, fields + frame)
    guess = None if layout.series else likely_outcome(fields)
    if not guess and not layout.series and len(measured) == 1 and is_event_count(measured[0]):
        guess = measured[0], "as the only measurement, and a count"
    if not guess and any(own.present.mean() >= 0.5 for own in measured):
        return covariance(setting, measured, frame + [own for own in fields if own not in measured], False)
    if not guess:
        labels = [
            own for own in fields if own.kind is Kind.LABEL and own.distinct <= min(MOST_LABELS, 0.7 * found.rows)
        ]
        if codes := [own for own in numbers if own.is_code and own.present.mean() >= 0.5]:
            guess = max(reversed(codes), key=lambda own: own.distinct), "as the number with the most values"
        elif measured:
            return covariance(setting, measured, frame + [own for own in fields if own not in measured], False)
        elif labels:
            guess = labels[-1], "as the last column of labels"
        else:
            return None
    if result := regression(setting, guess[0], frame + [own for own in fields if own is not guess[0]]):
        why = f"{guess[0].name} is taken for the outcome, {guess[1]}. `init --target` names another, or several."
        result.derived = comment(why) + result.derived
    return result


def _measurements(numbers: list[Field], fields: list[Field]) -> list[Field]:
    """The numbers that are not codes, conditions such as age and latitude, or mere attributes of a label."""
    keys = [own for own in fields if own.kind is Kind.LABEL and own.distinct <= MOST_LABELS]
    measured = [own for own in numbers if not own.is_code]
    plain = [own for own in measured if not own.is_real or not any(key.determines(own) for key in keys)] or measured
    return [own for own in plain if not _CONDITION.match(own.name)] or plain
