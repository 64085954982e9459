"""The other losses on real data: the tuned models under models/, on the files in ../shared."""

from functools import partial

import stratdsl
from models.houses import run as houses
from models.senate import run as senate
from models.shared.sources import CARDIO, TEMPERATURES
from tests.benchmarks.measure import ROOT, SHARED, best_solve


def rows():
    raw = SHARED / "data" / "raw"
    for name, data, graphs in [
        ("houses/houses", houses.frame(raw), None),
        ("cardio/cardio", raw / CARDIO.name, None),
        ("senate/senate", senate.frame(raw), senate.graphs(raw)),
        ("temperatures/temperatures", raw / TEMPERATURES.name, None),
        ("temperatures/rank90", raw / TEMPERATURES.name, None),
    ]:
        model = stratdsl.load(ROOT / "models" / f"{name}.strat")
        seconds, fit = best_solve(partial(model.solve, data, graphs=graphs), 2)
        yield f"`{name}.strat`", f"{seconds:.2f} s, {fit.iterations} iterations, {fit.rows.size:,} strata"
