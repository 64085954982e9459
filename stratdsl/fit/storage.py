"""A fit as one `.npz` file of plain arrays and JSON. Loading one runs no code from it."""

import dataclasses
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from stratdsl import __version__
from stratdsl.data.expressions.formulas import Builder, Formulas
from stratdsl.data.levels.features import restore_indicators
from stratdsl.data.prepare.steps import Preparation, Season
from stratdsl.data.readers import FileOptions
from stratdsl.data.recipe import Recipe
from stratdsl.data.strata import STRATA, Axis
from stratdsl.data.tables.assembly import Assembly
from stratdsl.data.time.history import History
from stratdsl.data.time.order import Order
from stratdsl.errors import StratError, printable, quote
from stratdsl.fit.record import Record
from stratdsl.numerics.arrays import Array
from stratdsl.support.files import AnyPath, note_input, replacing
from stratdsl.support.registry import freeze
from stratdsl.terms.losses import LOSSES
from stratdsl.terms.losses.base import Parameters, Pooled
from stratdsl.terms.losses.indicators import coded_columns
from stratdsl.tracking.forecasts import Tracking
from stratdsl.uncertainty.draws import Draws

FORMAT = 3


def save(record: Record, path: AnyPath) -> None:
    with replacing(path) as file:
        write(record, file)


def write(record: Record, file: IO[bytes]) -> None:
    recipe, fitted = record.recipe, record.fitted
    preparation, pooled = recipe.preparation, recipe.loss.pooled
    meta = {
        "format": FORMAT,
        "stratdsl": __version__,
        "outcome": {field.name: getattr(record, field.name) for field in dataclasses.fields(record) if field.kw_only},
        "options": dataclasses.asdict(record.options),
        "split_column": record.split_column,
        "assembly": record.assembly.freeze(),
        "indicators": coded_columns(recipe.loss.inputs),
        "order": dataclasses.asdict(recipe.order),
        "needs_own_values": recipe.needs_own_values,
        "formulas": recipe.formulas.freeze(),
        "loss": freeze(recipe.loss),
        "weight": pooled.weight,
        "classes": pooled.classes,
        "axes": [vars(axis) | {"call": freeze(axis.call)} for axis in recipe.axes],
    }
    arrays = {name: v if name == "noise" else v.reshape(recipe.shape + v.shape[1:]) for name, v in fitted.items()}
    if record.basis is not None:
        del arrays["theta"]
        arrays |= {"basis": record.basis, "coefficients": np.tensordot(record.basis.T, fitted["theta"], 1)}
    arrays |= {f"common_{name}": values for name, values in record.common.items()}
    arrays |= {"rows": record.rows.reshape(recipe.shape), "history": record.history}
    if record.typical is not None:
        arrays["typical_covariance"] = record.typical
    if record.draws is not None:
        arrays |= {f"draws_{name}": values for name, values in record.draws.arrays().items()}
    _put_preparation(preparation, meta, arrays, "")
    arrays |= {"pooled_mean": pooled.mean, "pooled_covariance": pooled.covariance}
    meta["earlier_rows"], arrays["states"] = recipe.history.freeze()
    arrays["meta"] = np.array(json.dumps(_encode(meta), allow_nan=False))
    # A basis repeats its values and so compresses well; theta does not.
    (np.savez if record.basis is None else np.savez_compressed)(file, **arrays)  # type: ignore[arg-type]


def _put_preparation(preparation: Preparation, meta: dict[str, Any], arrays: dict[str, Array], prefix: str) -> None:
    matrix = np.eye(len(preparation.columns)) if preparation.matrix is None else preparation.matrix
    meta[f"{prefix}seasons"] = [season.time for season in preparation.seasons]
    meta[f"{prefix}unix_times"] = [season.time for season in preparation.seasons if season.unix]
    arrays |= {f"{prefix}season_{place}": season.coefficients for place, season in enumerate(preparation.seasons)}
    arrays |= {f"{prefix}offset": preparation.offset, f"{prefix}matrix": matrix}
    if preparation.tracking:
        arrays |= {f"track_{name}": values for name, values in preparation.tracking.arrays().items()}
        _put_preparation(preparation.tracking.earlier, meta, arrays, "earlier_")


def _preparation(
    columns: tuple[str, ...], meta: dict[str, Any], arrays: Mapping[str, Array], prefix: str
) -> Preparation:
    times, unix = meta[f"{prefix}seasons"], meta.get(f"{prefix}unix_times", ())
    seasons = tuple(Season(time, arrays[f"{prefix}season_{at}"], time in unix) for at, time in enumerate(times))
    tracking = None
    if not prefix and "earlier_seasons" in meta:
        saved = {name.removeprefix("track_"): values for name, values in arrays.items() if name.startswith("track_")}
        tracking = Tracking.restore(_preparation(columns, meta, arrays, "earlier_"), saved)
    return Preparation(columns, arrays[f"{prefix}offset"], arrays[f"{prefix}matrix"], seasons, tracking=tracking)


def load(path: AnyPath) -> Record:
    name = printable(os.fspath(path))
    try:
        with open(path, "rb") as file:
            record = read(file, name)
    except OSError as error:
        raise StratError(f"cannot read the fit {name}: {error.strerror}") from None
    inputs = record.assembly.inputs or [record.source, *(join.path for join in record.assembly.joins)]  # if older
    for needed in filter(None, [path, *inputs]):
        note_input(needed)
    return record


