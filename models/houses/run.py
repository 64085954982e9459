"""House prices on a map grid: `python -m models.houses.run`."""

from pathlib import Path

import pandas as pd

from models.shared.comparison import against_common
from models.shared.sources import HOUSES
from models.shared.study import Study, run

FEATURES = ["bedrooms", "bathrooms", "sqft_living", "sqft_lot", "floors", "waterfront", "condition", "grade"]


def frame(folder: Path) -> pd.DataFrame:
    """A row a house, for its last sale, so that no house is both fitted and scored."""
    sales = pd.read_csv(folder / HOUSES.name).sort_values("date", kind="stable").drop_duplicates("id", keep="last")
    return sales[["price", "lat", "long", *FEATURES, "yr_built"]].reset_index(drop=True)


def main(study: Study) -> None:
    """A regression for house prices in King County, in each cell of a 50 x 50 grid."""
    fit = study.tuned("houses", study.keep("rows", frame(study.folder(HOUSES))))
    study.table("results", against_common(fit, "rmse"))


if __name__ == "__main__":
    run(__file__, main)
