"""The `Model` that users hold."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stratdsl.compiler.program import Program
from stratdsl.errors import StratError, warn
from stratdsl.fit.record import Record
from stratdsl.language.diagnostics import Document
from stratdsl.numerics.arrays import Array, Expression
from stratdsl.result import Fit
from stratdsl.support import unpickling
from stratdsl.support.files import protecting
from stratdsl.workflows import solve
from stratdsl.workflows.request import Request

if TYPE_CHECKING:
    from stratdsl.backtest import Backtest


class Model(unpickling.Released):
    """Checked model text.

    In each method, `data` is a data frame, path or glob that replaces the model's own; `params` sets params by name;
    and `graphs` maps a factor's name to a networkx graph on its levels. If the model has `join` statements, `data` may
    be a list: the rows, and then a table for each join, with None for any that stays the model's own.
    """

    __module__ = "stratdsl"  # by which pickles name it

    def __init__(self, program: Program) -> None:
        self._program = program
        self.text = program.document.text
        self.params = program.validate().given_params

    def __reduce__(self) -> tuple[Any, ...]:
        source = self._program.document
        return self._unpickle, (source.text, source.name, str(source.folder), source.encoding, self.params)

    @classmethod
    def _unpickle(cls, text: str, name: str, folder: str, encoding: str, params: dict[str, float]) -> "Model":
        """Pickles call this, so its name and arguments must stay. A user's terms need not be registered yet."""
        model = object.__new__(cls)
        model._program = Program.of(Document(text, name, Path(folder), encoding))
        model.text, model.params = text, params
        return model

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only pickles from the first release have a state."""
        vars(self).update(vars(self._unpickle(*unpickling.model_source(state))))

    def _fit(self, workflow: Callable[..., Record], request: Request, *options: Any) -> Fit:
        """Run a workflow. Its fit knows the files that were read, so that no output replaces one."""
        with protecting(inputs := self._own_file()):
            fit = Fit(workflow(self._program, request, *options))
        fit._inputs = inputs
        warn(fit.warnings)
        return fit

    def _own_file(self) -> set[Path]:
        document = self._program.document
        return {document.folder / os.path.basename(document.name)}

    def solve(
        self,
        data: Any = None,
        params: Mapping[str, float] | None = None,
        *,
        graphs: Mapping[str, Any] | None = None,
        backend: str | None = None,
        tol: float | None = None,
        max_iterations: int | None = None,
        cross_check: bool = False,
        threads: int | None = None,
        scheduler: Any = None,
        progress: bool = False,
        intervals: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Fit:
        """Look at the fit's `status`: a solve that does not converge warns, and returns its best point.

        Any `auto` params are chosen first. With `intervals`, the fit has what `level` and `compare` need.
        `scheduler` is a Dask scheduler's address, "local", or a `distributed.Client`.
        `checkpoint` is a file in which the solve saves its progress, and from which it resumes if the file exists.
        """
        request = Request(
            data, params or {}, graphs, backend, tol, max_iterations, cross_check, threads, scheduler, progress
        )
        return self._fit(solve.solve, replace(request, intervals=intervals, checkpoint=checkpoint))

    def tune(
        self,
        data: Any = None,
        params: Mapping[str, float] | None = None,
        *,
        folds: int | None = None,
        trials: int | None = None,
        refit: bool = False,
        graphs: Mapping[str, Any] | None = None,
        threads: int | None = None,
        scheduler: Any = None,
        progress: bool = False,
        intervals: bool = False,
    ) -> Fit:
        """Fit at the best validation score, over the params with `auto` or a range that are not in `params`.

        With `refit`, the final fit uses the `validate` rows too.
        """
        from stratdsl.workflows import tune

        request = Request(data, params or {}, graphs, threads=threads, scheduler=scheduler, progress=progress)
        return self._fit(tune.tune, replace(request, intervals=intervals), folds, trials, refit)

    def backtest(
        self,
        data: Any = None,
        params: Mapping[str, float] | None = None,
        *,
        refit: int | None = None,
        weights: Any = None,
        rebalance: int = 1,
        graphs: Mapping[str, Any] | None = None,
        threads: int | None = None,
        scheduler: Any = None,
        progress: bool = False,
    ) -> "Backtest":
        """Walk forward over the held-out rows, and fit again on all earlier ones every `refit` rows, or ten times.

        `weights` maps names to numbers, as a portfolio to judge. That of least variance is held for `rebalance` rows.
        """
        from stratdsl.backtest import Backtest
        from stratdsl.workflows import backtest

        request = Request(data, params or {}, graphs, threads=threads, scheduler=scheduler, progress=progress)
        with protecting(inputs := self._own_file()):
            result = Backtest(*backtest.backtest(self._program, request, refit, weights, rebalance))
        result.fit._inputs = inputs
        warn(result["warnings"])
        return result

    def to_cvxpy(
        self,
        data: Any = None,
        params: Mapping[str, float] | None = None,
        *,
        graphs: Mapping[str, Any] | None = None,
        constraints: Callable[[Array], Iterable[Expression]] | None = None,
    ) -> Any:
        """Return a `cvxpy.Problem`, whose attribute `theta` holds each stratum's expression, in prepared coordinates.

        `theta` is an array in the strata's shape, or of length one without strata. `constraints` is called with it.
        """
        from stratdsl.workflows import check

        return check.to_cvxpy(self._program, Request(data, params or {}, graphs), constraints)

    def __repr__(self) -> str:
        return self.text


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model from a `.strat` file."""
    return Model(Program.read(path))


def parse(text: str) -> Model:
    """Read a model from model text. Its relative paths start from the current folder."""
    if not isinstance(text, str):
        raise StratError(f"`parse` takes model text, not {type(text).__name__}; `load` takes a path")
    return Model(Program.of(Document(text, folder=Path.cwd())))
