"""A draft as commented model text."""

import re
import textwrap
from collections.abc import Sequence
from itertools import groupby

from stratdsl.cli.starter.choices import Draft, Factor, labels_of
from stratdsl.data.columns import Kind
from stratdsl.data.readers import FileOptions, label_text
from stratdsl.data.splits import VALIDATE
from stratdsl.errors import listing, printable

_FEWEST_TO_SPLIT = 5
_FRACTIONS = "train = 0.6, validate = 0.2, test = 0.2"
_RESERVED = ("true", "false", "inf", "in")


def model_text(draft: Draft, header: Sequence[str], path: str, options: FileOptions) -> str:
    parts = [
        _comment("A starter model, guessed from the file's columns. It solves as it stands; edit it to suit."),
        [_data(path, options)],
        _split(draft),
        _strata(draft),
        _loss(draft, header),
        _left_out(draft),
    ]
    return "\n\n".join("\n".join(lines) for lines in [parts[0] + parts[1], *parts[2:]] if lines) + "\n"


def validates(draft: Draft) -> bool:
    """Whether the model holds out rows for `tune`."""
    if draft.split and draft.split.kind is Kind.LABEL:
        return VALIDATE in labels_of(draft.split)
    return draft.rows >= _FEWEST_TO_SPLIT


def _comment(text: str) -> list[str]:
    return textwrap.wrap(printable(text), 110, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False)


def _column(name: str) -> str:
    if re.fullmatch(r"[^\W\d]\w*", name) and name not in _RESERVED:
        return name
    return f"`{name if name.isprintable() else ' '.join(name.split())}`"


def _data(path: str, options: FileOptions) -> str:
    given = {name: "tab" if value == "\t" else value for name, value in vars(options).items() if value is not None}
    named = [f"{name} = {_literal(value)}" for name, value in given.items() if value != ()]
    return f'data file("{path}", {", ".join(named)})' if named else f'data "{path}"'


def _literal(value: object) -> str:
    if isinstance(value, tuple):
        cells = [cell for cell in dict.fromkeys(map(label_text, value)) if cell]
        return "[" + ", ".join(c if re.fullmatch(r"-?\d+(\.\d+)?", c) else _literal(c) for c in cells) + "]"
    return f'"{value}"' if isinstance(value, str) else str(value)


def _split(draft: Draft) -> list[str]:
    if draft.split and draft.split.kind is Kind.LABEL:
        advice = "" if validates(draft) else " None is labelled `validate`, so tune with `--folds 5`."
        comment = _comment(f"Rows labelled `train` are fitted, and the others only scored.{advice}")
        return [*comment, f"split column({_column(draft.split.name)})"]
    if not validates(draft):
        return _comment("There are too few rows to hold any out, so there is no `split`.")
    comment = _comment(
        "The fit sees only the `train` rows, `tune` chooses by `validate`, and `test` gives the verdict."
    )
    by_time = draft.split and f"chronological({_column(draft.split.name)}, {_FRACTIONS})"
    return [*comment, f"split {by_time or f'random({_FRACTIONS})'}"]


def _strata(draft: Draft) -> list[str]:
    if not draft.factors:
        return _comment("No column looks like a condition. Add one, as in `strata level = quantiles(COLUMN, 10)`.")
    everything = [*draft.factors, *draft.spare[:4]]
    names = _names(everything)
    statements = [
        f"strata {name} = {factor.call}({', '.join([_column(factor.field.name), *map(str, factor.arguments)])})"
        for name, factor in zip(names, everything, strict=True)
    ]
    count = len(draft.factors)
    graphs = [f"{factor.graph}({name}, weight = w_{name})" for name, factor in zip(names, draft.factors, strict=False)]
    return [
        *_comment("The conditions. Each combination of levels is a stratum, with a model of its own."),
        *statements[:count],
        *(_comment("Others to try, each with a term in `graph`:") if draft.spare else []),
        *(f"# {statement}" for statement in statements[count:]),
        "",
        *_comment("A larger weight makes neighbouring strata more alike. `tune` searches the range after `in`."),
        *(f"param w_{name} = 10 in 0.01 .. 1e5" for name in names[:count]),
        f"graph {' * '.join(graphs)}",
    ]


def _names(factors: Sequence[Factor]) -> list[str]:
    names: list[str] = []
    for factor in factors:
        name = "_".join(re.findall(r"[^\W_]+", factor.name.lower()))[:30] or "level"
        if not name.isidentifier() or name in (*_RESERVED, "prior") or name.startswith("w_"):
            name = f"by_{name}"
        while name in names:
            name += "_"
        names.append(name)
    return names


def _loss(draft: Draft, header: Sequence[str]) -> list[str]:
    first = _column(draft.modelled[0].name)
    if draft.modelled[0].kind is Kind.LABEL:
        return [
            *_comment("In each stratum, the probability of each label. The penalty keeps rare labels possible."),
            "param prior = 0.1 in 0.001 .. 100",
            f"loss categorical({first})",
            "regularize sum_squares(prior)",
        ]
    columns = _columns([column.name for column in draft.modelled], header)
    return [
        *_comment("In each stratum, the mean and covariance of these columns. To predict one column from others,"),
        *_comment(
            "write `loss squared(COLUMN, features = [...])` or `logistic`, with `regularize sum_squares(prior)`."
        ),
        f"prepare standardize({columns})",
        f"loss gaussian({columns}, mean = true)",
        "",
        *_comment("Each stratum also gets `prior` imaginary rows like the pooled data, which steady the sparse ones."),
        f"param prior = {len(draft.modelled)} in 0.001 .. 1000",
        "regularize shrink(prior)",
    ]


def _columns(names: Sequence[str], header: Sequence[str]) -> str:
    """With a range for each run of neighbours in the file."""
    items: list[str] = []
    for _, pairs in groupby(enumerate(names), lambda pair: header.index(pair[1]) - pair[0]):
        run = [_column(name) for _, name in pairs]
        items += [f"{run[0]} .. {run[-1]}"] if len(run) > 3 else run
    return items[0] if len(items) == 1 else f"[{', '.join(items)}]"


def _left_out(draft: Draft) -> list[str]:
    reasons = draft.left_out | {factor.field.name: "more conditions" for factor in draft.spare[4:]}
    lines = [
        f"#   {why}: {listing([printable(name)[:40] for name in reasons if reasons[name] == why], 6)}"
        for why in dict.fromkeys(reasons.values())
    ]
    return ["# Columns left out", *lines] if lines else []
