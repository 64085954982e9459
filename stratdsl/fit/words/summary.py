"""A fit in a few lines for a person, and as JSON for a program."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from stratdsl.errors import listing, plural, printable, quote
from stratdsl.fit.record import Record
from stratdsl.fit.words.gains import tracking
from stratdsl.fit.words.verdicts import Outcome, figure, gain_of, outcome, verdict
from stratdsl.support.files import strict_json

ALL = "(all)"  # the name under which `score` shows all rows together


_IF_ANY = ("tuning", "factors", "variation", "means", "intervals", "trials", "volatility_ratios")


def as_json(record: Record) -> dict[str, Any]:
    recipe = record.recipe
    strata = {
        "shape": list(recipe.shape),
        "count": recipe.count,
        "empty": int((record.rows == 0).sum()),
        "singular": int(record.fitted["singular"].sum()),
    }
    first = ("status", "backend", "solvers", "iterations", "objective", "lower_bound", "params")
    last = ("scores", "cross_check", "seconds", "warnings", *filter(vars(record).get, _IF_ANY))
    middle = {"strata": strata} | ({"rank": record.basis.shape[1]} if record.basis is not None else {})
    if (shared := recipe.loss.datafit.shared) in record.fitted:
        middle[shared] = float(record.fitted[shared][0])
    values = vars(record) | middle
    return strict_json({key: values[key] for key in (*first, *middle, *last)})


def strata_line(names: Sequence[str], shape: Sequence[int], empty: int) -> str:
    if not names:
        return "1"
    factors = " x ".join(f"{printable(name)} {size:,}" for name, size in zip(names, shape, strict=True))
    return f"{math.prod(shape):,} ({factors}), {empty:,} empty"


def status_line(record: Record) -> str:
    line = f"{record.status} after {plural(record.iterations, 'iteration')} of {record.backend}"
    line += f" in {plural(len(record.history), 'step')} of EM" if "em" in record.solvers else ""
    return line + (f", {record.seconds['solve']:.2f} s" if "solve" in record.seconds else "")


def objective_line(record: Record) -> str:
    if "em" in record.solvers:
        return f"{record.objective:.9g}, with no proven bound, as the loss is not convex"
    if record.lower_bound is None:
        return f"{record.objective:.9g}, with no proven bound"
    gap = record.objective - record.lower_bound
    optimum = "the optimum" if record.size is None else "the optimum at this size"
    return f"{record.objective:.9g}, proven within {gap:.2g} of {optimum} (tolerance {record.tol * record.scale:.2g})"


def score_table(record: Record, judged: bool = True) -> list[str]:
    """If `judged`, a held-out split is marked where stratifying clearly lost."""
    metric, width = (
        record.recipe.loss.predictive.metric,
        max(len(printable(split)) for split in ["split", *record.scores]),
    )
    lines = [f"{'split':<{width}} {'rows':>10} {metric:>11} {'common':>11} {'gain':>10} {'std. error':>11}"]
    for name, score in record.scores.items():
        ours, common, error = score[metric], score[f"common_{metric}"], score.get("gain_se", math.nan)
        line = f"{printable(name):<{width}} {score['rows']:>10,} {figure(ours, 6):>11} {figure(common, 6):>11}"
        line += f" {figure(gain_of(record, score), 3):>10} {'-' if math.isnan(error) else figure(error, 2):>11}"
        lines.append(f"{line}  lost" if judged and outcome(record, name) is Outcome.LOST else line)
    return lines


def scored_text(scored: Record) -> str:
    """Describe the scores of new rows. Without their splits, nothing shows that they were not fitted."""
    if len(scored.scores) > 1:
        splits = replace(scored, scores={name: score for name, score in scored.scores.items() if name != ALL})
        table = score_table(scored)
        return "\n".join([*table[:-1], table[-1].removesuffix("  lost"), "", *verdict(splits).lines])
    if scored.recipe.count == 1:
        return "\n".join([*score_table(scored), "", *verdict(scored).lines])
    parts = {key: vars(scored)[key] for key in ("scores", "evidence", "calibration")}
    renamed: dict[str, Any] = {key: {"these rows": part[ALL]} if part else {} for key, part in parts.items()}
    condition = "If none of these rows was used to fit or tune the model:"
    return "\n".join([*score_table(scored, False), "", condition, *verdict(replace(scored, **renamed)).lines])


def against_text(scored: Record) -> str:
    """The table of scores, with another fit in the common model's place."""
    metric = scored.recipe.loss.predictive.metric
    scores = {
        name: row | {f"common_{metric}": row.get(f"against_{metric}", math.nan)} for name, row in scored.scores.items()
    }
    header, *lines = score_table(replace(scored, scores=scores))
    note = "A gain of over two standard errors shows that this fit is the better, if neither fit has seen those rows."
    return "\n".join([header.replace(" common", "against"), *lines, "", note])


