"""Temperatures by week and hour: `python -m models.temperatures.run`."""

from pathlib import Path

import numpy as np
import pandas as pd

from models.shared.comparison import held_out
from models.shared.sources import TEMPERATURES
from models.shared.study import Study, run

MODELS = {"stratified": "temperatures", "stratified, rank 90": "rank90", "common, tuned": "common"}


def frame(folder: Path) -> pd.DataFrame:
    """A row an hour. 2013 is `train`; the even weeks of 2014 are `validate` and the odd ones `test`."""
    hours = pd.read_csv(folder / TEMPERATURES.name)
    train = hours.year == 2013
    # The levels are those of the training rows, so the lowest stands for anything colder too.
    temp = hours.temp.clip(lower=hours.temp[train].min())
    return hours.assign(temp=temp, fold=np.select([train, hours.week % 2 == 0], ["train", "validate"], "test"))


def main(study: Study) -> None:
    """A distribution over whole degrees for each week and hour, in full and at rank 90."""
    rows, table = study.keep("rows", frame(study.folder(TEMPERATURES))), {}
    for label, name in MODELS.items():
        fit, path = study.tuned(name, rows), study.out / f"{name}.npz"
        fit.save(path)
        table[label] = held_out(fit) | {"saved fit (kB)": path.stat().st_size // 1000}
    study.table("results", table)


if __name__ == "__main__":
    run(__file__, main)
