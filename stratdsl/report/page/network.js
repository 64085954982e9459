// The picked stratum's network: columns on a circle, with a line for each partial correlation that is not zero.

function drawNetwork(plot, quantity, stratum) {
  const labels = quantity.labels[0];
  const angles = labels.map((_, i) => Math.PI / 2 - (2 * Math.PI * i) / labels.length);
  const [x, y] = [Math.cos, Math.sin].map((along) => angles.map(along));
  const edges = labels.flatMap((_, i) => range(i).map((j) => [i, j, entry(quantity, stratum, i, j)])).filter((edge) => edge[2]);
  // One trace for each sign and width keeps a large network quick.
  const thickness = (value) => Math.sign(value) * Math.ceil(6 * Math.abs(value));
  const traces = [...new Set(edges.map((edge) => thickness(edge[2])))].map((width) => {
    const own = edges.filter((edge) => thickness(edge[2]) === width);
    const ends = (places) => own.flatMap(([i, j]) => [places[i], places[j], null]);
    const line = { width: 1.4 * Math.abs(width) - 0.5, color: width > 0 ? "#b2182bb0" : "#2166acb0" };
    return { x: ends(x), y: ends(y), mode: "lines", line, hoverinfo: "skip" };
  });
  const side = (value, low, middle, high) => (value < -0.3 ? low : value > 0.3 ? high : middle);
  const nodes = {
    x,
    y,
    mode: labels.length <= 60 ? "markers+text" : "markers",
    text: labels.map((label) => plain(label, 16)),
    textposition: labels.map((_, i) => `${side(y[i], "bottom", "middle", "top")} ${side(x[i], "left", "center", "right")}`),
    marker: { color: "#1c2430", size: labels.length <= 60 ? 9 : 4 },
    cliponaxis: false,
  };
  const hidden = { visible: false, fixedrange: true, range: [-1.2, 1.2] };
  const layout = { height: Math.min(labels.length > 8 ? 440 : 260, plot.clientWidth), margin: { l: 40, r: 40, t: 8, b: 8 }, showlegend: false };
  const explain = ({ pointIndex: i }) => {
    const own = edges.filter((edge) => edge[0] === i || edge[1] === i).sort((a, b) => Math.abs(b[2]) - Math.abs(a[2]));
    const lines = own.slice(0, 12).map(([a, b, value]) => `${labels[a + b - i]}: ${format(value, true)}`);
    return [`${labels[i]}, joined to ${own.length}`, ...lines].join("\n");
  };
  const pairs = (labels.length * (labels.length - 1)) / 2;
  plot.previousElementSibling.textContent = `network: ${edges.length} of ${pairs} pairs (red is positive, blue negative)`;
  draw(plot, [...traces, nodes], { ...layout, xaxis: hidden, yaxis: { ...hidden, scaleanchor: "x" } }, explain);
}
