"""What each release offered keeps working. `make.py` recorded it from that release's source."""

import copy
import io
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import pandas as pd
import pytest
from sklearn.base import BaseEstimator

import stratdsl
from tests.released.cases import COMMANDS, FIRST, MODELS, RELEASES, SAVED, SECOND, answers, new_row_answers, rows
from tests.released.surface import surface
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::stratdsl.StratWarning")

HERE = Path(__file__).parent


def recorded(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


ANSWERS = {release: recorded(release, "answers") for release in RELEASES}


def kept(key, released, now):
    kind = key.split()[0]
    if now is None:
        return False
    if key.startswith("includes bases of stratdsl.sk"):  # an estimator's own bases vary with scikit-learn
        return {base.__name__ for base in BaseEstimator.__mro__} <= set(now)
    if kind == "includes":
        return set(released) <= set(now)
    if kind == "abstract":  # what a user is obliged to supply
        return set(now) <= set(released)
    if kind == "columns":
        return [name for name in now if name in released] == released
    if kind == "signature":
        positional = [[own for own in side if "KEYWORD_ONLY" not in own] for side in (released, now)]
        obliged = [own for own in now if own not in released and own.endswith(" required") and " VAR_" not in own]
        return set(released) <= set(now) and positional[1][: len(positional[0])] == positional[0] and not obliged
    return now == released


def test_the_released_surfaces_are_kept():
    now = surface(rows(), MODELS, COMMANDS)
    for release in RELEASES:
        released = recorded(release, "surface")
        assert {key: (was, now.get(key)) for key, was in released.items() if not kept(key, was, now.get(key))} == {}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_fit_answers_for_new_rows_as_it_did_and_after_it_is_saved_again(name, tmp_path):
    released = HERE / SECOND / f"{name}.npz"
    stratdsl.load_fit(released).save(tmp_path / "again.npz")
    for path in (released, tmp_path / "again.npz"):
        now = new_row_answers(name, stratdsl.load_fit(path))
        for key, values in recorded(SECOND, "new_rows")[name].items():
            assert now[key] == pytest.approx(values, rel=1e-8, abs=1e-11, nan_ok=True), key


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (["a P required", "b P 1", "c P 2"], True),
        (["a P required", "c P 2", "b P 1"], False),
        (["a P required", "b P 2"], False),
        (["a P required", "b P 1", "c KEYWORD_ONLY required"], False),
        (["a P required"], False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(now, expected):
    assert kept("signature f", ["a P required", "b P 1"], now) is expected


@pytest.fixture(scope="module")
def objects():
    return {release: pickle.loads((HERE / release / "objects.pickle").read_bytes()) for release in RELEASES}


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("stratdsl.") or module.split(".")[1] in ("sklearn", "skfolio", "backtest")
        return super().find_class(module, name)


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in RELEASES for name in ANSWERS[release]])
def test_a_released_pickle_answers_as_it_did_and_pickles_anew_by_public_names(objects, release, name):
    again = PublicOnly(io.BytesIO(pickle.dumps(objects[release][name]))).load()
    for thing in (objects[release][name], again, copy.deepcopy(again)):
        assert answers(thing, rows()) == pytest.approx(ANSWERS[release][name], rel=1e-9, abs=1e-12)


def test_a_pickled_model_keeps_its_folder(tmp_path, monkeypatch):
    rows().to_csv(tmp_path / "rows.csv")
    (tmp_path / "m.strat").write_text('data "rows.csv"\n' + MODELS["poisson"])
    model = stratdsl.load(tmp_path / "m.strat")
    again = pickle.loads(pickle.dumps(model))
    assert (again.text, again.params) == (model.text, model.params)
    pd.testing.assert_frame_equal(again.solve().to_frame(), model.solve().to_frame())


def test_a_truncated_pickle_does_no_harm():
    data = (HERE / FIRST / "objects.pickle").read_bytes()
    with pytest.raises((pickle.UnpicklingError, EOFError)):
        pickle.loads(data[:1500])
    assert answers(joblib.load(HERE / FIRST / "estimator.joblib"), rows()) == pytest.approx(ANSWERS[FIRST]["gaussian"])
    assert stratdsl.parse(MODELS["poisson"]).solve(rows()).status == "optimal"


FRESH = """
import json, pickle, runpy, sys, warnings
import joblib, numpy as np

warnings.simplefilter("ignore")
here, cases = sys.argv[1], runpy.run_path(sys.argv[1] + "/../cases.py")
expected = json.load(open(here + "/answers.json"))
objects = pickle.load(open(here + "/objects.pickle", "rb")) if sys.argv[2] == "pickle" else {}
for name, thing in (objects or {"gaussian": joblib.load(here + "/estimator.joblib")}).items():
    np.testing.assert_allclose(cases["answers"](thing, cases["rows"]()), expected[name], atol=1e-9)
print(sys.modules["stratdsl"].__file__)
"""


@pytest.mark.parametrize("library", ["pickle", "joblib"])
def test_a_fresh_process_loads_them(library):
    command = [sys.executable, "-P", "-c", FRESH, HERE / FIRST, library]
    ran = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True)
    assert (ran.stderr, ran.stdout.strip()) == ("", str(ROOT / "stratdsl" / "__init__.py"))
