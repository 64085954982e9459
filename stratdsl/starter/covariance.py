"""A starter for the joint distribution of several measurements: which to transform, and which loss suits them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import gammaln

from stratdsl.data.columns import Kind
from stratdsl.language.spelling import runs
from stratdsl.numerics.arrays import Array
from stratdsl.starter.conditions import Factor
from stratdsl.starter.gains import Scores, Smoother
from stratdsl.starter.setting import Draft, Setting, independent, is_skewed, whitened
from stratdsl.starter.survey import Field
from stratdsl.starter.syntax import bracketed, comment, named, words

_MOST_COLUMNS = 60
_MOST_IN_SHAPE = 30  # columns whose products are examined
_FEWEST_TO_TRACK = 150
# The most numbers in theta, over all strata, that keep a first solve short. EM takes about ten convex solves,
# and far more when strata have few rows.
_MOST_NUMBERS, _MOST_NUMBERS_FOR_EM = 1e6, 6e4
_WEATHER = words(r"temp\w*|pressure|humidity|dew\w*|wind\w*")
_LEVEL = words("level|depth|height|rate|yield|spread")
_QUOTES = words("open|high|low|volume")
_CLOSE, _ADJUSTED = words("close"), words("adj|adjusted")

# By the name of the `let`: its expression, and the reason for it.
_TRANSFORMS = {
    "r": ("100 * returns({})", "{} wander like prices, so their returns are modelled, in percent."),
    "change": ("difference({})", "{} wander, so their changes from row to row are modelled."),
    "logs": ("log({})", "{} are positive and skewed, so their logarithms are modelled."),
}


def covariance(setting: Setting, columns: list[Field], conditions: list[Field], asked: bool) -> Draft | None:
    """If the columns were `asked` for, none is left out for being unlike the others."""
    layout, is_complex = setting.layout, not all(own.is_real for own in columns)
    if is_complex and not asked:
        conditions = conditions + [own for own in columns if own.is_real]
        columns = [own for own in columns if not own.is_real]
    early = setting.training(np.logical_or.reduce([own.present for own in columns]))
    if not asked:
        columns = _well_filled(_closes(columns, setting), early, setting.left_out)
    if not columns:
        return None
    transforms = {} if is_complex else _transforms(setting, columns, early)
    values = _transformed(setting, columns, transforms)
    if not asked:
        columns = _without_copies(columns, values[early], transforms, setting.left_out)
        values = values[[own.name for own in columns]]
    calm = _like_returns(setting, values, early) if layout.series and not is_complex else []
    if not asked and 2 * len(calm) >= len(columns):
        # Beside returns, a level such as a volatility index or a volume is a condition, and is known a row later.
        levels = [own for own in columns if own.name not in calm and (own.name in transforms or own.known.min() >= 0)]
        if all(own.name not in transforms for own in columns if own.name in calm):
            levels += [own for own in columns if own.name in transforms and own not in levels]
        else:
            levels = [own for own in levels if transforms.get(own.name) not in ("r", "change")]
        columns = [own for own in columns if own not in levels]
        conditions = conditions + [lagged(setting, own) for own in levels]

    fields = {own.name: Field(own.name, Kind.NUMBER, values[own.name]) for own in columns}
    most = max(1, min(_MOST_COLUMNS, int(np.sum(early)) // 3)) if not asked else len(columns)
    if not (kept := [own.name for own in independent(list(fields.values()), early, most, setting.left_out)]):
        return None
    columns, values = [own for own in columns if own.name in kept], values[kept]
    some, full = values.notna().any(axis=1).to_numpy(), values.notna().all(axis=1).to_numpy()
    holes = not is_complex and full.sum() < 0.95 * some.sum()
    training = setting.training(usable := some if holes else full)
    returns = len(calm) > 0 and set(kept) <= set(calm)
    if returns:
        conditions = [*conditions, _trend(setting, values, _items(setting, columns, transforms))]

    sizes = np.abs(values.to_numpy()) if is_complex else values.to_numpy()
    summaries = [values.mean(axis=1).to_numpy(), np.square(values).mean(axis=1).to_numpy()] * (not is_complex)
    candidates = setting.candidates(conditions, training, [*sizes.T[:_MOST_IN_SHAPE], *summaries])
    smoother = setting.smoother(training, 4000 if len(kept) > 10 else 10_000)
    centred = _has_mean(smoother, values.to_numpy()[smoother.rows], candidates, returns)
    deviations = values - values[training].mean() if centred else values
    tracked = not is_complex and _variance_persists(setting, deviations, training, candidates)
    rows = (_tracked(setting, deviations, training) if tracked else values).to_numpy()[smoother.rows]

    def residuals(factors: Sequence[Factor]) -> Array:
        if not centred:
            return whitened(rows, False)
        return whitened(smoother.without(factors, _plain(_real(whitened(rows)))).values)

    def scores(factors: Sequence[Factor]) -> list[Scores]:
        own = residuals(factors)
        return [_plain(_real(own))] * centred + [smoother.without(factors, part) for part in _second_moments(own)]

    most_strata = min(_MOST_NUMBERS / len(kept) ** 2, training.sum(), 2000)
    most_for_em = min(_MOST_NUMBERS_FOR_EM / len(kept) ** 2, max(training.sum() / 10, 12), most_strata)
    chosen, spare = setting.choose(smoother, candidates, training, scores, most_for_em if holes else most_strata)
    factors = [gain.factor for gain in chosen]
    heavy = not is_complex and _has_heavy_tails(
        smoother, residuals(factors), factors, full[smoother.rows], values[training]
    )
    if heavy and not holes and np.prod([own.count for own in factors]) > most_for_em:
        fewer = setting.choose(smoother, candidates, training, scores, most_for_em)
        # The best factor is worth more than the tails.
        heavy = factors[:1] == [gain.factor for gain in fewer[0][:1]] or bool(setting.by)
        chosen, spare = fewer if heavy else (chosen, spare)

    derived = _lets(setting, columns, transforms)
    lost = 1 - full.sum() / some.sum() if holes else 0.0
    loss = _loss(setting, bracketed(_items(setting, columns, transforms)), centred, tracked, heavy, lost, is_complex)
    scale = "the covariance's overall size" if len(kept) > 1 or centred else None
    ordered = tracked or any(transforms.get(name, "logs") != "logs" for name in kept)
    return Draft(columns, usable, chosen, spare, loss, derived, scale=scale, ordered=ordered)


def lagged(setting: Setting, column: Field) -> Field:
    values = setting.layout.earlier(column.values.to_frame()).iloc[:, 0]
    return replace(column, values=values, expression=f"lag({column.term})")


def _closes(columns: list[Field], setting: Setting) -> list[Field]:
    """Of a day's open, high, low, close and volume, only the close, adjusted if that is given."""
    closes = [own for own in columns if _CLOSE.search(own.name)]
    if not (setting.layout.series and closes):
        return columns
    closes = [own for own in closes if _ADJUSTED.search(own.name)] or closes
    others = [own for own in columns if own not in closes and (_QUOTES.search(own.name) or _CLOSE.search(own.name))]
    setting.left_out |= {own.name: "another figure of the same day's trading" for own in others}
    return [own for own in columns if own not in others]


