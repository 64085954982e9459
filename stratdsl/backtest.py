"""The `Backtest` that users hold."""

from typing import Any

import pandas as pd

from stratdsl.fit.record import Record
from stratdsl.fit.words import summary
from stratdsl.result import Fit
from stratdsl.support.files import AnyPath, strict_json


class Backtest(dict[str, Any]):
    """What `backtest --json` prints, by key or as attributes. `fit` is the last of its fits."""

    def __init__(self, record: Record, rows: pd.DataFrame) -> None:
        super().__init__(record.backtest or {}, params=record.params, warnings=record.warnings)
        vars(self).update(self)
        self.fit, self._rows = Fit(record), rows

    def to_dict(self) -> dict[str, Any]:
        """Return the results as strict JSON data."""
        return strict_json(dict(self))

    def to_frame(self) -> pd.DataFrame:
        """Return a line for each row that was forecast, in order of time, with each model's loss."""
        return self._rows.copy()

    def report(self, path: AnyPath) -> None:
        """Write one HTML page, with forecast against realized volatility through time."""
        self.fit.report(path)

    def __repr__(self) -> str:
        return summary.backtest_text(self.fit._record)
