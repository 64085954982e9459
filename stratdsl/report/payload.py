"""The numbers that the report's script draws, cut down to a size that can be sent by mail."""

import base64
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from stratdsl.errors import printable, quote
from stratdsl.fit.parameters import network
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.report import bands
from stratdsl.report.quantities import ROWS, Overall, Quantity, grid, quantities, scale

BUDGET = 3_300_000  # bytes: a third more as base64, and with Plotly's own 5 MB, still under 10 MB
_MOST_LEVELS = 5000
_MOST_LABELS = 300
FEWEST_LABELS = 12  # that a vector or a matrix keeps; beyond that the strata are thinned instead
_UNIT, _ABSENT = 32000, -32768  # a correlation is stored in 16 bits, as a multiple of 1 / _UNIT


def payload(record: Record) -> tuple[dict[str, Any], list[str]]:
    """Return the data, and a sentence for each way in which it was thinned."""
    recipe, shown = record.recipe, [_unitless(record, quantity) for quantity in quantities(record.recipe)]
    width, steps = _thinning(shown, recipe.shape, BUDGET if record.draws is None else BUDGET / 3.5)
    strata = grid(recipe.shape, [range(0, n, step) for n, step in zip(recipe.shape, steps, strict=True)]).ravel()
    data = {
        "factors": [asdict(scale(axis, step)) for axis, step in zip(recipe.axes, steps, strict=True)],
        "rows": _packed(ROWS.over(record, strata, lambda rows: rows)),
        "singular": _packed(record.fitted["singular"][strata].astype("u1")),
        "singularMeans": recipe.loss.predictive.singular_means,
        "quantities": [_quantity(record, quantity, strata, steps, width) for quantity in shown],
        "sparse": network.is_sparse(record),
        "level": None if record.draws is None else f"{bands.LEVEL:.0%}",
    }
    notes = []
    if (widest := max(size for quantity in shown for size in (1, *quantity.shape))) > width:
        covered = " Means over columns cover them all." if any(quantity.overall for quantity in shown) else ""
        notes.append(f"Vectors and matrices show the first {width:,} of {widest:,} labels.{covered}")
    if len(strata) < recipe.count:
        cuts = [f"1 in {n:,} of {quote(axis.name)}" for axis, n in zip(recipe.axes, steps, strict=True) if n > 1]
        notes.append(f"The page holds {len(strata):,} of {recipe.count:,} strata. Levels shown: {', '.join(cuts)}.")
    return data, notes


def _unitless(record: Record, quantity: Quantity) -> Quantity:
    """Columns may be in unlike units, so their volatilities are averaged only as ratios to the common model's."""
    if quantity.name != "volatility" or (overall := quantity.overall) is None:
        return quantity
    common = quantity.compute(record.common)
    title = "volatility over the common model's, averaged over columns"
    return replace(quantity, overall=Overall(title, lambda values: overall.reduce(values / common)))


def _thinning(shown: Sequence[Quantity], shape: Sequence[int], budget: float) -> tuple[int, list[int]]:
    """Return how many labels to keep, and the step along each factor. Labels go first, so that strata stay pickable."""
    width, steps = _MOST_LABELS, [math.ceil(size / _MOST_LEVELS) for size in shape]
    while True:
        kept = [math.ceil(size / step) for size, step in zip(shape, steps, strict=True)]
        if math.prod(kept) * (5 + sum(_bytes(quantity, width) for quantity in shown)) <= budget:
            return width, steps
        if width > FEWEST_LABELS:
            width -= 1
        else:
            steps[kept.index(max(kept))] += 1


def _bytes(quantity: Quantity, width: int) -> int:
    """Return the bytes that one stratum's values take."""
    shape = [min(size, width) for size in quantity.shape]
    entries = 2 * math.comb(shape[0], 2) if quantity.is_correlation else 4 * math.prod(shape)
    return entries + 4 if quantity.overall else entries


def _quantity(record: Record, quantity: Quantity, strata: Array, steps: Sequence[int], width: int) -> dict[str, Any]:
    labels = [[printable(label) for label in along[:width]] for along in quantity.axes.values()]
    overall = quantity.overall

    def pick(values: Array) -> Array:
        """Take each stratum's entries (of a correlation, those below the diagonal), and any overall value."""
        cut = values[:, *(slice(width) for _ in labels)]
        entries = cut[:, *np.tril_indices(len(labels[0]), -1)] if quantity.is_correlation else cut.reshape(len(cut), -1)
        return np.column_stack([entries, overall.reduce(values)]) if overall else entries

    # The common model follows the strata, as one more.
    values = np.vstack([quantity.over(record, strata, pick), pick(quantity.compute(record.common))])
    if quantity.name == "partial_correlation":  # an edge of the network must survive rounding, and no other
        sizes = np.where(np.abs(values) <= network.zero_below(record), 0, np.maximum(np.abs(values), 1 / _UNIT))
        values = np.sign(values) * sizes
    layers = {"value": values}
    if record.draws is not None:
        lower, upper = bands.band(record, quantity, strata, pick)
        differs = bands.differing(record, quantity, strata, steps, pick, values.shape[1])
        layers |= {"lower": lower, "upper": upper, "differs": differs}
    return {
        "name": quantity.name,
        "title": quantity.title,
        "axes": list(quantity.axes),
        "labels": labels,
        "isCorrelation": quantity.is_correlation,
        "overall": overall and {"title": overall.title},
        "width": values.shape[1],
        "layers": {
            name: _quantized(layer) if quantity.is_correlation and name != "differs" else _packed(layer)
            for name, layer in layers.items()
        },
    }


def _quantized(correlations: Array) -> dict[str, Any]:
    whole = np.where(np.isfinite(correlations), np.round(correlations.clip(-1, 1) * _UNIT), _ABSENT)
    return _packed(whole.astype("<i2")) | {"unit": 1 / _UNIT, "absent": _ABSENT}


def _packed(values: Array) -> dict[str, Any]:
    unit = 1.0
    if values.dtype.kind == "f":
        # A power of two brings any units into the range of single precision, and leaves whole numbers whole.
        unit = 2.0 ** (math.frexp(np.abs(values[np.isfinite(values)]).max(initial=0))[1] - 1)
        values = (values / unit).astype("<f4")
    return {"type": values.dtype.name, "unit": unit, "base64": base64.b64encode(values.tobytes()).decode()}
