"""The numbers that the report's script draws, cut down to a size that can be sent by mail."""

import base64
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from stratdsl.errors import quote
from stratdsl.fit.parameters import intervals, network
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.report import scales
from stratdsl.report.quantities import Overall, Quantity, quantities, rate_title
from stratdsl.report.rows import LEVEL, ShownRows, is_geometric

BUDGET = 3_300_000  # bytes: a third more as base64, and with Plotly's own 5 MB, still under 10 MB
_MOST_LEVELS = 5000
_MOST_LABELS = 300
FEWEST_LABELS = 12  # that a vector or a matrix keeps; beyond that the strata are thinned instead
# Without intervals, a correlation is stored in 16 bits, as a multiple of 1 / _UNIT.
_UNIT, _ABSENT = 32000, -32768
_POSITIVE = intervals.POSITIVE, intervals.RATE, intervals.SHARE


def payload(record: Record, opening: int | None) -> tuple[dict[str, Any], list[str]]:
    """Return the data, and a sentence for each way in which it was thinned. The stratum `opening` is always kept."""
    recipe, shown, has_bands = record.recipe, _for_reading(record), record.draws is not None
    width, steps = _thinning(shown, recipe.shape, has_bands)
    places = np.unravel_index(opening or 0, recipe.shape) if recipe.axes else ()
    rows = ShownRows(record, [slice(place % step, None, step) for place, step in zip(places, steps, strict=True)])
    pair_bytes = 8 + sum(_entries(quantity, width) + 1 for quantity in shown) / 8
    pairs, has_all_pairs = rows.neighbours(int(BUDGET / 7 / pair_bytes) if has_bands else 0)
    first = record.rows[rows.strata].argmax() if opening is None else np.searchsorted(rows.strata, opening)
    data = {
        "factors": [_factor(rows, factor) for factor in range(len(recipe.axes))],
        "opening": int(first),
        "show": "mean" if record.means else shown[0].name,
        "counts": _packed(rows.counts()),
        "singular": _packed(record.fitted["singular"][rows.strata].astype("u1")),
        "singularMeans": recipe.loss.predictive.singular_means,
        "pairs": _packed(pairs.astype("<u4")),
        "quantities": [_quantity(rows, quantity, width, pairs) for quantity in shown],
        "sparse": network.is_sparse(record),
        "level": f"{LEVEL:.0%}" if has_bands else None,
    }
    notes = []
    if (widest := max(size for quantity in shown for size in (1, *quantity.shape))) > width:
        covered = " Means over columns cover them all." if any(quantity.overall for quantity in shown) else ""
        notes.append(f"Vectors and matrices show the first {width:,} of {widest:,} labels.{covered}")
    if (count := len(rows.strata)) < recipe.count:
        cuts = [f"1 in {n:,} of {quote(axis.name)}" for axis, n in zip(recipe.axes, steps, strict=True) if n > 1]
        notes.append(f"The page holds {count:,} of {recipe.count:,} strata. Levels shown: {', '.join(cuts)}.")
    if has_bands and (not has_all_pairs or count < recipe.count):
        notes.append("Not all neighbours that differ are marked; `stratdsl compare` tests any two strata.")
    return data, notes


def _factor(rows: ShownRows, factor: int) -> dict[str, Any]:
    axis, size = rows.record.recipe.axes[factor], len(rows.levels[factor])
    scale, graph = scales.of_factor(rows.record, axis, rows.shown[factor]), None
    if scale.irregular and size == len(axis.levels) <= scales.MOST_NODES:
        graph = {"places": scales.layout(size, rows.edges(factor)), "edges": rows.edges(factor).tolist()}
    return asdict(scale) | {"start": rows.starts[factor], "graph": graph}


def _for_reading(record: Record) -> list[Quantity]:
    """Return the quantities in the units in which a person expects them."""
    first, *others = quantities(record.recipe)
    if first.is_rate:  # any other is its logarithm
        common = first.compute(record.common).item()
        per = 1 if not 0 < common < 0.1 or not getattr(record.recipe.loss, "exposure", None) else 100_000
        return [replace(first, title=rate_title(record.recipe.loss, per), multiplier=per)]
    if first.name == "volatility" and (overall := first.overall):
        # Columns may be in unlike units, so their volatilities are averaged only as ratios to the common model's.
        pooled = first.compute(record.common)
        title = "volatility over the common model's, averaged over columns"
        first = replace(first, overall=Overall(title, lambda values: overall.reduce(values / pooled)))
    return [first, *others]


