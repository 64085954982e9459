"""`tune`: read the rows, search for the params with the best validation score, and fit with those."""

from stratdsl.compiler.program import Program
from stratdsl.errors import StratError
from stratdsl.fit.record import Record
from stratdsl.workflows.means.stages import smooth_means
from stratdsl.workflows.request import Request, read
from stratdsl.workflows.solve import fit_choice
from stratdsl.workflows.tuning.tuner import choose, free_spans


def tune(program: Program, request: Request, folds: int | None, trials: int | None, refit: bool = False) -> Record:
    """The request's params are held fixed. With `refit`, the final fit uses the `validate` rows too."""
    plan = program.validate(request.data, request.params)
    if not plan.auto and not plan.loss.smooths_means and not free_spans(plan, request.params):
        raise StratError(
            "there is nothing to tune; write `auto` in place of a weight, or give a param a range, as in "
            "`param w = 10 in 0.1 .. 1000`"
        )
    with read(program, request) as (compiler, plan):
        smooth_means(compiler, plan, request, folds)
        choice = choose(program, compiler, request, folds, trials, ranges=True)
        return fit_choice(program, compiler, choice, request, refit)
