// The embedded numbers, and what the reader has chosen.

const data = JSON.parse(document.getElementById("data").textContent);

function unpack({ type, base64, unit, absent }) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stored = new { float32: Float32Array, int16: Int16Array, uint8: Uint8Array }[type](bytes.buffer);
  return Float64Array.from(stored, (value) => (value === absent ? NaN : value * unit));
}

const { factors, quantities } = data;
const rows = unpack(data.rows);
const singular = unpack(data.singular);
const COMMON = rows.length; // the common model is stored after the last stratum
for (const quantity of quantities) {
  for (const name in quantity.layers) quantity.layers[name] = unpack(quantity.layers[name]);
}

const range = (count) => Array.from({ length: count }, (_, i) => i);
const strides = factors.map((_, i) => factors.slice(i + 1).reduce((size, factor) => size * factor.levels.length, 1));
const stratumAt = (levels) => levels.reduce((stratum, level, i) => stratum + level * strides[i], 0);
const levelsOf = (stratum) => factors.map((factor, i) => Math.floor(stratum / strides[i]) % factor.levels.length);
const describe = (levels, which = range(factors.length)) =>
  which.map((i) => `${factors[i].name} = ${factors[i].levels[levels[i]]}`).join(", ");

// A stratum's entries are followed by any overall value. The layers are "value" and, for a fit with intervals, "lower",
// "upper" and "differs", whose bit f is set if the next level of factor f differs.
const ELSEWHERE = 7; // the bit for any other neighbour
const overallOf = (quantity, stratum, layer = "value") => quantity.layers[layer][(stratum + 1) * quantity.width - 1];

function entry(quantity, stratum, i = 0, j = 0, layer = "value") {
  const [start, values] = [stratum * quantity.width, quantity.layers[layer]];
  if (!quantity.isCorrelation) return values[start + i * (quantity.labels[1]?.length ?? 1) + j];
  if (i === j) return layer === "differs" ? 0 : singular[stratum] ? NaN : 1;
  const [low, high] = i < j ? [i, j] : [j, i];
  return values[start + (high * (high - 1)) / 2 + low];
}

// A value, with its interval if there is one. `read` takes a layer's name.
function withInterval(read, isCorrelation) {
  const ends = data.level ? ["lower", "upper"].map((layer) => format(read(layer), isCorrelation)) : null;
  return format(read("value"), isCorrelation) + (ends ? ` (${ends.join(" to ")})` : "");
}

function format(value, isCorrelation = false) {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "–" : value > 0 ? "∞" : "-∞";
  if (isCorrelation) return value.toFixed(3);
  const size = Math.abs(value);
  if (size < 1000 && Number.isInteger(value)) return String(value);
  if (size >= 1000 && size < 1e7) return Math.round(value).toLocaleString("en-US");
  return size >= 1e7 || (size > 0 && size < 1e-4) ? value.toExponential(3) : value.toPrecision(4);
}

const state = {
  levels: levelsOf(rows.reduce((best, count, stratum) => (count > rows[best] ? stratum : best), 0)),
  quantity: 0,
  entry: null, // a place on each axis of the quantity, or null for its overall value
  across: 0,
  up: 1,
};
