// Numbers as text, with as many digits as their intervals call for.

const decade = (size) => Math.floor(Math.log10(size));

// `place` is the power of ten of the last digit. The default leaves four significant digits.
function format(value, place = decade(Math.abs(value)) - 3) {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "–" : value > 0 ? "∞" : "-∞";
  if (value === 0) return "0";
  const first = decade(Math.abs(value));
  if (place > 5 || (first < -4 && place < -6)) return value.toExponential(Math.max(0, Math.min(14, first - place)));
  const digits = Math.max(0, Math.min(20, -place));
  return value.toLocaleString("en-US", { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

const plural = (count, noun) => `${format(count, 0)} ${noun}${count === 1 ? "" : "s"}`;

// Two digits of the distance to the interval's nearer end. Without an interval there are four significant digits, or
// more if the strata differ only in later ones.
function lastPlace(series, row) {
  const { value, quantity } = series;
  const size = Math.abs(value(row));
  if (data.level) {
    const [lower, upper] = [value(row, "lower"), value(row, "upper")];
    const reach = Math.min(...[value(row) - lower, upper - value(row)].filter((gap) => gap > 1e-13 * size));
    if (reach < Infinity)
      return Math.min(decade(reach) - 1, quantity.isPositive && lower > 0 ? decade(lower) : Infinity);
  }
  if (quantity.isCorrelation) return -3;
  const [low, high] = (series.extent ??= extent(
    range(STRATA)
      .map((stratum) => value(stratum))
      .filter(Number.isFinite),
  ));
  return Math.min(decade(size || high || 1) - 3, high - low > 1e-8 * size ? decade(high - low) - 1 : Infinity);
}

// A row's value, with its interval if there is one.
function withInterval(series, row) {
  const place = lastPlace(series, row);
  const shown = format(series.value(row), place);
  if (!data.level || Number.isNaN(series.value(row))) return shown;
  const [lower, upper] = ["lower", "upper"].map((layer) => format(series.value(row, layer), place));
  return lower === upper ? shown : `${shown} (${lower} to ${upper})`;
}

// The common model's value, to the digits of a row that it stands beside, and to two at least.
function commonBeside(series, row) {
  const common = series.value(COMMON);
  return format(
    common,
    Math.min(lastPlace(series, row), series.quantity.isCorrelation ? -2 : decade(Math.abs(common)) - 1),
  );
}