def read(file: IO[bytes], name: str) -> Record:
    try:
        if file.read(2) != b"PK":
            raise StratError(f"{name} is not a saved fit; `stratdsl solve MODEL --out FIT.npz` writes one")
        arrays = _arrays(file)
        return _restore(_meta(arrays, name), arrays, name)
    except StratError:
        raise
    except (
        *(OSError, EOFError, zipfile.BadZipFile, zlib.error, RuntimeError, MemoryError),
        *(ValueError, LookupError, TypeError, AttributeError, SyntaxError, TokenError),
    ) as error:
        raise StratError(
            f"{name} is truncated or damaged, or is not a saved fit ({printable(error)[:120]}); solve the model again"
        ) from None


def _arrays(file: IO[bytes]) -> dict[str, Array]:
    """A member's checksum is tested only once it is read to its end, which `np.load` does not make sure of."""
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                if name.endswith(".npy"):
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
                    if member.read(1):
                        raise ValueError(f"{name} is longer than its header says")
    return arrays


def _meta(arrays: Mapping[str, Array], name: str) -> dict[str, Any]:
    meta = json.loads(str(arrays["meta"]), object_hook=_decode) if "meta" in arrays else None
    if not isinstance(meta, dict) or not isinstance(meta.get("format"), int) or meta["format"] < 1:
        raise StratError(f"{name} is an archive, but not a fit that stratdsl saved")
    if meta["format"] > FORMAT:
        raise StratError(
            f"{name} has the format {meta['format']}, from a newer stratdsl than {__version__}, which reads "
            f"formats up to {FORMAT}; upgrade stratdsl"
        )
    return meta


def _restore(meta: dict[str, Any], arrays: Mapping[str, Array], name: str) -> Record:
    if LOSSES.frozen_class(meta["loss"]) is None:
        raise StratError(f"{name} has the loss {quote(meta['loss']['call'])}; register it before loading the fit")
    pooled = Pooled(meta["weight"], arrays["pooled_mean"], arrays["pooled_covariance"], tuple(meta["classes"]))
    loss = restore_indicators(LOSSES.thaw(meta["loss"]), meta.get("indicators", {})).learn(pooled)
    nested = Builder()
    for arguments in (axis["call"]["arguments"] for axis in meta["axes"]):
        arguments["c"] = nested.add_nested(arguments["c"])
    formulas = Formulas.thaw(meta["formulas"]) if "formulas" in meta else nested.formulas()
    axes = tuple(
        Axis(a["name"], STRATA.thaw(a["call"]), tuple(a["levels"]), a["edges"] and tuple(a["edges"]), a["origin"])
        for a in meta["axes"]
    )
    preparation = _preparation(loss.numeric, meta, arrays, "")
    order = Order(**meta["order"] | {"by": tuple(meta["order"]["by"])}) if "order" in meta else Order()
    earlier = History.thaw(meta["earlier_rows"], arrays["states"]) if "earlier_rows" in meta else History()
    recipe = Recipe(axes, preparation, loss, order, meta.get("needs_own_values", True), earlier, formulas)
    # The loss itself says which arrays a fit of it has, and their shapes.
    blank = np.zeros((1, *loss.space.shape))
    published = loss.datafit.publish(blank, recipe.affine)
    shapes = {key: values.shape[1:] for key, values in published.items()} | {"singular": ()}
    if loss.predictive.has_covariance and loss.centred:  # under `mean = auto`, theta does not hold it
        shapes["mean"] = (len(loss.numeric),)
    basis = arrays.get("basis")
    stored = {
        key: np.tensordot(basis, arrays["coefficients"], 1) if key == "theta" and basis is not None else arrays[key]
        for key in shapes
    }
    fitted = _shaped(stored, shapes, recipe.count)
    common = _shaped({key: arrays[f"common_{key}"] for key in shapes}, shapes, 1)
    if loss.predictive.has_noise:
        fitted["noise"], common["noise"] = arrays["noise"], arrays["common_noise"]
    if basis is not None:
        fitted["theta"] = loss.predictive.within_domain(fitted["theta"])
    rows, history = arrays["rows"].reshape(recipe.count), arrays["history"].reshape(-1, 4)
    # Format 1 names only the backend.
    outcome, options = {"solvers": [meta["outcome"]["backend"]]} | meta["outcome"], FileOptions(**meta["options"])
    assembly = Assembly.thaw(meta["assembly"]) if "assembly" in meta else Assembly()
    drawn = {key.removeprefix("draws_"): values for key, values in arrays.items() if key.startswith("draws_")}
    split, draws = meta["split_column"], Draws.restore(drawn, fitted, loss.predictive.root_space) if drawn else None
    typical = arrays["typical_covariance"].reshape(fitted["theta"].shape) if "typical_covariance" in arrays else None
    return Record(recipe, fitted, common, rows, history, options, split, basis, assembly, draws, typical, **outcome)


def _shaped(stored: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]], count: int) -> Parameters:
    if any(stored[key].dtype.kind not in ("b" if key == "singular" else "fc") for key in shapes):
        raise ValueError("an array has the wrong type")
    return {key: stored[key].reshape(count, *shape) for key, shape in shapes.items()}


def _encode(value: Any) -> Any:
    """Strict JSON has no infinity."""
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    return {"": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _decode(value: dict[str, Any]) -> Any:
    return float(value[""]) if list(value) == [""] else value
