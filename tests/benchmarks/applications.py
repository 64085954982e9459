"""The other losses on real data: the tuned models under models/, on the files in ../shared."""

import importlib

import stratdsl
from tests.benchmarks.measure import ROOT, SHARED, best_solve

MODELS = ["houses/houses", "cardio/cardio", "senate/senate", "temperatures/temperatures", "temperatures/rank90"]


def rows():
    raw = SHARED / "data" / "raw"
    for name in MODELS:
        script = importlib.import_module(f"models.{name.partition('/')[0]}.run")
        model, data = stratdsl.load(ROOT / "models" / f"{name}.strat"), script.frame(raw)
        graphs = script.graphs(raw) if hasattr(script, "graphs") else None
        seconds, fit = best_solve(lambda model=model, data=data, graphs=graphs: model.solve(data, graphs=graphs), 2)
        yield f"`{name}.strat`", f"{seconds:.2f} s, {fit.iterations} iterations, {fit.rows.size:,} strata"
