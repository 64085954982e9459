"""`tune` on the reference files, from values that know nothing of the answer."""

import re

import pytest

import stratdsl


@pytest.mark.parametrize(("name", "target"), [("weather", 49.46), ("radar", 53.95)])
def test_tuning_reaches_the_target(shared, examples, name, target):
    untuned = re.sub(r"(?m)^(param \w+ =) \S+", r"\1 100", (examples / name / "tuned.strat").read_text())
    fit = stratdsl.parse(untuned).tune(shared / "data" / f"{name}.csv", threads=1)
    assert fit.status == "optimal"
    assert fit.scores["test"]["nll"] <= target


@pytest.mark.parametrize(("name", "target"), [("sectors", 9.111), ("weather", 48.8)])
def test_auto_reaches_the_target_in_few_trials(shared, examples, name, target):
    fit = stratdsl.load(examples / name / "auto.strat").solve(shared / "data" / f"{name}.csv", threads=1)
    assert fit.scores["test"]["nll"] <= target
    assert len(fit.trials) <= 12