def _thinning(shown: Sequence[Quantity], shape: Sequence[int], has_bands: bool) -> tuple[int, list[int]]:
    """Return how many labels to keep, and the step along each factor. Labels go first, so that strata stay pickable."""
    width, steps = _MOST_LABELS, [math.ceil(size / _MOST_LEVELS) for size in shape]
    budget = BUDGET / 3.5 if has_bands else BUDGET  # for three layers, and the pairs
    while True:
        kept = [math.ceil(size / step) for size, step in zip(shape, steps, strict=True)]
        rows = math.prod(kept) + (sum(kept) if len(kept) > 1 else 0) + 3  # the common model, and origins as two more
        each = sum((2 if _is_rounded(q, has_bands) else 4) * _entries(q, width) for q in shown)
        if rows * (5 + each) <= budget:
            return width, steps
        if width > FEWEST_LABELS:
            width -= 1
        else:
            steps[kept.index(max(kept))] += 1


def _is_rounded(quantity: Quantity, has_bands: bool) -> bool:
    return quantity.is_correlation and not has_bands


def _entries(quantity: Quantity, width: int) -> int:
    shape = [min(size, width) for size in quantity.shape]
    return (math.comb(shape[0], 2) if quantity.is_correlation else math.prod(shape)) + bool(quantity.overall)


def _quantity(rows: ShownRows, quantity: Quantity, width: int, pairs: Array) -> dict[str, Any]:
    record, overall, has_bands = rows.record, quantity.overall, rows.record.draws is not None
    axes = [scales.of_labels(name, labels[:width]) for name, labels in quantity.axes.items()]

    def pick(values: Array) -> Array:
        """Take each stratum's entries (of a correlation, those below the diagonal), and any overall value."""
        cut = values[:, *(slice(width) for _ in axes)]
        entries = cut[:, *np.tril_indices(cut.shape[1], -1)] if quantity.is_correlation else cut.reshape(len(cut), -1)
        return np.column_stack([entries, overall.reduce(values)]) if overall else entries

    # The common model follows the other rows.
    values = np.vstack([rows.values(quantity, pick, record.fitted), pick(quantity.compute(record.common))])
    if quantity.name == "partial_correlation":
        values[np.abs(values) <= network.zero_below(record)] = 0
    layers = {"value": values}
    if has_bands:
        layers["lower"], layers["upper"] = rows.band(quantity, pick)
    pack = _rounded if _is_rounded(quantity, has_bands) else _packed
    differs = rows.differing(quantity, pick, pairs) if len(pairs) else np.zeros(0, bool)
    return {
        "name": quantity.name,
        "title": quantity.title,
        "axes": [asdict(axis) for axis in axes],
        "isCorrelation": quantity.is_correlation,
        "isGeometric": is_geometric(record, quantity),
        "isPositive": intervals.range_of(record, quantity.name) in _POSITIVE,
        "overall": overall and overall.title,
        "width": values.shape[1],
        "layers": {name: pack(layer * quantity.multiplier) for name, layer in layers.items()},
        "differs": _packed(np.packbits(differs, bitorder="little")),
    }


def _rounded(correlations: Array) -> dict[str, Any]:
    """Only zero is rounded to zero, so that the network keeps its edges."""
    whole = np.sign(correlations) * np.maximum(np.round(np.abs(correlations).clip(0, 1) * _UNIT), 1)
    return _packed(np.where(np.isfinite(whole), whole, _ABSENT).astype("<i2")) | {"unit": 1 / _UNIT, "absent": _ABSENT}


def _packed(values: Array) -> dict[str, Any]:
    """Return the values as text. A number is its column's origin, plus the unit times what is stored."""
    origins, unit = np.zeros(1), 1.0
    if values.dtype.kind == "f":
        # Single precision would blur 101,325.01 and 101,325.02, so a column is measured from its value nearest zero.
        finite = np.isfinite(values)
        low, high = values.min(0, where=finite, initial=np.inf), values.max(0, where=finite, initial=-np.inf)
        origins = np.where(low <= high, np.clip(0, low, high), 0)
        values = values - origins
        # A power of two brings any units into the range of single precision, and leaves whole numbers whole.
        unit = 2.0 ** (math.frexp(np.abs(values[finite]).max(initial=0))[1] - 1)
        values = (values / unit).astype("<f4")
    return {"type": values.dtype.name, "unit": unit, "origins": _text(origins.astype("<f8")), "stored": _text(values)}


def _text(values: Array) -> str:
    return base64.b64encode(values.tobytes()).decode()
