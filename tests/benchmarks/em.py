"""Missing cells and the t: their cost in plain solves on the sector data, and their scores."""

import numpy as np
import pandas as pd

import stratdsl
from tests.benchmarks.measure import SHARED, best_solve, timed

PLAIN, KEEP, STUDENT = "gaussian(XLB .. XLU)", 'gaussian(XLB .. XLU, missing = "keep")', "student(XLB .. XLU)"
WHITENED = """
split column(fold)
strata vix = integers(vix_bin, 0, 49)
strata volume = integers(volume_bin, 0, 49)
graph path(vix, weight = 100) * path(volume, weight = 15)
prepare whiten(XLB .. XLU)
loss gaussian(XLB .. XLU)
"""


def rows():
    whole = pd.read_csv(SHARED / "data" / "sectors.csv")
    cells = whole.loc[:, "XLB":"XLU"]
    emptied = (np.random.default_rng(0).random(cells.shape) < 0.2) & (whole.fold == "train").to_numpy()[:, None]
    holed = whole.assign(**cells.mask(emptied))
    for name, text in {
        "paper's weights": (SHARED / "models" / "sectors.strat").read_text(),
        "whitened": WHITENED,
    }.items():
        unit, plain = best_solve(lambda text=text: stratdsl.parse(text).solve(whole))
        dropped = timed(lambda text=text: stratdsl.parse(text).solve(holed))[1]
        yield f"sectors, {name}: test `nll` with all cells", f"{plain.scores['test']['nll']:.3f}"
        yield f'sectors, {name}: a fifth emptied, `"drop"`', f"{dropped.scores['test']['nll']:.3f}"
        for case, loss, data in (('a fifth emptied, `"keep"`', KEEP, holed), ("`student`", STUDENT, whole)):
            model = stratdsl.parse(text.replace(PLAIN, loss))
            fits = [timed(lambda model=model, data=data: model.solve(data))[1] for _ in range(2)]
            assert all(fit.status == "stationary" for fit in fits)
            cost = min(fit.to_dict()["seconds"]["solve"] for fit in fits) / unit
            yield f"sectors, {name}: {case}", f"{fits[0].scores['test']['nll']:.3f}, in {cost:.1f} plain solves"
    for name in ("stocks25", "factors5", "funds18"):
        data = pd.read_csv(SHARED / "data" / f"{name}.csv")
        time, columns = data.columns[0], f"`{data.columns[1]}` .. `{data.columns[-1]}`"
        text = f"split chronological(`{time}`, 0.6, 0.2, 0.2)\nprepare track({columns})\nloss student({columns})"
        fit = timed(lambda text=text, data=data: stratdsl.parse(text).solve(data))[1]
        yield f"`{name}.csv`, `track` with `student`: test `nll`", f"{fit.scores['test']['nll']:.3f}, df {fit.df:.1f}"
