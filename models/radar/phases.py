"""The scene in complex samples, with a target whose phase is unknown."""

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score, roc_curve

import stratdsl
from models.radar import scene
from models.shared.study import Study

CHANNELS = [f"z{i:02}" for i in range(15)]
DRAWS = 100  # at each orientation
FALSE_ALARMS = 0.01


def as_complex(vectors: np.ndarray) -> np.ndarray:
    """(..., 30) real and then imaginary parts, to (..., 15)."""
    return vectors[..., :15] + 1j * vectors[..., 15:]


def complex_precision(theta: np.ndarray) -> np.ndarray:
    """(..., 15, 15) from the (..., 30, 30) precision of the parts, which must be that of a circular vector."""
    return (theta[..., :15, :15] + 1j * theta[..., 15:, :15]) / 2


def matched_filter(theta: np.ndarray, targets: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """|s* theta y|² / (s* theta s), for complex targets s of (*strata, n) and returns y of (*strata, draws, n).

    It is the log likelihood ratio at the best complex amplitude. Without a target, and with the true theta, it is
    exponential with mean one.
    """
    filters = (theta @ targets[..., None]).conj()
    return (np.abs(returns @ filters) ** 2 / (targets[..., None, :] @ filters).real)[..., 0]


def matched_filter_of_parts(theta: np.ndarray, targets: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """The same from a real theta of (*strata, 2n, 2n): y' theta S inv(S' theta S) S' theta y / 2, S = [s, i s]."""
    span = np.stack([np.concatenate([own.real, own.imag], axis=-1) for own in (targets, 1j * targets)], axis=-1)
    outputs = np.concatenate([returns.real, returns.imag], axis=-1) @ (theta @ span)
    return (outputs @ np.linalg.inv(span.mT @ theta @ span) * outputs).sum(axis=-1) / 2


def compare(
    study: Study, truth: np.ndarray, rows: pd.DataFrame, real: stratdsl.Fit, random: np.random.Generator
) -> dict[str, dict[str, float]]:
    """The complex fits beside the `real` one, on the same rows. Their densities are of the same 30 numbers."""
    samples = pd.DataFrame(as_complex(rows[scene.COLUMNS].to_numpy()), columns=CHANNELS)
    samples = study.keep("samples", samples.join(rows.drop(columns=scene.COLUMNS)))
    fit = study.tuned("complex", samples)
    common = stratdsl.parse("split column(fold)\nloss gaussian(z00 .. z14)").solve(samples, threads=study.threads)
    true = complex_precision(np.linalg.inv(truth))

    targets, present = as_complex(scene.targets()), random.random((*scene.SHAPE, DRAWS)) < 0.5
    amplitudes = present * np.exp(2j * np.pi * random.random(present.shape))
    returns = as_complex(scene.interference(truth, DRAWS, random)) + amplitudes[..., None] * targets[..., None, :]

    def row(nll: float, statistic: np.ndarray) -> dict[str, float]:
        alarms, detections, _ = roc_curve(present.ravel(), statistic.ravel())
        return {
            "test nll": nll,
            "area under ROC": float(roc_auc_score(present.ravel(), statistic.ravel())),
            "detected at 1% false alarms": float(np.interp(FALSE_ALARMS, alarms, detections)),
            "% false alarms at the nominal threshold": 100
            * float(np.mean(statistic[~present] > -np.log(FALSE_ALARMS))),
        }

    return {
        "complex, stratified": row(fit.scores["test"]["nll"], matched_filter(fit.theta, targets, returns)),
        "real, stratified": row(real.scores["test"]["nll"], matched_filter_of_parts(real.theta, targets, returns)),
        "complex, common": row(common.scores["test"]["nll"], matched_filter(common.theta, targets, returns)),
        "true covariances": row(_nll(true, samples[samples.fold == "test"]), matched_filter(true, targets, returns)),
    }


def _nll(theta: np.ndarray, samples: pd.DataFrame) -> float:
    own, y = theta[samples.range_bin, samples.azimuth_bin, samples.doppler_bin], samples[CHANNELS].to_numpy()
    return float(np.mean(np.einsum("ri,rij,rj->r", y.conj(), own, y).real - np.linalg.slogdet(own / np.pi)[1]))
