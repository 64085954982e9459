"""Writes the files beside this one. They record the first release, so run it only against that release's source:

PYTHONPATH=<a checkout of 0c5dfe9> python -P tests/released/make.py
"""

import json
import pickle
import runpy
import warnings
from pathlib import Path

import joblib

import stratdsl
from stratdsl.sklearn import StratifiedModel

HERE = Path(__file__).parent

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = runpy.run_path(str(HERE / "cases.py"))
    rows, models, answers = cases["rows"](), cases["MODELS"], cases["answers"]
    objects = {name: StratifiedModel(text, threads=1).fit(rows) for name, text in models.items()}
    objects["unfitted"] = StratifiedModel(models["poisson"], params={"w": 3.0})
    objects["fit"] = stratdsl.parse("split random(0.7, 0.3)\n" + models["poisson"]).tune(rows, trials=2)
    objects["model"] = stratdsl.parse(models["poisson"])
    objects["model"]._program.document.__dict__["folder"] = Path("models")
    # The answers come first, so that the pickles also hold what using an object leaves cached in it.
    expected = {name: answers(own, rows) for name, own in objects.items()}
    (HERE / "answers.json").write_text(json.dumps(expected) + "\n")
    (HERE / "objects.pickle").write_bytes(pickle.dumps(objects))
    joblib.dump(objects["gaussian"], HERE / "estimator.joblib")
    surface = runpy.run_path(str(HERE / "surface.py"))["surface"](rows, models)
    (HERE / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")
