"""A scikit-learn estimator built from model text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stratdsl.arrays import Array
from stratdsl.compiler.program import Program
from stratdsl.data.columns import Column, Kind
from stratdsl.data.levels import positions
from stratdsl.data.readers import convert_values
from stratdsl.errors import StratError, listing, quote, require
from stratdsl.language.diagnostics import Document
from stratdsl.losses import Loss
from stratdsl.model import Model
from stratdsl.space import PRECISION

require("sklearn", "sklearn", "The scikit-learn estimator")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils import ClassifierTags, RegressorTags, Tags  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402

__all__ = ["StratifiedModel"]


class StratifiedModel(BaseEstimator):
    """Fits `model` to all rows of X: its `data` and `split` statements are ignored.

    A chronological split still gives `lag` and `trailing_mean` their order, if X has its column.

    X is a data frame with the model's columns, or an array whose columns are `columns` (by default x0, x1, ...).
    The loss's targets may come in X or as y. Each param of the model is a parameter of the estimator, as
    `params__NAME` or, where that is not ambiguous, `NAME`. `score` is minus the nll or the rmse, so higher is better.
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
        return Program.of(Document(self.model)).on_all_rows(header)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        own = super().get_params(deep=False)
        if not deep:
            return own
        return own | {f"params__{name}": value for name, value in self._program().plan(self.params).params.items()}

    def set_params(self, **values: Any) -> "StratifiedModel":
        own = super().get_params(deep=False)
        for name in own.keys() & values.keys():
            setattr(self, name, values[name])
        if inner := {name.removeprefix("params__"): value for name, value in values.items() if name not in own}:
            self._program().plan(inner)
            self.params = {**(self.params or {}), **inner}
        return self

    def _frame(self, x: Any, y: Any = None) -> pd.DataFrame:
        frame = pd.DataFrame(x)
        if not all(isinstance(name, str) for name in frame.columns):
            frame = frame.set_axis(list(self.columns or [f"x{j}" for j in range(frame.shape[1])]), axis=1)
        if y is None:
            return frame
        given = pd.DataFrame(y)
        named = all(isinstance(name, str) for name in given.columns) and given.shape[1] > 1
        targets = list(given.columns) if named else _targets(self._program().plan(self.params).loss)
        if len(targets) != given.shape[1]:
            raise StratError(f"y has {given.shape[1]} columns, but the loss names {listing([*map(quote, targets)])}")
        return frame.assign(**{name: given.iloc[:, j].to_numpy() for j, name in enumerate(targets)})

    def fit(self, X: Any, y: Any = None) -> "StratifiedModel":
        frame = self._frame(X, y)
        self.fit_ = Model(self._program(list(frame.columns))).solve(
            frame, self.params, tol=self.tol, threads=self.threads
        )
        self.n_features_in_ = pd.DataFrame(X).shape[1]
        if (label := self._loss.label) is not None:
            # The caller's own values, in the fit's order of classes.
            values = np.asarray(frame[label].dropna().unique()) if label in frame else np.array([], object)
            places = positions(convert_values(list(values), Column(label, Kind.LABEL)), self._loss.pooled.classes)
            found = dict(zip(places.tolist(), values, strict=True))
            self.classes_ = np.array([found.get(i, name) for i, name in enumerate(self._loss.pooled.classes)])
        return self

    @property
    def _loss(self) -> Loss:
        check_is_fitted(self, "fit_")
        return self.fit_._record.recipe.loss

    def predict(self, X: Any) -> Array:
        """The likeliest class, or the means of the targets; for a Gaussian, of the columns that are not `given`."""
        if self._loss.label is not None:
            return self.classes_[self.predict_proba(X).argmax(axis=1)]
        names = [f"{name}_mean" for name in _targets(self._loss) if name not in (self.given or ())]
        means = self.fit_.predict(self._frame(X), self.given)[names].to_numpy()
        return means[:, 0] if len(names) == 1 else means

    @available_if(lambda self: self.__sklearn_tags__().estimator_type == "classifier")
    def predict_proba(self, X: Any) -> Array:
        names = [f"p_{name}" for name in self._loss.pooled.classes]
        return self.fit_.predict(self._frame(X))[names].to_numpy()

    def score(self, X: Any, y: Any = None) -> float:
        metric = self._loss.metric
        return -self.fit_.score(self._frame(X, y))[metric]

    def __sklearn_tags__(self) -> Tags:
        tags, loss = super().__sklearn_tags__(), self._program().plan(self.params).loss
        if loss.label is not None:
            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        elif loss.kind != PRECISION:
            tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags


def _targets(loss: Loss) -> list[str]:
    return [loss.label] if loss.label else [name for name in loss.numeric if name not in loss.inputs]
