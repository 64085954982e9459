// One number over the strata: a line for one factor, a heat map for two, and a slice for more.

// Counts that are all but equal get a sentence, and no picture.
const [fewest, most] = [Math.min, Math.max].map((end) => rows.reduce((a, b) => end(a, b)));
const evenRows = most - fewest <= Math.max(fewest > 4 ? 1 : 0, most / 20);
byId("rows-plot").parentElement.hidden = evenRows;
byId("quantity-plot").parentElement.classList.toggle("wide", evenRows);

function chooseQuantity(place) {
  const quantity = quantities[place];
  Object.assign(state, { quantity: place, entry: quantity.isCorrelation ? null : quantity.labels.map(() => 0) });
}

function chosenSeries() {
  const quantity = quantities[state.quantity];
  const { overall, isCorrelation } = quantity;
  if (!state.entry) return { title: overall.title, isCorrelation, value: (stratum, layer) => overallOf(quantity, stratum, layer) };
  const places = [...state.entry];
  const labels = places.map((place, i) => quantity.labels[i][place]).join(", ");
  const title = quantity.title + (labels && `: ${labels}`);
  return { title, isCorrelation, value: (stratum, layer) => entry(quantity, stratum, places[0], places[1], layer) };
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
  if (!evenRows) drawSeries(byId("rows-plot"), { title: "training rows", isCount: true, value: (stratum) => rows[stratum] });
  const gaps = singular.includes(1) && quantities[0].name === "volatility" ? " Singular strata are left blank." : "";
  const even = evenRows ? ` Every stratum has ${fewest === most ? "" : `${format(fewest)} to `}${format(most)} training row${most === 1 ? "" : "s"}.` : "";
  const scale = factors.length > 2 ? " All slices share one colour scale." : "";
  byId("strata-note").textContent = `Click a stratum to pick it.${even}${scale}${gaps}${bandsNote()}`;
}

function bandsNote() {
  if (!data.level) return " For error bars, fit with --intervals.";
  const shown =
    factors.length === 1
      ? `The band is each stratum's ${data.level} interval. A red line joins`
      : `Point at a stratum for its ${data.level} interval. A line parts`;
  return ` ${shown} neighbours that differ: the ${data.level} interval of their difference leaves out zero, as it may by chance for one equal pair in ten. A ring marks a stratum that differs from a neighbour not drawn beside it.`;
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
    const read = (layer) => series.value(stratumAt(levels), layer);
    const value = series.isCount ? format(read()) : withInterval(read, series.isCorrelation);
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
  const own = { name: "stratified", x, y: x.map((k) => value(k)), marker: { color: BLUE, size: 6 } };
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
  return [[{ ...own, mode }, common, ...(data.level ? lineBands(value, x) : [])], layout];
}

const RED = "#c0392b";
const differs = (value, stratum, bit) => (value(stratum, "differs") >> bit) & 1;
const rings = (x, y, color) => ({ x, y, mode: "markers", marker: { symbol: "circle-open", size: 10, color }, hoverinfo: "skip", showlegend: false });

function lineBands(value, x) {
  const [y, lower, upper] = ["value", "lower", "upper"].map((layer) => x.map((k) => value(k, layer)));
  const quiet = { x, mode: "lines", hoverinfo: "skip", line: { width: 0 } };
  const name = `${data.level} interval`;
  const bars = { array: upper.map((end, k) => end - y[k]), arrayminus: lower.map((end, k) => y[k] - end), color: BLUE, thickness: 1 };
  const band = factors[0].ordered
    ? [{ ...quiet, y: lower, showlegend: false }, { ...quiet, y: upper, name, fill: "tonexty", fillcolor: `${BLUE}2e` }]
    : [{ ...quiet, y, showlegend: false, error_y: bars }];
  const steps = x.filter((k) => differs(value, k, 0));
  const joined = (places) => steps.flatMap((k) => [places[k], places[k + 1], null]);
  const marks = { ...quiet, name: "neighbours differ", x: joined(x), y: joined(y), line: { color: RED, width: 3 } };
  const apart = x.filter((k) => differs(value, k, ELSEWHERE));
  return [...band, marks, rings(apart, apart.map((k) => y[k]), RED)];
}

function mapMarks(value, across, up) {
  const [borders, apart] = [{ x: [], y: [] }, []];
  const others = [...slicedFactors(), ELSEWHERE];
  for (const y of range(up.levels.length)) {
    for (const x of range(across.levels.length)) {
      const stratum = stratumAt(levelsAt(x, y));
      for (const [factor, x0, y0] of [[state.across, 0.5, -0.5], [state.up, -0.5, 0.5]]) {
        if (!differs(value, stratum, factor)) continue;
        borders.x.push(x + x0, x + 0.5, null);
        borders.y.push(y + y0, y + 0.5, null);
      }
      const before = (i) => state.levels[i] > 0 && differs(value, stratum - strides[i], i);
      if (others.some((bit) => differs(value, stratum, bit)) || slicedFactors().some(before)) apart.push([x, y]);
    }
  }
  const lines = (color, width) => ({ ...borders, mode: "lines", line: { color, width }, hoverinfo: "skip", showlegend: false });
  const ringed = rings(apart.map(([x]) => x), apart.map(([, y]) => y), "#ff5a4a");
  ringed.marker.size = Math.max(3, Math.min(8, 180 / Math.max(up.levels.length, across.levels.length / 1.5)));
  return [lines("#ff5a4a", 1.5), ringed];
}

function mapOf({ value, isCount }) {
  const [across, up] = [factors[state.across], factors[state.up]];
  const z = up.levels.map((_, y) => across.levels.map((_, x) => value(stratumAt(levelsAt(x, y)))));
  const all = range(COMMON).map((k) => value(k)).filter(Number.isFinite);
  const [low, high] = [Math.min, Math.max].map((end) => all.reduce((a, b) => end(a, b), all[0] ?? 0));
  // An empty stratum is white, however many rows the fullest has.
  const counts = { colorscale: [[0, "#fff"], [0.5 / Math.max(high, 2), COUNTS[0][1]], ...COUNTS.slice(1)], zmin: 0, zmax: high };
  const [x, y] = [state.levels[state.across], state.levels[state.up]];
  const frame = (color, width) => ({ type: "rect", x0: x - 0.5, x1: x + 0.5, y0: y - 0.5, y1: y + 0.5, line: { color, width } });
  const layout = { yaxis: levelAxis(up, 290, false), plot_bgcolor: "#cfd4da", shapes: [frame("#fff", 4), frame("#1c2430", 1.5)] };
  return [[heatMap(z, isCount ? counts : colours(low, high)), ...(data.level && !isCount ? mapMarks(value, across, up) : [])], layout];
}
