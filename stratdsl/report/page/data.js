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
  quantity.entries = unpack(quantity.entries);
  if (quantity.overall) quantity.overall.values = unpack(quantity.overall.values);
}

const range = (count) => Array.from({ length: count }, (_, i) => i);
const strides = factors.map((_, i) => factors.slice(i + 1).reduce((size, factor) => size * factor.levels.length, 1));
const stratumAt = (levels) => levels.reduce((stratum, level, i) => stratum + level * strides[i], 0);
const levelsOf = (stratum) => factors.map((factor, i) => Math.floor(stratum / strides[i]) % factor.levels.length);
const describe = (levels, which = range(factors.length)) =>
  which.map((i) => `${factors[i].name} = ${factors[i].levels[levels[i]]}`).join(", ");

function entry(quantity, stratum, i = 0, j = 0) {
  const start = (stratum * quantity.entries.length) / (COMMON + 1);
  if (!quantity.isCorrelation) return quantity.entries[start + i * (quantity.labels[1]?.length ?? 1) + j];
  if (i === j) return singular[stratum] ? NaN : 1;
  const [low, high] = i < j ? [i, j] : [j, i];
  return quantity.entries[start + (high * (high - 1)) / 2 + low];
}

function format(value, isCorrelation = false) {
  if (!Number.isFinite(value)) return "–";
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
