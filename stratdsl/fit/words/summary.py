"""A fit in a few lines for a person, and as JSON for a program."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from stratdsl.errors import listing, plural, printable, quote
from stratdsl.fit.record import Record
from stratdsl.fit.words import gains
from stratdsl.fit.words.verdicts import Outcome, figure, outcome, verdict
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
    methods = " and ".join(name for name in record.solvers if name in ("newton", "admm")) or record.backend
    line = f"{record.status} after {plural(record.iterations, 'iteration')} of {methods}"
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


def score_table(record: Record, rival: str = "common") -> list[list[str]]:
    """Return a header, and a row for each split. The `rival` is the common model, or the fit it is scored `against`."""
    metric, compared = record.recipe.loss.predictive.metric, rival != "common" or record.recipe.count > 1
    rows = [["split", "rows", metric, rival, "gain", "std. error"]]
    for name, score in record.scores.items():
        ours, theirs = score[metric], score.get(f"{rival}_{metric}", math.nan)
        figures = (
            figure(ours, 6),
            figure(theirs, 6),
            figure(theirs - ours, 3),
            figure(score.get("gain_se", math.nan), 2),
        )
        rows.append([printable(name), f"{score['rows']:,}", *figures])
    return rows if compared else [row[:3] for row in rows]


def _in_columns(rows: Sequence[Sequence[str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["   ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]


def _judged_table(record: Record) -> list[str]:
    """Return the table of scores, with a held-out split marked where stratifying clearly lost."""
    header, *lines = _in_columns(score_table(record))
    lost = [name != ALL and outcome(record, name) is Outcome.LOST for name in record.scores]
    return [header, *(f"{line}  lost" if marked else line for line, marked in zip(lines, lost, strict=True))]


def _paragraphs(*paragraphs: Sequence[str]) -> str:
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def scored_text(scored: Record) -> str:
    """Describe the scores of new rows. Without their splits, nothing shows that they were not fitted."""
    if len(scored.scores) > 1:
        splits = replace(scored, scores={name: score for name, score in scored.scores.items() if name != ALL})
        return _paragraphs(verdict(splits).lines, _judged_table(scored))
    parts = {key: vars(scored)[key] for key in ("scores", "evidence", "calibration")}
    renamed: dict[str, Any] = {key: {"these rows": part[ALL]} if part else {} for key, part in parts.items()}
    condition = ["If none of these rows was used to fit or tune the model:"] if scored.recipe.count > 1 else []
    return _paragraphs([*condition, *verdict(replace(scored, **renamed)).lines], _judged_table(scored))


def against_text(scored: Record) -> str:
    note = "A gain of over two standard errors shows that this fit is the better, if neither fit has seen those rows."
    return _paragraphs(_in_columns(score_table(scored, "against")), [note])


def backtest_text(record: Record) -> str:
    answer = [*verdict(record).lines, gains.backtest_verdict(record)]
    params = aligned({"params": _params_line(record)}) if record.params else []
    return _paragraphs(answer, *map(_in_columns, gains.backtest_tables(record)), gains.backtest_legend(record), params)


def _params_line(record: Record) -> str:
    return ", ".join(f"{printable(name)} = {value:g}" for name, value in record.params.items())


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
    """Return what was fitted and how well it was solved, by label."""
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
        facts["params"] = _params_line(record)
    if record.factors:
        facts["cov. edf" if record.means else "edf"] = "; ".join(
            _edf_text(name, factor) for name, factor in record.factors.items()
        )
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


def failure(record: Record) -> str:
    """Say why the fit's numbers cannot be trusted, if they cannot."""
    if not record.converged:
        return "The solve did not converge."
    return "The two backends disagree." if record.cross_check and record.cross_check["verdict"] == "disagree" else ""


def idle_factors(record: Record) -> list[str]:
    """Name the factors that do not matter. Under `mean = auto`, only the covariance was tested."""
    finding = "does not matter: held-out rows score as well with no differences along it"
    if record.means:
        finding = "does not matter to the covariance: held-out rows score as well if only the means differ along it"
    return [
        f"The factor {quote(name)} {finding}."
        for name, factor in record.factors.items()
        if not factor.get("matters", True)
    ]


def as_text(record: Record) -> str:
    """Give the answer, then the scores behind it, and then the proof."""
    judged = verdict(record)
    answer = [failure(record), judged.headline, *judged.remarks, judged.advice]
    answer += [*gains.tracking(record), *idle_factors(record), judged.calibration]
    return _paragraphs([*filter(None, answer)], _judged_table(record), aligned(facts(record)))


def aligned(facts: Mapping[str, str]) -> list[str]:
    return [f"{name:<12} {text}" for name, text in facts.items()]
