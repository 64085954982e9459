"""Cardiovascular disease by age and sex: `python -m models.cardio.run`."""

from pathlib import Path

import pandas as pd

from models.shared.comparison import against_common, held_out
from models.shared.sources import CARDIO
from models.shared.study import Study, run

PLAUSIBLE = {"height": (120, 220), "weight": (30, 200), "ap_hi": (70, 250), "ap_lo": (40, 160)}


def frame(folder: Path) -> pd.DataFrame:
    """A row a patient, with age in whole years, less the rows with a measurement that cannot be right."""
    patients = pd.read_csv(folder / CARDIO.name, sep=";").drop(columns="id")
    for column, limits in PLAUSIBLE.items():
        patients = patients[patients[column].between(*limits)]
    return patients.assign(age=(patients.age // 365.25).astype(int)).reset_index(drop=True)


def main(study: Study) -> None:
    """A logistic regression for cardiovascular disease, for each age and sex."""
    rows = study.keep("rows", frame(study.folder(CARDIO)))
    table = against_common(study.tuned("cardio", rows))
    study.table("results", table | {"common, with age and sex as features": held_out(study.tuned("additive", rows))})


if __name__ == "__main__":
    run(__file__, main)
