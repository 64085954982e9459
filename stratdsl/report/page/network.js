// Networks: a factor's irregular graph, and the picked stratum's partial correlations.

// `places` has an [x, y] between -1 and 1 for each node, and `lines` are the traces of the links.
function drawNetwork(plot, { marks }, places, lines, marker, explain, pick) {
  // A name stands on the outer side of its node, or above or below it where the page is narrow.
  const outwards = ([x, y]) => {
    const isBeside = plot.clientWidth >= 450 && Math.abs(x) > 0.3;
    const height = isBeside && Math.abs(y) < 0.3 ? "middle" : y < 0 ? "bottom" : "top";
    return `${height} ${!isBeside ? "center" : x < 0 ? "left" : "right"}`;
  };
  const isSmall = places.length <= 60;
  const nodes = {
    x: places.map(([x]) => x),
    y: places.map(([, y]) => y),
    mode: isSmall ? "markers+text" : "markers",
    text: marks.map(plain),
    textposition: places.map(outwards),
    textfont: { size: 11 },
    marker: { size: isSmall ? 14 : 7, ...marker },
    cliponaxis: false,
    showlegend: false,
  };
  const hidden = { visible: false, fixedrange: true, range: [-1.2, 1.2] };
  const room = Math.min(plot.clientWidth / 5, 6 * extent(marks.map((mark) => mark.length))[1]);
  const layout = {
    height: Math.min(places.length > 8 ? 440 : 300, plot.clientWidth + 40),
    margin: { l: room, r: room, t: 8, b: 8 },
    xaxis: hidden,
    yaxis: hidden,
  };
  draw(
    plot,
    [...lines, nodes],
    layout,
    ({ pointIndex }) => explain(pointIndex),
    pick && (({ pointIndex }) => pick(pointIndex)),
  );
}

function drawGraph(plot, series, f) {
  const { name, graph, start, levels } = factors[f];
  const rows = levels.map((_, level) => start + level);
  const span = spanOf(series, rows);
  const { colorscale, colorbar, min, max, shade } = colours(span);
  const links = (list) => list.map((ends) => ends.map((level) => graph.places[level]));
  const lines = [
    segments(links(graph.edges), { color: "#b5bdc8", width: 1 }),
    segments(links(differingLevels(series, f)), { color: RED, width: 2.5 }, DIFFER),
  ];
  const line = { color: INK, width: levels.map((_, level) => (level === state.levels[f] ? 3 : 0.5)) };
  const marker = { color: rows.map((row) => shade(span.drawn(row))), colorscale, colorbar, cmin: min, cmax: max, line };
  setCaption(plot, `${series.title}, on the graph of ${name}`);
  drawNetwork(
    plot,
    factors[f],
    graph.places,
    lines,
    marker,
    (level) => explainLevel(series, f, level),
    (level) => (state.levels[f] = level),
  );
}

// The columns lie on a circle, with a link for each partial correlation that is not zero.
function drawPartialCorrelations(plot, quantity, stratum) {
  const labels = quantity.axes[0].levels;
  const places = labels.map((_, i) => [Math.sin, Math.cos].map((along) => along((2 * Math.PI * i) / labels.length)));
  const neighbours = pairsOf(stratum);
  const all = labels.flatMap((_, i) =>
    range(i).map((j) => {
      const series = seriesOf(quantity, [i, j]);
      return { i, j, series, value: series.value(stratum), differs: neighbours.some(series.differs) };
    }),
  );
  const edges = all.filter((edge) => edge.value);
  const links = (list) => list.map(({ i, j }) => [places[i], places[j]]);
  const marked = segments(
    links(all.filter((edge) => edge.differs)),
    { color: "#f6cf4f", width: 10 },
    { name: "differs in a neighbouring stratum", showlegend: true },
  );
  // One trace for each sign and width keeps a large network quick.
  const thickness = ({ value }) => Math.sign(value) * Math.ceil(6 * Math.abs(value));
  const lines = [...new Set(edges.map(thickness))].map((width) =>
    segments(links(edges.filter((edge) => thickness(edge) === width)), {
      width: 1.4 * Math.abs(width) - 0.5,
      color: width > 0 ? "#b2182bb0" : "#2166acb0",
    }),
  );
  const explain = (node) => {
    const joined = edges
      .filter(({ i, j }) => i === node || j === node)
      .sort((a, b) => Math.abs(b.value) - Math.abs(a.value));
    const strongest = joined
      .slice(0, 12)
      .map(({ i, j, series }) => `${labels[i + j - node]}: ${withInterval(series, stratum)}`);
    return [`${labels[node]}, joined to ${joined.length}`, ...strongest].join("\n");
  };
  setCaption(plot, `network: ${edges.length} of ${all.length} pairs (red is positive, blue negative)`);
  drawNetwork(
    plot,
    quantity.axes[0],
    places,
    [marked, ...lines],
    { color: INK, size: labels.length <= 60 ? 9 : 4 },
    explain,
  );
}
