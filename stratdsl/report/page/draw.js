// Plotly's figures, and the tip that names a point in them. A user's text reaches Plotly only through `plain`.

const BLUE = "#1f5fa8";
const ORANGE = "#d9731a";
const RED = "#c0392b";
const INK = "#1c2430";
const evenly = (colours) => colours.map((colour, i) => [i / (colours.length - 1), colour]);
const DIVERGING = evenly(["#2166ac", "#67a9cf", "#d1e5f0", "#f7f7f7", "#fddbc7", "#ef8a62", "#b2182b"]);
const COUNTS = evenly(["#d3e2f2", "#5b9bd0", "#0b3169"]);

// Plotly reads tags and entities in every label.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

const axis = (title, more = {}) => ({
  title: { text: plain(title), standoff: 8 },
  automargin: true,
  fixedrange: true,
  zeroline: false,
  gridcolor: "#e9ecf0",
  exponentformat: "e",
  minexponent: 7,
  ...more,
});

// Round numbers from `low` to `high` on a logarithmic scale. `at` gives a number's position.
function logTicks(low, high, at = (value) => value) {
  const decades = Math.log10(high / low);
  const step = Math.ceil(decades / 7) || 1;
  const powers = range(Math.ceil(decades) + 4)
    .map((i) => decade(low) - 1 + i)
    .filter((power) => power % step === 0);
  const ticks = powers.flatMap((power) =>
    (decades < 2.5 ? [1, 2, 5] : [1]).map((round) => [round * 10 ** power, power]),
  );
  return {
    tickvals: ticks.map(([value]) => at(value)),
    ticktext: ticks.map(([value, power]) => (power < -4 ? value.toExponential(0) : format(value, power))),
  };
}

// Level i lies at position i, or else the levels lie in `order`. `room` is the axis's length in pixels.
function levelAxis({ name, levels, marks, offset, ordered }, room, isAcross, order = []) {
  const longest = marks.reduce((most, mark) => Math.max(most, mark.length), 1);
  const each = ordered ? (isAcross ? 12 + 7 * longest : 24) : 13;
  const least = Math.ceil(marks.length / Math.max(2, Math.floor(room / each)));
  const power = 10 ** Math.floor(Math.log10(least));
  const step = least <= 4 ? least : [1, 2, 5, 10].find((round) => round * power >= least) * power;
  // Both ends are marked, and a mark too near the last gives way to it.
  const last = marks.length - 1;
  const places = range(marks.length).filter((i) => i === 0 || i === last || (i % step === 0 && last - i >= least));
  return axis(name, {
    tickvals: places.map((i) => i + offset),
    ticktext: places.map((i) => plain(marks[order[i] ?? i])),
    range: [-0.5, levels.length - 0.5],
    tickangle: isAcross && !ordered && room / places.length < 7 * longest ? -90 : 0,
    showgrid: false,
    ticks: "outside",
    ticklen: 3,
    tickcolor: "#c5ccd5",
  });
}

// The colours for a span of values, and `shade`, which gives the number that stands for a value on that scale.
function colours({ low, high, isLog }) {
  const colorbar = {
    thickness: 10,
    outlinewidth: 0,
    exponentformat: "e",
    minexponent: 7,
    separatethousands: true,
    ypad: 0,
  };
  const shade = isLog ? Math.log10 : (value) => value;
  if (isLog) Object.assign(colorbar, logTicks(low, high, shade));
  const reach = Math.max(-low, high);
  const [colorscale, min, max] =
    low < 0 && high > 0 ? [DIVERGING, -reach, reach] : ["Viridis", shade(low), shade(high)];
  return { colorscale, colorbar, min, max, shade };
}

function heatMap(values, span, style) {
  const { colorscale, colorbar, min, max, shade } = colours(span);
  return {
    type: "heatmap",
    z: values.map((line) => line.map(shade)),
    colorscale,
    colorbar,
    zmin: min,
    zmax: max,
    ...style,
  };
}

