// Elements and Plotly figures. A user's text enters the page only as text nodes, or through `plain`.

const BLUE = "#1f5fa8";
const ORANGE = "#d9731a";
const evenly = (colours) => colours.map((colour, i) => [i / (colours.length - 1), colour]);
const DIVERGING = evenly(["#2166ac", "#67a9cf", "#d1e5f0", "#f7f7f7", "#fddbc7", "#ef8a62", "#b2182b"]);
const COUNTS = evenly(["#d3e2f2", "#5b9bd0", "#0b3169"]);

const byId = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function dropdown(id, label, options, chosen, choose) {
  const select = element("select", { id }, ...options.map((option) => element("option", {}, option)));
  select.selectedIndex = chosen;
  select.onchange = () => choose(select.selectedIndex);
  return element("label", {}, label, select);
}

function addFigure(parent, title, properties = {}) {
  const body = element("div", properties);
  parent.append(element("figure", {}, element("figcaption", {}, title), body));
  return body;
}

// Plotly reads tags and entities in every label.
function plain(text, most = 60) {
  const letters = [...text];
  const short = letters.length > most ? `${letters.slice(0, most - 1).join("")}…` : text;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

const axis = (title, more = {}) => ({
  title: { text: plain(title), standoff: 8 },
  automargin: true,
  fixedrange: true,
  zeroline: false,
  gridcolor: "#e9ecf0",
  exponentformat: "e",
  ...more,
});

// Level i lies at position i. `room` is the axis's length in pixels.
function levelAxis({ name, levels, marks, offset, ordered }, room, isAcross) {
  const longest = marks.reduce((most, mark) => Math.max(most, mark.length), 1);
  const each = ordered ? (isAcross ? 14 + 8 * longest : 24) : 13;
  const least = Math.ceil(marks.length / Math.max(2, Math.floor(room / each)));
  const decade = 10 ** Math.floor(Math.log10(least));
  const step = least <= 4 ? least : [1, 2, 5, 10].find((round) => round * decade >= least) * decade;
  // Both ends are marked, and a mark too near the last gives way to it.
  const last = marks.length - 1;
  const places = range(marks.length).filter((i) => i === 0 || i === last || (i % step === 0 && last - i >= least));
  return axis(name, {
    tickvals: places.map((i) => i + offset),
    ticktext: places.map((i) => plain(marks[i], 18)),
    range: [-0.5, levels.length - 0.5],
    showgrid: false,
    ticks: "outside",
    ticklen: 3,
    tickcolor: "#c5ccd5",
  });
}

function colours(low, high) {
  if (!(low < 0 && high > 0)) return { colorscale: "Viridis", zmin: low, zmax: high };
  return { colorscale: DIVERGING, zmin: -Math.max(-low, high), zmax: Math.max(-low, high) };
}

const heatMap = (z, style) => ({
  type: "heatmap",
  z,
  colorbar: { thickness: 10, outlinewidth: 0, exponentformat: "e", ypad: 0 },
  ...style,
});

// `explain` gives the text for a point under the mouse. The page shows it itself, so Plotly never parses it.
function draw(plot, traces, layout, explain, pick) {
  const isNew = !plot.data;
  Object.assign(plot, { explain, pick });
  const font = { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#3c4654" };
  const legend = { orientation: "h", x: 0, y: 1, yanchor: "bottom" };
  const margin = { l: 44, r: 10, t: 8, b: 40 };
  Plotly.react(
    plot,
    traces.map((trace) => ({ hoverinfo: "none", ...trace })),
    { height: 340, width: plot.clientWidth, margin, font, legend, hovermode: "closest", dragmode: false, ...layout },
    { displayModeBar: false, typesetMath: false },
  );
  if (!isNew) return;
  plot.on("plotly_hover", ({ points, event }) => showTip(plot.explain(points[0]), event));
  plot.on("plotly_unhover", () => (byId("tip").hidden = true));
  plot.on("plotly_click", ({ points }) => plot.pick?.(points[0]));
}

function showTip(text, { clientX, clientY }) {
  const tip = Object.assign(byId("tip"), { textContent: text, hidden: false });
  tip.style.left = "0";
  tip.style.left = `${Math.max(0, Math.min(clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.min(clientY + 14, innerHeight - tip.offsetHeight - 4)}px`;
}

function drawChart(plot, chart) {
  const traces = chart.curves.map(({ name, x, y, style, colour }) => ({
    name,
    x: chart.dated ? x.map((days) => new Date(days * 864e5).toISOString().slice(0, 19)) : x,
    y,
    mode: { dots: "markers", both: "lines+markers" }[style] ?? "lines",
    line: { color: colour, width: style === "guide" ? 1 : 2, dash: style === "guide" ? "dash" : "solid" },
    marker: { color: colour, size: style === "dots" ? 8 : 5 },
  }));
  const scaled = (title, isLog, key) => {
    const values = chart.curves.flatMap((curve) => curve[key]);
    const decades = Math.log10(Math.max(...values) / Math.min(...values));
    if (Math.min(...values) === 0 && Math.max(...values) === 1) return axis(title, { range: [-0.02, 1.02], dtick: 0.2 });
    return axis(title, isLog ? { type: "log", minorloglabels: "complete", dtick: decades < 2 ? "D2" : Math.ceil(decades / 7) } : {});
  };
  const layout = { height: 300, xaxis: scaled(chart.x, chart.log_x, "x"), yaxis: scaled(chart.y, chart.log_y, "y") };
  const explain = ({ data, x, y }) => `${data.name}\n${chart.x}: ${chart.dated ? x : format(x)}\n${chart.y}: ${Number(y.toPrecision(6))}`;
  draw(plot, traces, layout, explain);
}
