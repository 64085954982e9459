"""A scikit-learn estimator built from model text."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from stratdsl.compiler.program import Program
from stratdsl.data.columns import Column, Kind
from stratdsl.data.levels.matching import positions
from stratdsl.data.readers import convert_values, match_column
from stratdsl.data.readers.frames import as_frame
from stratdsl.errors import StratError, quote, quoted, require
from stratdsl.language.diagnostics import Document
from stratdsl.language.matching import match
from stratdsl.language.tree import Call, Name
from stratdsl.model import Model
from stratdsl.numerics.arrays import Array
from stratdsl.result import Fit
from stratdsl.terms.losses import Loss

require("sklearn", "sklearn", "The scikit-learn estimator")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils import ClassifierTags, RegressorTags, Tags  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import (  # noqa: E402
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

__all__ = ["StratifiedModel"]

_WEIGHTS = "(sample_weight)"  # the column that holds it


class StratifiedModel(BaseEstimator):
    """Fits `model` to all rows of X: its `data`, `reshape` and `split` statements are ignored.

    A chronological split still says which rows are earlier, if X has its column.

    X is a data frame with the model's columns, or an array whose columns are `columns` (by default x0, x1, ...).
    The loss's targets may come in X or as y, which replaces their `let`.
    Each param of the model is a parameter of the estimator, as
    `params__NAME` or, where that is not ambiguous, `NAME`. `score` is minus the nll, rmse or loss: higher is better.
    `fit` chooses any `auto` param that is not set by cross-validation within X; `fit_.params` has its value.
    """

    def __init__(
        self,
        model: str,
        params: Mapping[str, float] | None = None,
        columns: Sequence[str] | None = None,
        given: Sequence[str] | None = None,
        tol: float | None = None,
        threads: int | None = None,
    ) -> None:
        self.model, self.params, self.columns, self.given = model, params, columns, given
        self.tol, self.threads = tol, threads

    def _program(self, header: Sequence[str] = ()) -> Program:
        return _parsed(self.model).on_all_rows(header)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        outer = super().get_params(deep=False)
        if not deep:
            return outer
        given = self._program().plan(self.params).given_params
        return outer | {f"params__{name}": value for name, value in given.items()}

    def set_params(self, **values: Any) -> "StratifiedModel":
        outer = super().get_params(deep=False)
        for name in outer.keys() & values.keys():
            setattr(self, name, values[name])
        if inner := {name.removeprefix("params__"): value for name, value in values.items() if name not in outer}:
            self._program().plan(inner)
            self.params = {**(self.params or {}), **inner}
        return self

    def _features(self, x: Any, reset: bool = False, supervised: bool = False) -> pd.DataFrame:
        """Return X under the model's names. Named columns are matched by name, and others by their places in `fit`."""
        structured = getattr(getattr(x, "dtype", None), "names", None)
        if structured or (isinstance(x, Mapping | pd.Series | list) and not scipy.sparse.issparse(x)):
            x = pd.DataFrame(x)
        elif hasattr(x, "to_pandas"):
            x = as_frame(x) if hasattr(x, "columns") else pd.DataFrame(x.to_pandas())
        elif isinstance(x, np.ndarray) and x.dtype.kind == "c" and self._program().plan(self.params).loss.takes_complex:
            x = pd.DataFrame(x)  # which `check_array` would refuse
        if not isinstance(x, pd.DataFrame):
            # Beside y, a flat X could be one row or one column, unless `columns` says which.
            flat = (not supervised or bool(self.columns)) if reset else self.n_features_in_ == 1
            x = pd.DataFrame(check_array(x, dtype=None, ensure_all_finite=False, ensure_2d=not flat, estimator=self))
        if _is_named(x):
            self._refuse_long(list(x.columns))
            return validate_data(self, x, skip_check_array=True) if reset else x
        width = x.shape[1]
        if reset:
            validate_data(self, x.to_numpy(), skip_check_array=True)
        known = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        names = list(known if self.columns is None or not len(self.columns) else self.columns)
        # What is to be predicted may be left off the end.
        if width > len(names) or not set(names[width:]) <= set(() if reset else self._loss.modelled_columns):
            raise StratError(
                f"X has {width} features, but {type(self).__name__} is expecting {len(names)} features as input: "
                f"{quoted(names)}"
            )
        self._refuse_long(names)
        return x.set_axis(names[:width], axis=1)

    def _refuse_long(self, header: Sequence[str]) -> None:
        program = _parsed(self.model)
        if any(statement.keyword.text == "reshape" for statement in program.statements):
            wide = program.plan(self.params).assembly.reshape
            if wide and match_column(wide.columns, header):
                raise StratError(
                    "scikit-learn splits, weights and predicts the rows of X, so the estimator cannot `reshape` them; "
                    f"make X wide, as `X.pivot(index={list(wide.rows)}, columns={wide.columns!r}, "
                    f"values={wide.values[0] if len(wide.values) == 1 else list(wide.values)!r}).reset_index()` does"
                )

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "StratifiedModel":
        """`sample_weight` multiplies the loss's own `weights`, if it has any."""
        frame = self._features(X, reset=True, supervised=y is not None)
        program = self._program(list(frame.columns))
        loss = program.plan(self.params).loss
        y = None if y is None else _y_frame(y)
        frame = _with_targets(frame, y, loss.modelled_columns)
        if y is not None:
            program = _with_given_targets(program, loss.modelled_columns, self.params)
        if loss.label and (label := match_column(loss.label, list(frame.columns))):
            values = frame[label].dropna()
            if values.dtype.kind == "f" and values.nunique() > max(len(values) / 2, 2):
                check_classification_targets(values)  # measurements, of which each would become a class
        if sample_weight is not None:
            frame, program = _with_weights(frame, sample_weight, loss), _weighted_program(program, loss)
        try:
            fit = Model(program).solve(frame, self.params, tol=self.tol, threads=self.threads)
        except StratError as error:
            raise StratError(f"{error}\nnote: X has only 1 sample") if len(frame) == 1 else error from None
        self.fit_ = fit if sample_weight is None else _weighted_fit(fit, loss.weights)
        self._y_names = [] if y is None else _own_names(y)
        if self._loss.label is not None:
            self.classes_ = _classes(frame, self._loss)
        return self

    @property
    def _loss(self) -> Loss:
        check_is_fitted(self, "fit_")
        return self.fit_._record.recipe.loss

    @property
    def _outputs(self) -> list[str]:
        """Return the targets, in the order in which y had them: scikit-learn's metrics compare columns by position."""
        targets = self._loss.modelled_columns
        return list(dict.fromkeys([*(name for name in getattr(self, "_y_names", []) if name in targets), *targets]))

    def predict(self, X: Any) -> Array:
        """Return the likeliest class, or the means of the targets; for a Gaussian, of the columns that are not `given`.

        A row that lacks a value which it needs gets NaN, or None among classes that are not numbers.
        """
        if self._loss.label is not None:
            probabilities = self.predict_proba(X)
            likeliest, unknown = self.classes_[probabilities.argmax(axis=1)], np.isnan(probabilities).any(axis=1)
            blank: Any = np.nan if likeliest.dtype.kind in "iuf" else None
            return np.where(unknown, blank, likeliest) if unknown.any() else likeliest
        names = [f"{name}_{self._loss.predictive.predicts}" for name in self._outputs if name not in (self.given or ())]
        means = self.fit_.predict(self._features(X), self.given)[names].to_numpy()
        return means[:, 0] if len(names) == 1 else means

    @available_if(lambda self: self.__sklearn_tags__().estimator_type == "classifier")
    def predict_proba(self, X: Any) -> Array:
        """Return (rows, classes), in the order of `classes_`."""
        loss = self._loss
        names = [f"p_{loss.pooled.classes[place]}" for place in _places(self.classes_, loss)]
        return self.fit_.predict(self._features(X))[names].to_numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        loss, fit = self._loss, self.fit_
        frame = _with_targets(self._features(X), y, self._outputs)
        if sample_weight is not None:
            frame, fit = _with_weights(frame, sample_weight, loss), _weighted_fit(fit, _WEIGHTS)
        return -fit.score(frame)[loss.predictive.metric]

    def __sklearn_tags__(self) -> Tags:
        tags, loss = super().__sklearn_tags__(), self._program().plan(self.params).loss
        tags.input_tags.allow_nan = tags.input_tags.string = True
        # How well it scores is up to the model's text, and `score` is neither accuracy nor R².
        if loss.label is not None:
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags(poor_score=True)
        elif not loss.predictive.has_covariance:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags


