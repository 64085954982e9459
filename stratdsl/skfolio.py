"""A covariance estimator for skfolio, built from model text."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stratdsl.compiler.program import Program
from stratdsl.data.columns import Kind
from stratdsl.data.readers import match_column
from stratdsl.data.readers.names import trim
from stratdsl.data.time.schedule import MOST_TIMES, Schedule
from stratdsl.errors import StratError, StratWarning, listing, quote, require
from stratdsl.language.diagnostics import Document
from stratdsl.language.plan import Plan
from stratdsl.model import Model

require("skfolio", "skfolio", "The skfolio estimator")

from skfolio.moments import BaseCovariance  # noqa: E402
from sklearn.utils.validation import validate_data  # noqa: E402

__all__ = ["StratifiedCovariance"]

_ROW = "(row)"  # the column that orders the rows, unless the model names one


class StratifiedCovariance(BaseCovariance):
    """`covariance_` is the model's forecast for the period after the last row of X.

    `model` is model text or a `Model`, whose `data` and `split` are ignored. Its loss must name every column of X, and
    an array's are x0, x1, .... The default tracks them all, with no strata. Where the model reads times, it reads
    X's index, and the next period is the next in the calendar that the index keeps.

    `partial_fit` moves the forecast on past new rows, and fits the model again once `refit` rows have been added.
    An asset has NaN in `covariance_` if it has no value yet, or `active_mask` is false in its last row.
    """

    __metadata_request__fit: ClassVar = {"active_mask": True}
    __metadata_request__partial_fit: ClassVar = {"active_mask": True}

    def __init__(
        self,
        model: str | Model | None = None,
        params: Mapping[str, float] | None = None,
        refit: int = 63,
        threads: int | None = None,
    ) -> None:
        super().__init__(nearest=False)
        self.model, self.params, self.refit, self.threads = model, params, refit, threads

    def fit(self, X: Any, y: None = None, *, active_mask: Any = None, **fit_params: Any) -> "StratifiedCovariance":
        self._rows, self._fitted = self._frame(X, active_mask, True), 0
        return self._update()

    def partial_fit(
        self, X: Any, y: None = None, *, active_mask: Any = None, **fit_params: Any
    ) -> "StratifiedCovariance":
        if not hasattr(self, "fit_"):
            return self.fit(X, active_mask=active_mask)
        self._rows = pd.concat([self._rows, self._frame(X, active_mask, False)])
        return self._update()

    def _frame(self, x: Any, active_mask: Any, reset: bool) -> pd.DataFrame:
        """Return the rows, with holes where an asset is not active. It notes which assets are active on the last."""
        values = validate_data(self, x, reset=reset, dtype=float, ensure_all_finite="allow-nan")
        active = np.ones(values.shape, bool) if active_mask is None else np.asarray(active_mask, bool)
        if active.shape != values.shape:
            raise StratError(f"`active_mask` has the shape {active.shape}, and must have that of X, {values.shape}")
        names, self._active = getattr(self, "feature_names_in_", [f"x{j}" for j in range(values.shape[1])]), active[-1]
        index = x.index if isinstance(x, pd.DataFrame) else None
        return pd.DataFrame(np.where(active, values, np.nan), index, [*map(trim, names)])

    def _update(self) -> "StratifiedCovariance":
        assets, index = list(self._rows.columns), self._rows.index
        if isinstance(index, pd.DatetimeIndex) and not index.is_monotonic_increasing:
            raise StratError("the times in the index of X run backwards; sort its rows, oldest first")
        program = self._program(assets)
        times = _time_columns(program.plan(self.params), assets)
        frame = self._rows.reset_index(drop=True).reindex(range(len(index) + 1))
        frame = frame.assign(**{name: _extended(index, name) for name in times})
        active = self._active & self._rows.notna().any().to_numpy()
        with warnings.catch_warnings():
            if not active.all():  # they get no forecast here
                warnings.filterwarnings("ignore", "the last .* no new value|these rows have no value", StratWarning)
            if not self._fitted or len(index) - self._fitted >= self.refit:
                _check(program.plan(self.params, list(frame.columns)), assets)
                self.fit_, self._fitted = (
                    Model(program).solve(frame[:-1], self.params, threads=self.threads),
                    len(index),
                )
            recipe, later = self.fit_._record.recipe, frame[self._fitted : -1]
            moved = self.fit_.update(later) if len(later) and recipe.history.periods else self.fit_
            covariance, means = moved.covariances(frame[-1:])[0], moved.predict(frame[-1:])
        if not np.isfinite(covariance).any():
            raise StratError(
                "the model has no forecast for the next period: its factors must come from the times or from earlier "
                "rows, as `lag(c)` does, and its stratum must not be singular"
            )
        places = [recipe.loss.numeric.index(name) for name in assets]
        self.location_ = means[[f"{name}_mean" for name in assets]].to_numpy()[0]
        self._set_covariance(np.where(np.outer(active, active), covariance[np.ix_(places, places)], np.nan))
        return self

    def _program(self, assets: list[str]) -> Program:
        if self.model is None:
            every = f"`{assets[0]}` .. `{assets[-1]}`"
            # Four standard errors: a correlation that the tracker leaves over counts only if chance cannot explain it.
            text = f'prepare track({every})\nloss gaussian({every}, missing = "keep")\n'
            text += f"regularize offdiag_l1({4 * len(self._rows) ** 0.5})"
        else:
            text = self.model if isinstance(self.model, str) else self.model.text
        document = self.model._program.document if isinstance(self.model, Model) else Document(text)
        program = Program.of(document).on_all_rows()
        if program.plan(self.params).order:
            return program
        return Program.of(replace(document, text=f"{text}\norder time(`{_ROW}`)")).on_all_rows()


def _time_columns(plan: Plan, assets: list[str]) -> set[str]:
    """Return the columns of times that the model reads, and that X lacks."""
    named = [*plan.row_order.columns, *(call.column for call in plan.strata.values())]
    columns = plan.formulas.sources([*named, *filter(None, (step.column for step in plan.steps))])
    return {c.name for c in columns if c.kind in (Kind.TIME, Kind.ORDER) and not match_column(c.name, assets)}


def _extended(index: pd.Index, name: str) -> Any:
    """Return the rows' times, and that of the next period."""
    if name == _ROW:
        return np.arange(len(index) + 1)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 3:
        raise StratError(f"the model reads times from {quote(name)}, so X needs a DatetimeIndex, and 3 rows or more")
    written = index.tz_localize(None)
    if len(times := np.unique(written.to_numpy().astype("datetime64[us]"))) < 2:
        raise StratError("every row of X has the same time, so there is no next period")
    schedule = Schedule(times[-MOST_TIMES:])
    following = schedule.following()
    if not schedule.by_day and following - times[-1] == schedule.step:
        following = index[-1] + schedule.step  # time that elapses, whatever the clocks do
    else:
        following = following.tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward")
    return index.append(pd.DatetimeIndex([following]))


def _check(plan: Plan, assets: list[str]) -> None:
    if not plan.loss.predictive.has_covariance:
        raise StratError(f"{quote(plan.loss.name)} fits no covariance; use `loss gaussian(...)`")
    differing = set(assets) ^ set(plan.loss.numeric)
    if odd := [quote(name) for name in (*assets, *plan.loss.numeric) if name in differing]:
        raise StratError(
            f"the loss must name the columns of X, as they are, and no others; they differ in {listing(odd)}"
        )
