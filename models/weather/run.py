"""The weather study: `python -m models.weather.run`."""

import numpy as np

from models.shared.comparison import COMMON, OURS, PAPER, contenders, losses, smoothers
from models.shared.kernel import KernelSmoother
from models.shared.sources import MONTREAL
from models.shared.study import Study, run
from models.weather import figures
from models.weather.rows import HOURS, frame

KNOWN, LATER = HOURS[:12], HOURS[12:]
FOUND = {"w_day": 37790, "s_day": 50.26}  # by auto.strat
KERNEL_SETTINGS = (14.2, 74.5)


def main(study: Study) -> None:
    """Covariances of a day's temperatures by season, and a forecast of its second half from its first."""
    rows = study.keep("rows", frame(study.folder(MONTREAL)))
    models = contenders(study, rows, HOURS, {"gamma": 359, "sparsity": 0.1})
    test, means = rows[rows.fold == "test"], [f"{hour}_mean" for hour in LATER]
    predictions = {name: model.predict(test, given=KNOWN)[means] for name, model in models.items()}

    # A singular stratum gives no forecast, so all models are also compared on the days that every one can forecast.
    errors = {name: own.to_numpy() - test[LATER].to_numpy() for name, own in predictions.items()}
    regular = np.isfinite(list(errors.values())).all(axis=(0, 2))
    table = {
        name: losses(model, rows)
        | {
            "forecast RMSE": _rmse(errors[name]),
            "test nll, regular days": model.score(test[regular])["nll"],
            "forecast RMSE, regular days": _rmse(errors[name][regular]),
        }
        for name, model in models.items()
    }
    dated = rows.assign(day=rows.date.dt.dayofyear)
    others = smoothers(study, dated, FOUND, KernelSmoother(dated, HOURS, {"day": 366}, KERNEL_SETTINGS))
    study.table("results", table | {name: losses(model, dated) for name, model in others.items()})
    print(f"{regular.sum()} of the {len(test)} test days are regular: in a stratum that is singular in no model.")

    study.figure("correlations", figures.correlations({name: models[name] for name in (PAPER, OURS)}))
    days = test[regular & test.date.dt.month.isin([1, 7])]
    shown = {name: predictions[name] for name in (PAPER, OURS, COMMON)}
    study.figure("forecasts", figures.forecasts(days.groupby(days.date.dt.month).head(1), shown))


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


if __name__ == "__main__":
    run(__file__, main)
