"""The `Fit` that users hold."""

import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stratdsl.data.readers import Source, open_frame
from stratdsl.errors import StratError, require
from stratdsl.fit import storage
from stratdsl.fit.parameters import differences, network, stratum, tables
from stratdsl.fit.record import Record
from stratdsl.fit.rows import covariances, imputation, new_rows, risk, updating
from stratdsl.fit.words import summary
from stratdsl.numerics.arrays import Array
from stratdsl.report import exports
from stratdsl.support import unpickling
from stratdsl.support.files import AnyPath, protecting

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(unpickling.Released):
    """A model for each stratum, in the data's own units. `data` is a data frame, or a path or glob.

    If the model has `join` statements, `data` may be a list: the rows, and then a table for each join.
    """

    __module__ = "stratdsl"  # by which pickles name it

    def __init__(self, record: Record) -> None:
        self._record = record
        # The files that it was fitted on or applied to, and the one that it was loaded from.
        self._inputs, self._saved_in = set[Path](), set[Path]()
        self.status = record.status
        self.backend = record.backend
        self.iterations = record.iterations
        self.objective = record.objective
        self.lower_bound = record.lower_bound
        self.df = record.df
        self.size = record.size
        self.params = record.params
        self.scores = record.scores
        self.cross_check = record.cross_check
        self.trials = record.trials
        self.factors = record.factors
        self.warnings = record.warnings

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the saved file. A user's loss goes by name, so that its module is imported and registers it."""
        storage.write(self._record, stream := io.BytesIO())
        loss = type(self._record.recipe.loss)
        return self._unpickle, (stream.getvalue(), *([] if loss.__module__.startswith("stratdsl.") else [loss]))

    @classmethod
    def _unpickle(cls, archive: bytes, *terms: type) -> "Fit":
        """Pickles call this, so its name and arguments must stay."""
        return cls(storage.read(io.BytesIO(archive), "the pickled fit"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only pickles from the first release have a state."""
        vars(self).update(vars(self._unpickle(unpickling.fit_archive(state))))

    def _by_strata(self, values: Array) -> Array:
        return values.reshape(self._record.recipe.shape + values.shape[1:])

    @property
    def theta(self) -> Array:
        """Its shape is (*strata shape, *parameter shape)."""
        return self._by_strata(self._record.fitted["theta"])

    @property
    def mean(self) -> Array | None:
        """Its shape is (*strata shape, columns) under `mean = true` or `mean = auto`."""
        return self._by_strata(self._record.fitted["mean"]) if "mean" in self._record.fitted else None

    @property
    def rows(self) -> Array:
        """It counts each stratum's training rows, in the strata's shape."""
        return self._by_strata(self._record.rows)

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Return each factor's labels, in theta's order."""
        return {axis.name: axis.levels for axis in self._record.recipe.axes}

    def precision(self, /, index: Any = None, **values: Any) -> Array:
        """Return one stratum's precision, by a raw value for each factor or by position."""
        return tables.view(self._record, "precision", np.array([tables.find_stratum(self._record, index, values)]))[0]

    def covariance(self, /, index: Any = None, **values: Any) -> Array:
        """Return one stratum's covariance, by a raw value for each factor or by position."""
        record, place = self._record, tables.find_stratum(self._record, index, values)
        covariance = tables.view(record, "covariance", np.array([place]))[0]
        if record.fitted["singular"][place]:
            raise tables.singular_error(record.recipe, place, "finite covariance")
        return covariance

    def at(self, /, **levels: Any) -> stratum.Stratum:
        """Return one stratum by its levels, with `covariance`, `theta` and so on as labelled pandas objects."""
        return stratum.Stratum(self._record, stratum.by_levels(self._record, levels))

    def network(self, /, **levels: Any) -> Any:
        """Return one stratum's nonzero partial correlations, as a networkx graph on the columns."""
        return network.graph(self._record, stratum.by_levels(self._record, levels))

    def _open(self, data: Any) -> Source:
        with protecting(self._inputs):
            return new_rows.open_rows(self._record, data)

    def score(self, data: Any, *, against: "Fit | None" = None) -> dict[str, float]:
        """Score all the `rows`, by `nll` and `common_nll` (or the loss's own metric), `gain` and `gain_se`.

        The gain is over the common model, or over the fit `against`, on the rows that both can score.
        """
        if against is not None and not isinstance(against, Fit):
            raise StratError(f"`against` takes a fit, as `load_fit` gives, not {type(against).__name__}")
        other = None if against is None else against._record
        with protecting(self._inputs):
            return new_rows.scored(self._record, data, against=other).scores[summary.ALL]

    def predict(
        self,
        data: Any,
        given: str | Sequence[str] | None = None,
        *,
        level: float | None = None,
        keep: str | Sequence[str] = (),
    ) -> pd.DataFrame:
        """Predict each of the data's rows. For a Gaussian, the other columns are conditional on those `given`.

        A `level`, such as 0.9, adds `NAME_lower` and `NAME_upper`, between which a new observation falls that often.
        `keep` names columns to copy and factors whose levels to add, or is "all".
        """
        names = [given] if isinstance(given, str) else given
        kept = [keep] if isinstance(keep, str) else keep or ()
        frames = new_rows.predict(self._record, self._open(data), names, level, kept)
        return _joined(frames, self._indexed(data), kept)

    def covariances(self, data: Any, horizon: int = 1) -> Array:
        """Return each row's (n, n) covariance, or NaN where it has none. After `track`, it is from earlier rows alone.

        Rows that follow the fitted ones in time continue from them, and one with empty cells gets its forecast too.
        With a `horizon`, it is the covariance of the sum of that many rows, which start at each row.
        """
        return covariances.array(self._record, self._open(data), horizon)

    def update(self, data: Any) -> "Fit":
        """Return a new fit, with its history and tracker moved on by the rows that it has not seen."""
        fit = Fit(updating.update(self._record, self._open(data))[0])
        fit._inputs, fit._saved_in = set(self._inputs), self._saved_in
        return fit

    def risk(self, weights: Any, data: Any = None, level: float = 0.99, horizon: int = 1) -> dict[str, Any]:
        """Give a portfolio's `volatility`, `value_at_risk`, `expected_shortfall` and `contributions` to the volatility.

        They are for the `horizon` rows after the last. `weights` maps names to numbers, and `data` gives the first
        row's conditions where its date alone does not.
        """
        with protecting(self._inputs):
            return risk.risk(self._record, weights, data, level, horizon)

    def sample(self, data: Any, seed: int | None = None) -> pd.DataFrame:
        """Return the data with its modelled columns drawn from each row's own stratum."""
        return _joined(new_rows.sample(self._record, self._open(data), seed), self._indexed(data))

    def _indexed(self, data: Any) -> Any:
        """Return the table whose index the output takes. A long one has other rows than the output."""
        assembly = self._record.assembly
        data = assembly.split(data)[0]
        if assembly.reshape and isinstance(data, pd.DataFrame):
            return data if assembly.reshape.is_done(open_frame(data)) else None
        return data

    def impute(self, data: Any) -> pd.DataFrame:
        """Fill each empty modelled cell with its conditional mean, and add `NAME_std`, which is 0 in the others."""
        return _joined(imputation.impute(self._record, self._open(data)), self._indexed(data))

    def to_frame(self, what: str | None = None, level: float | None = None) -> pd.DataFrame:
        """Return a labelled row for each entry of each stratum: of the covariance for a Gaussian, and else of theta.

        A `level`, such as 0.9, adds `lower` and `upper`. It needs a fit made with `intervals=True`.
        """
        return pd.concat(exports.table(self._record, what, level), ignore_index=True)

    def compare(self, a: Any, b: Any, what: str | None = None, level: float = 0.9) -> pd.DataFrame:
        """Tabulate `what` in the stratum `a` less that in `b`, with its interval and whether that leaves out zero.

        A stratum is a dict of each factor's value, text such as "season=1,hour=6", or a position.
        """
        return differences.compare(self._record, a, b, what, level)

    def to_dict(self) -> dict[str, Any]:
        """Return what `solve --json` prints."""
        return summary.as_json(self._record)

    def save(self, path: AnyPath) -> None:
        """An earlier file at the path is replaced only once the new one is complete, and never if it was an input."""
        with protecting(self._inputs):
            storage.save(self._record, path)

    def plot(
        self, what: str | None = None, entry: str | Sequence[str] | None = None, *, at: Mapping[str, Any] | None = None
    ) -> "Figure":
        """Draw a matplotlib figure of a quantity over the strata, or of "calibration", "convergence" or "tuning".

        The quantities are "rows"; "volatility", "mean", "correlation" and "partial_correlation" for a Gaussian; and
        else "theta", with "probability" for a categorical. `entry` is a label, or a pair for a matrix. `at` holds
        factors at raw values; with every factor held, the figure shows all of that stratum's entries.
        """
        require("matplotlib", "plot", "Plotting")
        from stratdsl.report import figures

        return figures.plot(self._record, what, entry, at)

    def report(self, path: AnyPath) -> None:
        """Write one HTML page about the fit, which works offline."""
        from stratdsl.report import report

        with protecting(self._inputs | self._saved_in):
            report.write(self._record, path)

    def _repr_html_(self) -> str:
        from stratdsl.report import markup

        return markup.notebook(self._record)

    def __repr__(self) -> str:
        return summary.as_text(self._record)


def _joined(frames: Iterable[pd.DataFrame], data: Any, kept: Sequence[str] = ()) -> pd.DataFrame:
    joined = pd.concat(frames, ignore_index=True)
    if isinstance(data, pd.DataFrame) and len(data) == len(joined):
        levels = [str(name) for name in data.index.names if name is not None and name not in (*data.columns, *kept)]
        return joined.drop(columns=levels, errors="ignore").set_axis(data.index)
    return joined


def load_fit(path: AnyPath) -> Fit:
    with protecting(files := set[Path]()):
        fit = Fit(storage.load(path))
    fit._saved_in = {Path(path).absolute()}
    fit._inputs = files - fit._saved_in
    return fit