def _well_filled(columns: list[Field], training: Array, left_out: dict[str, str]) -> list[Field]:
    """Those with enough training cells, and enough beside each other's, that are not mostly one value."""
    kept: list[Field] = []
    flat = [own for own in columns if own.values[training].value_counts(normalize=True).max() > 0.4]
    for own in sorted(columns, key=lambda own: -own.present[training].sum()):
        least = 0.2 * training.sum()
        if own in flat and len(flat) < len(columns) and training.sum() >= 10:
            left_out[own.name] = "often one value, which no Gaussian is"
        elif any((training & own.present & other.present).sum() < least for other in kept[:_MOST_COLUMNS]):
            left_out[own.name] = "often missing"
        else:
            kept.append(own)
    return [own for own in columns if own in kept]


def _transforms(setting: Setting, columns: list[Field], training: Array) -> dict[str, str]:
    """The key in `_TRANSFORMS` of each column that needs one."""
    wandering = setting.wandering(columns, training)
    if 2 * len(wandering) >= len(columns):  # the test misses some random walks, which their company gives away
        r = setting.persistence(pd.DataFrame({own.name: own.values for own in columns}), training)
        wandering += [own for own in columns if r[own.name] > 0.85]
    seen = setting.layout.clock[training]
    dated = setting.layout.time is not None and setting.layout.time.kind is Kind.TIME
    if wandering and dated and (setting.layout.fold or np.ptp(seen) >= 500):
        # The weather only seems to wander, and these rows show its seasons.
        wandering = [own for own in wandering if not _WEATHER.search(own.name)]
    found = {}
    for own in columns:
        positive = own.known.min() > 0
        if own in wandering:
            additive = _WEATHER.search(own.name) or _LEVEL.search(own.name)
            found[own.name] = "r" if positive and not additive else "change"
        elif positive and is_skewed(own.values[training]):
            found[own.name] = "logs"
    return found


def _transformed(setting: Setting, columns: list[Field], transforms: dict[str, str]) -> pd.DataFrame:
    values = pd.DataFrame({own.name: own.values for own in columns})
    earlier = setting.layout.earlier(values) if setting.layout.series else values
    for name, key in transforms.items():
        own, before = values[name], earlier[name]
        values[name] = np.log(own) if key == "logs" else own - before if key == "change" else 100 * (own / before - 1)
    return values