@lru_cache(8)
def _parsed(text: str) -> Program:
    """scikit-learn asks for an estimator's tags and params many times in each fit and prediction."""
    return Program.of(Document(text))


def _with_targets(frame: pd.DataFrame, y: Any, names: Sequence[str]) -> pd.DataFrame:
    """Add y to the frame, under `names` unless it names several columns itself."""
    if y is None:
        return frame
    given = _y_frame(y)
    check_consistent_length(frame, given)
    targets = _own_names(given) or names
    if len(targets) != given.shape[1]:
        raise StratError(f"y has {given.shape[1]} columns, but the loss names {quoted(targets)}")
    return frame.assign(**{name: given.iloc[:, j].to_numpy() for j, name in enumerate(targets)})


def _with_given_targets(program: Program, targets: Sequence[str], params: Mapping[str, float] | None) -> Program:
    """Where the model derives a target, y stands in place of its `let`."""
    rest = (s for s in program.statements if not (s.keyword.text == "let" and s.target and s.target.text in targets))
    program = replace(program, statements=tuple(rest))
    if derived := [name for name in targets if name in program.plan(params).formulas]:
        raise StratError(
            f"the model derives {quote(derived[0])} from X; leave out y, or give that target its own `let`"
        )
    return program


def _y_frame(y: Any) -> pd.DataFrame:
    """Convert y, and keep any names that its columns have."""
    if isinstance(y, pd.DataFrame | pd.Series | Mapping | list):
        return pd.DataFrame(y)
    if hasattr(y, "to_pandas") and hasattr(y, "columns"):
        return as_frame(y)
    y = np.asarray(y)
    return pd.DataFrame(column_or_1d(y, warn=True) if y.shape[1:] == (1,) else y)


