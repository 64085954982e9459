"""A draft as commented model text."""

import re
from collections.abc import Sequence

from stratdsl.data.columns import Kind
from stratdsl.data.readers import FileOptions, label_text
from stratdsl.data.readers.names import as_written
from stratdsl.data.readers.options import Only
from stratdsl.starter.setting import Draft, Setting
from stratdsl.starter.survey import Field
from stratdsl.starter.syntax import comment, fresh, named

_MOST_SPARE = 3


def model_text(setting: Setting, draft: Draft, source: Sequence[str]) -> str:
    """`source` has the statements that give the table."""
    factors = [gain.factor for gain in draft.chosen]
    ordered = draft.ordered or any(own.field.expression for own in factors)
    parts = [
        [
            *comment("A starter model, chosen from the file's columns. It solves as it stands; edit it to suit."),
            *source,
        ],
        setting.layout.statements(ordered),
        draft.derived,
        _strata(setting, draft),
        draft.loss,
        _left_out(setting, draft),
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines) + "\n"


def reshape_statement(time: Field, label: Field, values: Field) -> list[str]:
    why = f"There is a row for each {time.name} and {label.name}, so each {label.name} becomes a column."
    return [*comment(why), f"reshape wide(rows = {time.term}, columns = {label.term}, values = {values.term})"]


def data_statement(path: str, options: FileOptions) -> str:
    given = {name: "tab" if value == "\t" else value for name, value in vars(options).items() if value is not None}
    named = [f"{name} = {_literal(value)}" for name, value in given.items() if value != ()]
    return f'data file("{path}", {", ".join(named)})' if named else f'data "{path}"'


def _literal(value: object) -> str:
    if isinstance(value, Only):
        ranges = (" .. ".join(map(as_written, dict.fromkeys(ends))) for ends in value.ranges)
        return f"only([{', '.join(ranges)}], {_literal(value.cells)})"
    if isinstance(value, tuple):
        items = dict.fromkeys(item if isinstance(item, Only) else label_text(item) for item in value)
        texts = (str(item) if re.fullmatch(r"-?\d+(\.\d+)?", str(item)) else _literal(item) for item in items if item)
        return "[" + ", ".join(texts) + "]"
    return f'"{value}"' if isinstance(value, str) else str(value)


def _strata(setting: Setting, draft: Draft) -> list[str]:
    spare, names = [own for own in draft.spare if "\n" not in own.call][:_MOST_SPARE], list[str]()
    for factor in [*(gain.factor for gain in draft.chosen), *spare]:
        names.append(fresh(factor.name, names))
    others = [f"# strata {name} = {own.call}" for name, own in zip(names[len(draft.chosen) :], spare, strict=True)]
    if not draft.chosen:
        if not spare:
            return comment("No column looks like a condition. Name one with `init --by COLUMN`.")
        why = "No condition clearly gains on the training rows, so there is one stratum. `init --by` forces one."
        return [*comment(why), *others]
    judged = all(gain.errors for gain in draft.chosen) and not setting.by
    which = " that gain most in a quick trial on the training rows" * judged
    lines = comment(f"The conditions{which}. Each combination of levels is a stratum.")
    params, graphs = list[str](), list[str]()
    for name, gain in zip(names, draft.chosen, strict=False):
        lines.append(f"strata {name} = {gain.factor.call}")
        weights = {"weight": setting.name(f"w_{name}")} | ({"scale": setting.name(f"s_{name}")} if draft.scale else {})
        weights = {key: fresh(own, params) for key, own in weights.items()}
        params += weights.values()
        weights |= {"order": "2"} if gain.factor in draft.trends else {}
        graphs.append(f"{gain.factor.graph}({name}, {', '.join(f'{key} = {own}' for key, own in weights.items())})")
    why = "A larger weight makes neighbouring strata more alike."
    why += f" `scale` does so for {draft.scale} alone." if draft.scale else ""
    why += " `order = 2` leaves a steady trend alone." * bool(draft.trends)
    graph = " * ".join(graphs)
    return [
        *lines,
        *([*comment("Others to try, each with a term in `graph`:"), *others] if spare else []),
        "",
        *comment(why + " Held-out rows choose each `auto`." * (setting.auto == "auto")),
        *(f"param {name} = {setting.auto}" for name in params),
        "graph " + (graph if len(graph) < 110 else "\n    * ".join(graphs)),
    ]


def _left_out(setting: Setting, draft: Draft) -> list[str]:
    used = [*draft.modelled, *draft.features, *setting.layout.used, *(gain.factor.field for gain in draft.chosen)]
    reasons = {own.name: "a condition that gains less" for own in (own.field for own in draft.spare)}
    reasons = {own.name: _why_unused(own) for own in setting.found.fields} | reasons | setting.left_out
    unused = [name for name in setting.found.header if name in reasons and all(name != own.name for own in used)]
    lines = [
        f"#   {why}: {named(dict.fromkeys(name for name in unused if reasons[name] == why), 6)}"
        for why in dict.fromkeys(reasons[name] for name in unused)
    ]
    return ["# Columns left out", *lines] if lines else []


def _why_unused(column: Field) -> str:
    if column.present.mean() < 0.8:
        return "often missing"
    return "text with many different values" if column.kind is Kind.LABEL else "not needed"
