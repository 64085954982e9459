"""Synthetic interference and targets, by the recipe of Tuck and Boyd, section 3.2."""

import numpy as np
import pandas as pd

from models.shared.comparison import random_folds

COLUMNS = [f"y{i:02}" for i in range(30)]
SHAPE = (10, 10, 10)
PULSE_RATE = 1984  # Hz


def _centres(lo: float, hi: float) -> np.ndarray:
    return lo + (hi - lo) * (np.arange(10) + 0.5) / 10


# In metres, radians and hertz, each of shape SHAPE.
RANGE, AZIMUTH, DOPPLER = np.meshgrid(
    _centres(35e3, 50e3), np.radians(_centres(87, 267)), _centres(-992, 992), indexing="ij"
)


def true_covariances(random: np.random.Generator) -> np.ndarray:
    """(*SHAPE, 30, 30): the real form of a mixture of three complex Wishart matrices, each with mean I."""
    roots = random.standard_normal((3, 15, 15)) + 1j * random.standard_normal((3, 15, 15))
    parts = roots @ roots.conj().mT / 30
    # cos + sin is negative at most of these azimuths, which would make the mixture indefinite.
    shares = np.stack([(4e4 / RANGE) ** 2, np.abs(np.cos(AZIMUTH) + np.sin(AZIMUTH)), 1 + DOPPLER / 1000], axis=-1)
    mixed = np.tensordot(shares, parts, axes=1)
    return np.block([[mixed.real, -mixed.imag], [mixed.imag, mixed.real]])


def interference(covariances: np.ndarray, draws: int, random: np.random.Generator) -> np.ndarray:
    """(..., n, n) to (..., draws, n)."""
    noise = random.standard_normal((*covariances.shape[:-2], draws, covariances.shape[-1]))
    return noise @ np.linalg.cholesky(covariances).mT


def measurements(covariances: np.ndarray, random: np.random.Generator, count: int = 2900) -> pd.DataFrame:
    """Rows to fit, spread as unevenly as the paper's: about 625 orientations get no training row."""
    chances = random.dirichlet(np.full(RANGE.size, 0.21))
    bins = np.unravel_index(random.choice(RANGE.size, count, p=chances), SHAPE)
    rows = pd.DataFrame(interference(covariances[bins], 1, random)[:, 0], columns=COLUMNS)
    return rows.assign(range_bin=bins[0], azimuth_bin=bins[1], doppler_bin=bins[2], fold=random_folds(count, random))


def targets() -> np.ndarray:
    """(*SHAPE, 30): the real form of the steering vector for three pulses and five antennas."""
    pulses = np.multiply.outer(DOPPLER / PULSE_RATE, np.arange(3))
    antennas = np.multiply.outer(np.sin(AZIMUTH), np.arange(5))
    steering = np.exp(2j * np.pi * (pulses[..., :, None] + antennas[..., None, :])).reshape(*SHAPE, 15)
    return np.concatenate([steering.real, steering.imag], axis=-1)
