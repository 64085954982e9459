"""What the losses over classes share."""

from collections.abc import Iterator, Sequence

import numpy as np

from stratdsl.arrays import Array
from stratdsl.graphs.components import Components


def log_softmax(logits: Array) -> Array:
    shifted = logits - logits.max(axis=-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=-1, keepdims=True))


def class_losses(logs: Array, codes: Array) -> Array:
    return np.where(codes >= 0, -logs[np.arange(len(codes)), codes], np.nan)


def class_predictions(column: str, classes: Sequence[str], logs: Array) -> dict[str, Array]:
    likeliest = {f"{column}_predicted": np.array(classes, object)[logs.argmax(axis=1)]}
    return likeliest | {f"p_{name}": np.exp(own) for name, own in zip(classes, logs.T, strict=True)}


def class_draws(classes: Sequence[str], logs: Array, random: np.random.Generator) -> Array:
    return np.array(classes, object)[(logs + random.gumbel(size=logs.shape)).argmax(axis=1)]


def class_calibration(logs: Array, codes: Array) -> tuple[Array, Array]:
    """Of the later of two classes, or else of every class."""
    first = 1 if logs.shape[1] == 2 else 0
    return np.exp(logs[:, first:]), 1.0 * (codes[:, None] == np.arange(first, logs.shape[1]))


def centred_logits(theta: Array, components: Components) -> Iterator[Array]:
    """Logits less their mean over classes: in all rows or the last alone, by stratum or by component."""
    means = theta.mean(axis=-1, keepdims=True)
    shared = components.average(means)
    yield theta - means
    yield theta - shared
    if theta.ndim == 3:
        last = (np.arange(theta.shape[1]) == theta.shape[1] - 1)[:, None]
        yield theta - means * last
        yield theta - shared * last
