"""What every example's script does alike: options, data, fits, and where results go."""

import argparse
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import stratdsl
from models.shared.sources import Source, SourceError


@dataclass(frozen=True)
class Study:
    home: Path  # holds the .strat files
    out: Path
    data_dir: Path | None = None
    tune: bool = False
    threads: int | None = None

    def folder(self, *sources: Source) -> Path:
        """A folder with a checked copy of each file: the user's, or else the example's own downloads."""
        folder = self.data_dir or self.home / "data"
        for source in sources:
            (source.check if self.data_dir else source.download)(folder)
        return folder

    def solve(
        self,
        name: str,
        rows: pd.DataFrame | Path,
        params: Mapping[str, float] | None = None,
        graphs: Mapping[str, Any] | None = None,
    ) -> stratdsl.Fit:
        """At the file's values, or at `params`."""
        return _converged(name, self._model(name).solve(rows, params, graphs=graphs, threads=self.threads))

    def tuned(
        self, name: str, rows: pd.DataFrame | Path, folds: int | None = None, graphs: Mapping[str, Any] | None = None
    ) -> stratdsl.Fit:
        """At the tuned values in the file, or under --tune at those of a new search."""
        if not self.tune:
            return self.solve(name, rows, graphs=graphs)
        model = self._model(name)
        fit = model.tune(rows, folds=folds, graphs=graphs, threads=self.threads, progress=sys.stderr.isatty())
        values = ", ".join(f"{param} = {value:g}" for param, value in fit.params.items())
        print(f"{name}.strat: {values} after {len(fit.trials)} trials", file=sys.stderr)
        return _converged(name, fit)

    def _model(self, name: str) -> stratdsl.Model:
        return stratdsl.load(self.home / f"{name}.strat")

    def keep(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        """Writes prepared rows for the .strat files, so that the `stratdsl` command can run them too."""
        rows.to_csv(self.out / f"{name}.csv", index=False)
        return rows

    def table(self, name: str, rows: Mapping[str, Mapping[str, float]]) -> None:
        """Prints a row a model as Markdown, and writes it as CSV."""
        table = pd.DataFrame.from_dict(dict(rows), orient="index").rename_axis("model")
        table.to_csv(self.out / f"{name}.csv")
        lines = [["model", *table.columns], ["---", *["---:"] * table.shape[1]]]
        lines += [[model, *map(_cell, values)] for model, *values in table.itertuples()]
        print(*(f"| {' | '.join(line)} |" for line in lines), "", sep="\n")

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.out / f"{name}.png", dpi=80)


def _cell(value: float) -> str:
    return "" if pd.isna(value) else f"{value:,}" if isinstance(value, int) else f"{value:.3f}"


def _converged(name: str, fit: stratdsl.Fit) -> stratdsl.Fit:
    if fit.status != "optimal":
        sys.exit(f"error: {name}.strat stopped with the status {fit.status}, so there is no result to report")
    return fit


def run(script: str, body: Callable[[Study], None], argv: Sequence[str] | None = None, downloads: bool = True) -> None:
    """The command line of the script at that path. Exits with 2 if the data or the options are at fault."""
    home = Path(script).resolve().parent
    parser = argparse.ArgumentParser(prog=f"python -m models.{home.name}.run", description=body.__doc__)
    if downloads:
        parser.add_argument("--data-dir", type=Path, help="a folder with the published files (default: download them)")
    parser.add_argument("--out", type=Path, default=home / "out", help=f"default: models/{home.name}/out")
    parser.add_argument("--tune", action="store_true", help="search again, starting from the values in the files")
    parser.add_argument("--threads", type=int, help="cores to use (default: all)")
    study = Study(home, **vars(parser.parse_args(argv)))
    try:
        study.out.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"warning: {message}", file=sys.stderr)
            body(study)
    except (SourceError, stratdsl.StratError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
    print(f"results are in {study.out}", file=sys.stderr)