def _is_named(frame: pd.DataFrame) -> bool:
    return all(isinstance(name, str) for name in frame.columns)


def _own_names(y: pd.DataFrame) -> list[str]:
    return list(y.columns) if _is_named(y) and y.shape[1] > 1 else []


def _places(values: Any, loss: Loss) -> Array:
    """Return each value's place among the loss's classes, or -1."""
    return positions(convert_values(list(values), Column(loss.label or "", Kind.LABEL)), loss.pooled.classes)


def _classes(frame: pd.DataFrame, loss: Loss) -> Array:
    """Return the caller's own value for each class, sorted as scikit-learn's scorers take them to be."""
    values = np.asarray(frame[loss.label].dropna().unique()) if loss.label in frame else np.array([], object)
    by_place = dict(zip(_places(values, loss).tolist(), values, strict=True))

    def unseen(name: str) -> Any:
        """`bernoulli` supplies an outcome that never occurred."""
        if values.dtype.kind == "b":
            return name.casefold() in ("1", "true")
        return int(name) if values.dtype.kind in "iuf" else name

    return np.sort([by_place[i] if i in by_place else unseen(name) for i, name in enumerate(loss.pooled.classes)])


def _with_weights(frame: pd.DataFrame, sample_weight: Any, loss: Loss) -> pd.DataFrame:
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (len(frame),) or weights.min() < 0 or not weights.any():
        raise StratError(f"`sample_weight` needs a number for each of {len(frame):,} rows, none negative, not all zero")
    if loss.weights and (column := match_column(loss.weights, list(frame.columns))):
        weights = weights * convert_values(list(frame[column]), Column(column, Kind.NUMBER))
    elif loss.weights:
        raise StratError(f"the loss has `weights = {loss.weights}`, and X has no such column")
    return frame.assign(**{_WEIGHTS: weights})


def _weighted_program(program: Program, loss: Loss) -> Program:
    """Return the same model, with the loss's `weights` in the column that `_with_weights` adds."""

    def weighted(call: Any) -> Call:
        name = partial(Name, call.start, call.end)
        given = {parameter.name: value for parameter, value in match(call, type(loss))} | {"weights": name(_WEIGHTS)}
        return replace(call, arguments=tuple((name(key), value) for key, value in given.items()))

    edited = (replace(s, terms=(weighted(s.terms[0]),)) if s.keyword.text == "loss" else s for s in program.statements)
    return replace(program, statements=tuple(edited))


def _weighted_fit(fit: Fit, column: str | None) -> Fit:
    """Return the same fit, scoring rows with the weights in this column."""
    record, recipe = fit._record, fit._record.recipe
    loss = replace(recipe.loss, weights=column).learn(recipe.loss.pooled)
    return Fit(replace(record, recipe=replace(recipe, loss=loss)))