def _tuning_line(record: Record) -> str:
    line, tuning = plural(len(record.trials), "trial"), record.tuning
    if tuning.get("auto"):
        rows = f"{tuning['folds']}-fold cross-validation" if tuning["folds"] else "the `validate` rows"
        line = f"chose {listing([*map(printable, record.trials[0]['params'])], 12)} by {rows}, in {line}"
    return f"{line}; refitted on the `train` and `validate` rows" if tuning.get("refit") else line


def _edf_text(name: str, factor: Mapping[str, Any]) -> str:
    scale = f", {factor['scale_edf']:.1f} in scale" if "scale_edf" in factor else ""
    idle = "" if factor.get("matters", True) else " (does not matter)"
    return f"{printable(name)} {factor['edf']:.1f} of {factor['levels']:,}{scale}{idle}"


def facts(record: Record) -> dict[str, str]:
    """Return the lines that head the summary and the report, by label."""
    recipe = record.recipe
    singular = int(record.fitted["singular"].sum())
    strata = strata_line([axis.name for axis in recipe.axes], recipe.shape, int((record.rows == 0).sum()))
    facts = {"strata": f"{strata}, {singular:,} singular" if singular else strata}
    if record.basis is not None:
        facts["rank"] = str(record.basis.shape[1])
    if (shared := recipe.loss.datafit.shared) in record.fitted:
        of_common = f" (common model {record.common[shared][0]:.4g})" if recipe.count > 1 else ""
        facts[shared] = f"{record.fitted[shared][0]:.4g}{of_common}"
    if meaning := record.dependence.get("weighting"):
        rule = "each row counts as that many" if meaning == "frequency" else "each row is one observation"
        facts["weights"] = f"{meaning}({printable(recipe.loss.weights)}): {rule}"
    if record.trials:
        facts["tuning"] = _tuning_line(record)
    if record.params:
        facts["params"] = ", ".join(f"{printable(name)} = {value:g}" for name, value in record.params.items())
    if record.factors:
        facts["edf"] = "; ".join(_edf_text(name, factor) for name, factor in record.factors.items())
    if record.means:
        columns = [f"{printable(name)} {mean['edf']:.1f}" for name, mean in record.means.items()]
        facts["means' edf"] = listing(columns, 8)
    if record.variation:
        shares = [*record.variation["main_effects"].items(), ("interactions", record.variation["interactions"])]
        facts["variation"] = ", ".join(f"{printable(name)} {share:.0%}" for name, share in shares)
    facts |= {"status": status_line(record), "objective": objective_line(record)}
    if record.cross_check:
        check = record.cross_check
        distance = f"; parameters {check['distance']:.1g} apart (relative)" if "distance" in check else ""
        facts["cross-check"] = f"{check['verdict']}: {check['reason']}{distance}"
    return facts


def as_text(record: Record) -> str:
    lines = [*aligned(facts(record)), "", *score_table(record), "", *filter(None, [tracking(record)])]
    lines += verdict(record).lines
    lines += [
        f"The factor {quote(name)} does not matter: held-out rows score as well with no differences along it."
        for name, factor in record.factors.items()
        if not factor.get("matters", True)
    ]
    return "\n".join(lines)


def aligned(facts: Mapping[str, str]) -> list[str]:
    return [f"{name:<12} {text}" for name, text in facts.items()]
