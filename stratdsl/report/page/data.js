// The embedded numbers. They come in rows: the strata, then each factor's main effects, and last the common model.

const data = JSON.parse(document.getElementById("data").textContent);

function decode(base64, Type) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Type(bytes.buffer);
}

function unpack({ type, stored, origins, unit, absent }) {
  const Type = { float32: Float32Array, int16: Int16Array, uint8: Uint8Array, uint32: Uint32Array }[type];
  const starts = decode(origins, Float64Array);
  return Float64Array.from(decode(stored, Type), (value, i) =>
    value === absent ? NaN : starts[i % starts.length] + value * unit,
  );
}

const range = (count) => Array.from({ length: count }, (_, i) => i);
const extent = (values) =>
  values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);

const { factors, quantities } = data;
const [counts, singular, ends] = [data.counts, data.singular, data.pairs].map(unpack);
const STRATA = singular.length;
const COMMON = counts.length;
const pairs = range(ends.length / 2).map((k) => [ends[2 * k], ends[2 * k + 1], k]); // rows that are neighbours
for (const quantity of quantities) {
  for (const name in quantity.layers) quantity.layers[name] = unpack(quantity.layers[name]);
  quantity.differs = unpack(quantity.differs); // a bit for each pair and entry
}

const strides = factors.map((_, i) => factors.slice(i + 1).reduce((size, factor) => size * factor.levels.length, 1));
const stratumAt = (levels) => levels.reduce((stratum, level, i) => stratum + level * strides[i], 0);
const levelsOf = (stratum) => factors.map((factor, i) => Math.floor(stratum / strides[i]) % factor.levels.length);
const describe = (levels, which = range(factors.length)) =>
  which.map((i) => `${factors[i].name} = ${factors[i].levels[levels[i]]}`).join(", ");
const isMatrix = ({ name, isCorrelation }) => isCorrelation || name === "covariance";
const pairsOf = (row) => pairs.filter(([a, b]) => a === row || b === row);

// One number for each row: the quantity's entry at these places along its axes, or without any its overall value.
// `value` reads the layer "value" and, for a fit with intervals, "lower" and "upper".
function seriesOf(quantity, places) {
  const { axes, width, layers, isCorrelation } = quantity;
  const [i = 0, j = 0] = places ?? [];
  const labels = places?.map((place, axis) => axes[axis].levels[place]).join(isMatrix(quantity) ? " with " : " for ");
  const title = places ? quantity.title + (labels && ` of ${labels}`) : quantity.overall;
  if (places && isCorrelation && i === j)
    return { quantity, title, value: (row) => (singular[row] ? NaN : 1), differs: () => false };
  const [low, high] = i < j ? [i, j] : [j, i];
  const entry = !places
    ? width - 1
    : isCorrelation
      ? (high * (high - 1)) / 2 + low
      : i * (axes[1]?.levels.length ?? 1) + j;
  const bit = (k) => Boolean((quantity.differs[k >> 3] >> (k & 7)) & 1);
  const value = (row, layer = "value") => layers[layer][row * width + entry];
  return { quantity, title, value, differs: ([, , pair]) => bit(pair * width + entry) };
}

// The finite values at some rows, and whether they span decades. A singular stratum's zero has no logarithm.
function spanOf({ quantity, value }, rows) {
  const regular = rows.filter((row) => !singular[row]).map((row) => value(row));
  const [least, most] = extent(regular.filter((number) => number > 0 && number < Infinity));
  const isLog = Boolean(quantity?.isPositive) && most > 30 * least;
  const [low, high] = isLog ? [least, most] : extent(rows.map((row) => value(row)).filter(Number.isFinite));
  const drawn = (row, layer) => (isLog && (singular[row] || !(value(row, layer) > 0)) ? NaN : value(row, layer));
  return { low, high, isLog, drawn };
}
