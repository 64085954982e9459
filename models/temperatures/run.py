"""Temperatures by week and hour: `python -m models.temperatures.run`."""

from models.shared.comparison import held_out
from models.shared.sources import TEMPERATURES
from models.shared.study import Study, run

MODELS = {"stratified": "temperatures", "stratified, rank 90": "rank90", "common, tuned": "common"}


def main(study: Study) -> None:
    """A distribution over whole degrees for each week and hour, in full and at rank 90."""
    rows, table = study.folder(TEMPERATURES) / TEMPERATURES.name, {}
    for label, name in MODELS.items():
        fit, path = study.tuned(name, rows), study.out / f"{name}.npz"
        fit.save(path)
        table[label] = held_out(fit) | {"saved fit (kB)": path.stat().st_size // 1000}
    study.table("results", table)


if __name__ == "__main__":
    run(__file__, main)