def _without_copies(
    columns: list[Field], values: pd.DataFrame, transforms: dict[str, str], left_out: dict[str, str]
) -> list[Field]:
    """Without those that hold another's transform already, such as log returns beside a price."""
    plain = [own.name for own in columns if own.name not in transforms]
    if not (plain and transforms):
        return columns
    ranks = values[:2000].rank()
    alike = _correlations(ranks[list(transforms)], ranks[plain]) > 0.999
    copies = {name: f"computed from {alike[name].idxmax()}" for name in plain if alike[name].any()}
    left_out |= copies
    return [own for own in columns if own.name not in copies]


def _correlations(left: pd.DataFrame, right: pd.DataFrame) -> pd.DataFrame:
    """Of each column of `left` with each of `right`, over the rows that have both. NaN if those are under 30."""
    x, y, has_x, has_y = left.fillna(0), right.fillna(0), left.notna().astype(float), right.notna().astype(float)
    rows, sum_x, sum_y = has_x.T @ has_y, x.T @ has_y, has_x.T @ y
    variances = (rows * ((x**2).T @ has_y) - sum_x**2) * (rows * (has_x.T @ y**2) - sum_y**2)
    return (rows * (x.T @ y) - sum_x * sum_y) / np.sqrt(variances.where((variances > 0) & (rows >= 30)))


def _items(setting: Setting, columns: list[Field], transforms: dict[str, str]) -> list[str]:
    """The modelled columns, as a list in the model has them."""
    used = {transforms.get(own.name) for own in columns}
    plain = runs([own.name for own in columns if own.name not in transforms], setting.found.header)
    return plain + [setting.name(key) for key in _TRANSFORMS if key in used]


def _lets(setting: Setting, columns: list[Field], transforms: dict[str, str]) -> list[str]:
    lines = []
    for key, (expression, why) in _TRANSFORMS.items():
        if names := [own.name for own in columns if transforms.get(own.name) == key]:
            if len(names) == 1:
                why = why.replace(" wander", " wanders").replace("{} are", "{} is").replace("their", "its")
            lines += comment(why.format(named(names)))
            lines.append(f"let {setting.name(key)} = {expression.format(bracketed(runs(names, setting.found.header)))}")
    return lines


def _like_returns(setting: Setting, values: pd.DataFrame, training: Array) -> list[str]:
    """The columns that are about zero on average, and say little about their next value."""
    r, own = setting.persistence(values, training), values[training]
    small = own.mean().abs() < (0.3 + 2 / np.sqrt(own.count().clip(1))) * own.std()
    return [name for name in values if abs(r[name]) < 0.35 and small[name]]


def _trend(setting: Setting, values: pd.DataFrame, items: list[str]) -> Field:
    """The recent direction of the market, since volatility and correlation rise after a fall."""
    mean = values.mean(axis=1, skipna=False).to_frame()
    trend = setting.layout.along(mean, lambda own: own.ewm(halflife=5, ignore_na=True).mean().shift()).iloc[:, 0]
    inner = f"mean({bracketed(items)})" if values.shape[1] > 1 else items[0]
    return Field("trend", Kind.NUMBER, trend, expression=f"ewma({inner}, halflife = 5)")


def _has_mean(smoother: Smoother, rows: Array, candidates: list[Factor], returns: bool) -> bool:
    """Whether the mean is not zero, overall or at some level. The small mean of returns is not worth its noise."""
    if len(rows) < 30:
        return True
    about_zero = _real(whitened(rows, False))
    size, shift = about_zero.shape[1], np.square(about_zero.mean(axis=0)).sum() / np.square(about_zero).mean()
    if len(rows) * shift > size + 4 * np.sqrt(2 * size) and shift > 0.06 * returns:
        return True
    gains = [smoother.gain(own, [_plain(_real(whitened(rows)))]) for own in candidates]
    return any(gain.errors > 2 and gain.nats > max(0.02 * returns, 7 / len(rows)) for gain in gains)


def _variance_persists(setting: Setting, values: pd.DataFrame, training: Array, candidates: list[Factor]) -> bool:
    """Whether recent sizes predict the next one's beyond what labels do, where values do not predict themselves."""
    if not setting.layout.series or training.sum() < _FEWEST_TO_TRACK:
        return False
    if setting.persistence(values, training).abs().median() > 0.5:
        return False
    values = values.where(np.broadcast_to(training[:, None], values.shape))
    size = (values.abs() / values.abs().mean()).mean(axis=1).to_frame()
    labels = [own.field for own in candidates if own.field.kind is Kind.LABEL]
    for own in filter(None, [setting.layout.group, *labels]):
        size = size / size.groupby(own.codes).transform("mean")
    recent = setting.layout.along(size, lambda own: own.ewm(halflife=10, ignore_na=True).mean().shift())
    return bool(size.iloc[:, 0].corr(recent.iloc[:, 0], method="spearman") > max(0.08, 3 / np.sqrt(training.sum())))