// A trace of separate lines, each between two [x, y] points.
function segments(list, line, more) {
  const along = (i) => list.flatMap(([from, to]) => [from[i], to[i], null]);
  return { x: along(0), y: along(1), mode: "lines", line, hoverinfo: "skip", showlegend: false, ...more };
}

// `explain` gives the text for a point under the mouse or a finger. The page shows it itself, so Plotly never parses it.
function draw(plot, traces, layout, explain, pick) {
  const isNew = !plot.data;
  const [before, now] = [plot.drawn, JSON.stringify([traces, layout, plot.clientWidth])];
  Object.assign(plot, { explain, pick, drawn: now });
  if (now === before) return;
  const font = { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#3c4654" };
  const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" };
  const margin = { l: 44, r: 10, t: 8, b: 40 };
  Plotly.react(
    plot,
    traces.map((trace) => ({ hoverinfo: "none", ...trace })),
    { height: 340, width: plot.clientWidth, margin, font, legend, hovermode: "closest", dragmode: false, ...layout },
    { displayModeBar: false, typesetMath: false },
  );
  if (!isNew) return;
  plot.on("plotly_hover", ({ points, event }) => pointed === plot && showTip(plot.explain(points[0]), event));
  plot.on("plotly_unhover", () => (byId("tip").hidden = true));
  plot.on("plotly_click", ({ points, event }) => {
    if (plot.pick) change(() => plot.pick(points[0]));
    showTip(plot.explain(points[0]), event); // a finger has no other way to ask for it
  });
  for (const type of ["pointermove", "pointerdown"]) plot.addEventListener(type, () => (pointed = plot), true);
}

// Plotly repeats its last hover when it draws again, so a tip is shown only if the reader has pointed since.
let pointed = null;
function hideTip() {
  pointed = null;
  byId("tip").hidden = true;
}
for (const type of ["pointerdown", "keydown", "scroll"]) addEventListener(type, hideTip, true);

function showTip(text, { clientX, clientY }) {
  const tip = Object.assign(byId("tip"), { textContent: text, hidden: false });
  tip.style.left = "0";
  tip.style.left = `${Math.max(0, Math.min(clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.min(clientY + 14, innerHeight - tip.offsetHeight - 4)}px`;
}

function addChart(parent, chart) {
  const plot = addFigure(parent, chart.title);
  const date = (days) => new Date(days * 864e5).toISOString().slice(0, 16).replace("T", " ").replace(" 00:00", "");
  const curves = chart.curves.map((curve) => ({ ...curve, x: chart.dated ? curve.x.map(date) : curve.x }));
  const traces = curves.map(({ name, x, y, style, colour }) => ({
    name,
    x,
    y,
    mode: { dots: "markers", both: "lines+markers" }[style] ?? "lines",
    line: { color: colour, width: style === "guide" ? 1 : 2, dash: style === "guide" ? "dash" : "solid" },
    marker: { color: colour, size: style === "dots" ? 8 : 5 },
  }));
  const scaled = (title, isLog, key) => {
    const [low, high] = extent(chart.curves.flatMap((curve) => curve[key]));
    if (low === 0 && high === 1) return axis(title, { range: [-0.02, 1.02], dtick: 0.2 });
    return axis(title, isLog ? { type: "log", ...logTicks(low, high) } : {});
  };
  const text = (value) => (typeof value === "number" ? String(Number(value.toPrecision(6))) : (value ?? "–"));
  const points = curves
    .filter(({ style }) => style !== "guide")
    .flatMap(({ name, x, y }) => x.map((_, i) => [name, x[i], y[i]]));
  addValues(plot, (body) => fillTable(body, ["curve", chart.x, chart.y], points.length, (i) => points[i].map(text)));
  const explain = ({ data, x, y }) => `${data.name}\n${chart.x}: ${text(x)}\n${chart.y}: ${text(y)}`;
  return () =>
    draw(
      plot,
      traces,
      { height: 300, xaxis: scaled(chart.x, chart.log_x, "x"), yaxis: scaled(chart.y, chart.log_y, "y") },
      explain,
    );
}
