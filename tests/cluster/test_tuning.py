"""A search on a cluster. The first test reads files, and the others a frame, which is one block to scan."""

import re

import pytest

import stratdsl
from tests.cluster.support import TUNED, assert_same_optimum

tuning = pytest.importorskip("stratdsl.workflows.tuning.cluster", exc_type=ImportError)
pytestmark = pytest.mark.filterwarnings("ignore:the best:stratdsl.StratWarning")


def scores(fit):
    return [trial["score"] for trial in fit.trials]


@pytest.mark.parametrize("folds", [None, 3])
def test_trials_score_as_they_do_here_and_repeat_exactly(client, files, folds):
    model = stratdsl.parse(TUNED)
    fit, again = (model.tune(files, folds=folds, trials=3, scheduler=client) for _ in range(2))
    here = model.tune(files, folds=folds, trials=3)
    assert scores(fit) == scores(again) == pytest.approx(scores(here), rel=1e-3)
    if folds:  # which a plain solve does not have
        assert fit.scores.pop("cross_validation") == pytest.approx(here.scores["cross_validation"], rel=5e-3)
    assert_same_optimum(fit, model.solve(files, fit.params))


def test_auto_follows_the_same_gradient_as_here(client, frame):
    model = stratdsl.parse(re.sub(r"(?m)^(\s*param \w+ =).*", r"\1 auto", TUNED))
    fit, here = model.tune(frame, trials=3, scheduler=client), model.tune(frame, trials=3)
    assert fit.params == pytest.approx(here.params, rel=0.05)
    assert fit.factors.keys() == here.factors.keys() != set()


def test_means_of_their_own_are_as_they_are_here(client, frame):
    model = stratdsl.parse(TUNED.replace("[x, y, z]", "[x, y, n], mean = auto"))
    fit, here = (model.tune(frame, trials=2, intervals=True, scheduler=scheduler) for scheduler in (client, None))
    assert_same_optimum(fit, here)
    assert fit.mean == pytest.approx(here.mean, abs=1e-3)
    assert fit.to_frame("mean", level=0.9).upper.tolist() == pytest.approx(
        here.to_frame("mean", level=0.9).upper, abs=0.1
    )


def test_trials_too_large_for_a_worker_are_solved_by_all(client, frame, monkeypatch):
    monkeypatch.setattr("stratdsl.runtime.cluster.workers.Workers.memory_each", lambda workers: 1e4)
    monkeypatch.setattr(tuning, "assign", lambda *arguments: pytest.fail("each trial went to one worker"))
    model = stratdsl.parse(TUNED)
    fit = model.tune(frame, trials=3, scheduler=client)
    assert scores(fit) == pytest.approx(scores(model.tune(frame, trials=3)), rel=1e-3)


@pytest.mark.parametrize(
    ("folds", "workers", "places"),
    [(None, 2, [0, 1, 0]), (3, 2, [0, 1, 0] * 3), (2, 5, [0, 1, 2, 3, 0, 1]), (2, 1, [0] * 6)],
)
def test_a_fold_keeps_to_its_workers(folds, workers, places):
    jobs = [({}, folds and (fold, folds)) for _ in range(3) for fold in range(folds or 1)]
    assert tuning.assign(jobs, workers) == places
