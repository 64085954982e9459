"""Writes a release's folder beside this file. Run it only against that release's source:

PYTHONPATH=<a checkout of 1e45413> python -P tests/released/make.py 1e45413
"""

import json
import pickle
import runpy
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import joblib

import stratdsl
from stratdsl.sklearn import StratifiedModel

HERE = Path(__file__).parent


def first_objects(cases):
    rows, models = cases.rows(), cases.MODELS
    objects = {name: StratifiedModel(text, threads=1).fit(rows) for name, text in models.items()}
    objects["unfitted"] = StratifiedModel(models["poisson"], params={"w": 3.0})
    objects["fit"] = stratdsl.parse("split random(0.7, 0.3)\n" + models["poisson"]).tune(rows, trials=2)
    objects["model"] = stratdsl.parse(models["poisson"])
    objects["model"]._program.document.__dict__["folder"] = Path("models")
    return objects


def second_objects(cases):
    from stratdsl.skfolio import StratifiedCovariance

    rows, first = cases.rows(), first_objects(cases)
    objects = {name: first[name] for name in ("gaussian", "logistic", "unfitted", "fit", "model")}
    objects["skfolio"] = StratifiedCovariance(threads=1).fit(rows[["a", "b"]][cases.FITTED])
    objects["backtest"] = stratdsl.parse(cases.COMMANDS["tracked"][0]).backtest(rows, refit=24)
    return objects


def save_fits(cases, folder):
    answers = {}
    for name, text in cases.SAVED.items():
        fit = stratdsl.parse(text).solve(cases.series(name, cases.FITTED), intervals=name == "intervals")
        fit.save(folder / f"{name}.npz")
        answers[name] = cases.new_row_answers(name, stratdsl.load_fit(folder / f"{name}.npz"))
    (folder / "new_rows.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases, folder = SimpleNamespace(**runpy.run_path(str(HERE / "cases.py"))), HERE / sys.argv[1]
    is_first = folder.name == cases.FIRST
    folder.mkdir(exist_ok=True)
    objects = first_objects(cases) if is_first else second_objects(cases)
    # The answers come first, so that the pickles also hold what using an object leaves cached in it.
    expected = {name: cases.answers(thing, cases.rows()) for name, thing in objects.items()}
    (folder / "answers.json").write_text(json.dumps(expected) + "\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    if is_first:
        joblib.dump(objects["gaussian"], folder / "estimator.joblib")
    else:
        save_fits(cases, folder)
    surface = runpy.run_path(str(HERE / "surface.py"))["surface"]
    recorded = surface(cases.rows(), cases.MODELS, {} if is_first else cases.COMMANDS)
    (folder / "surface.json").write_text(json.dumps(recorded, indent=1) + "\n")
