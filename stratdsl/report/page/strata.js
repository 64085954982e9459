// One number over the strata: a line for one factor, a heat map for two, and a slice for more.

function chooseQuantity(place) {
  const quantity = quantities[place];
  Object.assign(state, { quantity: place, entry: quantity.overall ? null : quantity.labels.map(() => 0) });
}

function chosenSeries() {
  const quantity = quantities[state.quantity];
  const { overall, isCorrelation } = quantity;
  if (!state.entry) return { title: overall.title, isCorrelation, value: (stratum) => overall.values[stratum] };
  const places = [...state.entry];
  const labels = places.map((place, i) => quantity.labels[i][place]).join(", ");
  const title = quantity.title + (labels && `: ${labels}`);
  return { title, isCorrelation, value: (stratum) => entry(quantity, stratum, ...places) };
}

function entryChoices() {
  const { axes, labels, overall, isCorrelation } = quantities[state.quantity];
  return axes.flatMap((name, i) => {
    if (labels[i].length === 1 || (i > 0 && !state.entry)) return [];
    const extra = overall && i === 0 ? [isCorrelation ? "(all pairs)" : "(all columns)"] : [];
    const choose = (option) => {
      const place = option - extra.length;
      if (place < 0) state.entry = null;
      else (state.entry ??= labels.map(() => (place === 0 ? 1 : 0)))[i] = place;
      refresh();
    };
    const label = isCorrelation ? ["of", "with"][i] : name;
    return dropdown(`entry-${i}`, label, [...extra, ...labels[i]], (state.entry?.[i] ?? -1) + extra.length, choose);
  });
}

const slicedFactors = () => range(factors.length).filter((i) => i !== state.across && i !== state.up);

function sliceChoices() {
  if (factors.length < 3) return [];
  const names = factors.map((factor) => factor.name);
  const side = (own, other) =>
    dropdown(own, own, names, state[own], (place) => {
      if (place === state[other]) state[other] = state[own];
      state[own] = place;
      refresh();
    });
  return [side("across", "up"), side("up", "across"), ...slicedFactors().map((i) => levelChoice("slice", i))];
}

function showStrata() {
  const titles = quantities.map((quantity) => quantity.title);
  const choose = (place) => {
    chooseQuantity(place);
    refresh();
  };
  const first = titles.length > 1 ? [dropdown("quantity", "show", titles, state.quantity, choose)] : [];
  byId("choices").replaceChildren(...first, ...entryChoices(), ...sliceChoices());
  drawSeries(byId("quantity-plot"), chosenSeries());
  drawSeries(byId("rows-plot"), { title: "training rows", isCount: true, value: (stratum) => rows[stratum] });
  const gaps = singular.includes(1) && quantities[0].name === "volatility" ? " Singular strata are left blank." : "";
  const scale = factors.length > 2 ? " All slices share one colour scale." : "";
  byId("strata-note").textContent = `Click a stratum to pick it.${scale}${gaps}`;
}

function levelsAt(x, y) {
  return state.levels.map((level, i) => (i === state.across ? x : i === state.up ? y : level));
}

function drawSeries(plot, series) {
  const slice = describe(state.levels, slicedFactors());
  plot.previousElementSibling.textContent = series.title + (slice && ` at ${slice}`);
  const [traces, layout] = factors.length === 1 ? lineOf(series) : mapOf(series);
  layout.xaxis = levelAxis(factors[state.across], plot.clientWidth - 110, true);
  const explain = ({ x, y }) => {
    const levels = levelsAt(x, y);
    const value = format(series.value(stratumAt(levels)), series.isCorrelation);
    return `${describe(levels)}\n${series.title}: ${value}`;
  };
  draw(plot, traces, layout, explain, ({ x, y }) => {
    state.levels = levelsAt(x, y);
    refresh();
  });
}

function lineOf({ value, isCount }) {
  const [x, picked] = [range(COMMON), state.levels[0]];
  const line = { color: "#1c2430", width: 1, dash: "dot" };
  const layout = {
    yaxis: axis(""),
    hovermode: "x",
    shapes: [{ type: "line", x0: picked, x1: picked, yref: "paper", y0: 0, y1: 1, line }],
  };
  const own = { name: "stratified", x, y: x.map(value), marker: { color: BLUE, size: 6 } };
  if (isCount) return [[{ ...own, type: "bar", marker: { color: "#5b9bd0" } }], { ...layout, bargap: COMMON > 60 ? 0 : 0.15 }];
  const common = {
    name: "common model",
    x: [-0.5, COMMON - 0.5],
    y: [value(COMMON), value(COMMON)],
    mode: "lines",
    line: { color: ORANGE, dash: "dash", width: 1.5 },
    hoverinfo: "skip",
  };
  const mode = factors[0].ordered ? (COMMON > 60 ? "lines" : "lines+markers") : "markers";
  return [[{ ...own, mode }, common], layout];
}

function mapOf({ value, isCount }) {
  const [across, up] = [factors[state.across], factors[state.up]];
  const z = up.levels.map((_, y) => across.levels.map((_, x) => value(stratumAt(levelsAt(x, y)))));
  const all = range(COMMON).map(value).filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map((end) => all.reduce((a, b) => end(a, b), all[0] ?? 0));
  // An empty stratum is white, however many rows the fullest has.
  const counts = { colorscale: [[0, "#fff"], [0.5 / Math.max(high, 2), COUNTS[0][1]], ...COUNTS.slice(1)], zmin: 0, zmax: high };
  const [x, y] = [state.levels[state.across], state.levels[state.up]];
  const frame = (color, width) => ({ type: "rect", x0: x - 0.5, x1: x + 0.5, y0: y - 0.5, y1: y + 0.5, line: { color, width } });
  const layout = { yaxis: levelAxis(up, 290, false), plot_bgcolor: "#cfd4da", shapes: [frame("#fff", 4), frame("#1c2430", 1.5)] };
  return [[heatMap(z, isCount ? counts : colours(low, high))], layout];
}
