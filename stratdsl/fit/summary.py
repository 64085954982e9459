"""A fit in a few lines for a person, and as JSON for a program."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stratdsl.data.screening import doubtful
from stratdsl.data.splits import TEST, TRAIN, VALIDATE
from stratdsl.errors import listing, plural, printable, quote
from stratdsl.fit.gains import tracking
from stratdsl.fit.record import Record
from stratdsl.support.files import strict_json


def as_json(record: Record) -> dict[str, Any]:
    recipe = record.recipe
    strata = {
        "shape": list(recipe.shape),
        "count": recipe.count,
        "empty": int((record.rows == 0).sum()),
        "singular": int(record.fitted["singular"].sum()),
    }
    first = ("status", "backend", "solvers", "iterations", "objective", "lower_bound", "params")
    last = ("scores", "cross_check", "seconds", "warnings", *filter(vars(record).get, ("tuning", "factors", "trials")))
    middle = {"strata": strata} | ({"rank": record.basis.shape[1]} if record.basis is not None else {})
    middle |= {} if record.df is None else {"df": record.df}
    values = vars(record) | middle
    return strict_json({key: values[key] for key in (*first, *middle, *last)})


def strata_line(names: Sequence[str], shape: Sequence[int], empty: int) -> str:
    if not names:
        return "1"
    factors = " x ".join(f"{printable(name)} {size:,}" for name, size in zip(names, shape, strict=True))
    return f"{math.prod(shape):,} ({factors}), {empty:,} empty"


def status_line(record: Record) -> str:
    line = f"{record.status} after {plural(record.iterations, 'iteration')} of {record.backend}"
    line += f" in {plural(len(record.history), 'step')} of EM" * ("em" in record.solvers)
    return line + (f", {record.seconds['solve']:.2f} s" if "solve" in record.seconds else "")


def objective_line(record: Record) -> str:
    if "em" in record.solvers:
        return f"{record.objective:.9g}, with no proven bound, as the loss is not convex"
    if record.lower_bound is None:
        return f"{record.objective:.9g}, with no proven bound"
    gap = record.objective - record.lower_bound
    return f"{record.objective:.9g}, proven within {gap:.2g} of the optimum (tolerance {record.tol * record.scale:.2g})"


def verdict(record: Record) -> str:
    """Whether stratifying paid, on the most trustworthy held-out split."""
    metric, scores = record.recipe.loss.predictive.metric, record.scores
    held_out = [name for name in scores if name != TRAIN and not math.isnan(scores[name][metric])]
    if record.recipe.count == 1:
        return "There is one stratum, so the fit is the common model."
    if not held_out:
        return "No rows are held out, so nothing shows whether stratifying helps; add a `split`."
    gains = {name: scores[name][f"common_{metric}"] - scores[name][metric] for name in held_out}
    name = min(held_out, key=lambda name: (name != TEST, name == VALIDATE))
    where, gain = printable(name), gains[name]
    if not abs(gain) > 1e-6 * abs(scores[name][f"common_{metric}"]):
        return f"Stratifying made no difference on {where}."
    if gain < 0:
        margin = f"by {_figure(-gain, 3)} in {metric}" if math.isfinite(gain) else f"with an infinite {metric}"
        cure = _advice(record) if math.isfinite(gain) else " Some of its rows fall in singular strata."
        return f"Stratifying lost to the common model on {where}, {margin}.{cure}"
    lost = ", ".join(printable(other) for other in held_out if gains[other] < 0)
    caveat = f", but lost on {lost}" if lost else ""
    return f"Stratifying beat the common model on {where}, by {_figure(gain, 3)} in {metric}{caveat}."


def _advice(record: Record) -> str:
    if doubtful(record.warnings):
        return " First settle the warning about doubtful data, which may be the cause."
    loss, ideas = record.recipe.loss, []
    sizes = np.diag(loss.pooled.covariance)[: len(loss.inputs or loss.numeric)]
    if sizes.max(initial=0) > 10 * sizes.min(initial=math.inf):
        ideas.append("`prepare standardize(...)`, as the columns differ in scale")
    if not record.trials:
        ideas.append("stronger coupling, which `stratdsl tune` can choose")
    return f" Try {'; or '.join(ideas)}." if ideas else ""


def _figure(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:#.{digits}g}"


def score_table(scores: Mapping[str, Mapping[str, float]], metric: str) -> list[str]:
    width = max(len(printable(name)) for name in ["split", *scores])
    lines = [f"{'split':<{width}} {'rows':>10} {metric:>11} {'common':>11}"]
    for name, score in scores.items():
        ours, common = score[metric], score[f"common_{metric}"]
        lost = "  lost" if ours > common + 1e-6 * abs(common) else ""
        lines.append(
            f"{printable(name):<{width}} {score['rows']:>10,} {_figure(ours, 6):>11} {_figure(common, 6):>11}{lost}"
        )
    return lines


def _tuning_line(record: Record) -> str:
    line, tuning = plural(len(record.trials), "trial"), record.tuning
    if tuning.get("auto"):
        rows = f"{tuning['folds']}-fold cross-validation" if tuning["folds"] else "the `validate` rows"
        line = f"chose {listing([*map(printable, record.trials[0]['params'])], 12)} by {rows}, in {line}"
    return line + "; refitted on the `train` and `validate` rows" * bool(tuning.get("refit"))


def _freedom(name: str, factor: Mapping[str, Any]) -> str:
    scale = f", {factor['scale_edf']:.1f} in scale" if "scale_edf" in factor else ""
    idle = "" if factor.get("matters", True) else " (does not matter)"
    return f"{printable(name)} {factor['edf']:.1f} of {factor['levels']:,}{scale}{idle}"


def facts(record: Record) -> dict[str, str]:
    """The lines that head the summary and the report, by label."""
    recipe = record.recipe
    singular = int(record.fitted["singular"].sum())
    strata = strata_line([axis.name for axis in recipe.axes], recipe.shape, int((record.rows == 0).sum()))
    facts = {"strata": strata + f", {singular:,} singular" * bool(singular)}
    if record.basis is not None:
        facts["rank"] = str(record.basis.shape[1])
    if record.df is not None:
        facts["df"] = f"{record.df:.4g}" + f" (common model {record.common['df'][0]:.4g})" * (recipe.count > 1)
    if record.trials:
        facts["tuning"] = _tuning_line(record)
    if record.params:
        facts["params"] = ", ".join(f"{printable(name)} = {value:g}" for name, value in record.params.items())
    if record.factors:
        facts["edf"] = "; ".join(_freedom(name, own) for name, own in record.factors.items())
    facts |= {"status": status_line(record), "objective": objective_line(record)}
    if record.cross_check:
        check = record.cross_check
        distance = f"; parameters {check['distance']:.1g} apart (relative)" if "distance" in check else ""
        facts["cross-check"] = f"{check['verdict']}: {check['reason']}{distance}"
    return facts


def idle_factors(record: Record) -> list[str]:
    return [
        f"The factor {quote(name)} does not matter: held-out rows score as well with no differences along it."
        for name, factor in record.factors.items()
        if not factor.get("matters", True)
    ]


def as_text(record: Record) -> str:
    scores = score_table(record.scores, record.recipe.loss.predictive.metric)
    return "\n".join(
        [
            *aligned(facts(record)),
            "",
            *scores,
            "",
            *filter(None, [tracking(record)]),
            verdict(record),
            *idle_factors(record),
        ]
    )


def aligned(facts: Mapping[str, str]) -> list[str]:
    return [f"{name:<12} {text}" for name, text in facts.items()]