def _tracked(setting: Setting, values: pd.DataFrame, training: Array) -> pd.DataFrame:
    """A rough stand-in for `track`: each column over its recent deviation, and then all over theirs together."""

    def recent(squares: pd.DataFrame, halflife: int) -> pd.DataFrame:
        squares = squares.where(np.broadcast_to(training[:, None], squares.shape))
        found = setting.layout.along(squares, lambda own: own.ewm(halflife=halflife, ignore_na=True).mean().shift())
        return 0.95 * found.fillna(squares.mean()) + 0.05 * squares.mean()

    values = values / np.sqrt(recent(values**2, 30))
    return values / np.sqrt((1 + recent((values**2).mean(axis=1).to_frame(), 5).to_numpy()) / 2)


def _real(values: Array) -> Array:
    return np.hstack([values.real, values.imag]) if np.iscomplexobj(values) else values


def _plain(values: Array) -> Scores:
    return Scores(values, np.ones(len(values)))


def _second_moments(white: Array) -> list[Scores]:
    """The scores of a covariance's size and of its shape, which are those of a t, lest a few rows decide."""
    squares, size = np.square(np.abs(white)).sum(axis=1), white.shape[1]
    parts = [_plain(np.log(squares / size + 0.2)[:, None])]
    if size > 1:
        own = (white / np.sqrt(squares + 4)[:, None])[:, :_MOST_IN_SHAPE]
        i, j = np.triu_indices(own.shape[1])
        products = own[:, i] * own[:, j].conj()
        products[:, i == j] -= products[:, i == j].mean(axis=1, keepdims=True)
        parts.append(_plain(_real(products * np.where(i == j, 1, np.sqrt(2)))))
    return parts


def _has_heavy_tails(
    smoother: Smoother, white: Array, factors: list[Factor], full: Array, values: pd.DataFrame
) -> bool:
    """Whether a t with at most 15 degrees of freedom fits the rows' distances clearly better than a Gaussian."""
    if full.sum() < 100 or max(values[name].value_counts(normalize=True).max() for name in values) > 0.25:
        return False  # equal values can make a t unbounded
    squares, size = np.square(white).sum(axis=1), white.shape[1]
    logs = _plain(np.log(squares / size + 0.2)[:, None])
    squares = (squares * np.exp(smoother.without(factors, logs).values - logs.values)[:, 0])[full]
    squares *= size / squares.mean()

    def likelihood(df: float) -> float:
        scale = 1.0
        for _ in range(20):
            scale = np.mean(squares * (df + size) / (df + squares / scale)) / size
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df * scale / 2)
        return float(constant - (df + size) / 2 * np.log1p(squares / (df * scale)).mean())

    gain, df = max((likelihood(df) + size / 2, df) for df in (3, 5, 8, 10, 15, 30))
    return df <= 15 and gain > max(0.01, 8 / len(squares))


def _loss(
    setting: Setting, columns: str, centred: bool, tracked: bool, heavy: bool, lost: float, is_complex: bool
) -> list[str]:
    lines = []
    if "\n" in columns:
        lines.append(f"let {setting.name('measured')} = {columns}")
        columns = setting.name("measured")
    if tracked:
        lines += comment("The variance persists, so each row is whitened by a forecast from earlier rows.")
    else:
        lines += comment("Whitening makes the smoothing treat every direction alike, in any units.")
    lines.append(f"prepare {'track' if tracked else 'whiten'}({columns})")
    reasons = [
        "Each stratum has a mean and a covariance." if centred else "Each stratum has a covariance, about a zero mean.",
        "The columns are complex, so this is the circular complex Gaussian." * is_complex,
        "The tails are heavy, so this is a t and not a Gaussian." * heavy,
        f"Rows with empty cells are kept, since they are {lost:.0%} of all." * bool(lost),
    ]
    arguments = ", mean = true" * centred + ', missing = "keep"' * bool(lost)
    lines += comment(" ".join(filter(None, reasons)))
    lines += [f"loss {'student' if heavy else 'gaussian'}({columns}{arguments})", ""]
    lines += comment("Imaginary rows like the pooled data steady the strata that have few of their own.")
    prior = setting.name("prior")
    return [*lines, f"param {prior} = {setting.auto}", f"regularize shrink({prior})"]
