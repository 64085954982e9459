"""Cardiovascular disease by age and sex: `python -m models.cardio.run`."""

from models.shared.comparison import against_common, held_out
from models.shared.sources import CARDIO
from models.shared.study import Study, run


def main(study: Study) -> None:
    """A logistic regression for cardiovascular disease, for each age and sex."""
    rows = study.folder(CARDIO) / CARDIO.name
    table = against_common(study.tuned("cardio", rows))
    study.table("results", table | {"common, with age and sex as features": held_out(study.tuned("additive", rows))})


if __name__ == "__main__":
    run(__file__, main)
