// The chosen number over two factors, as a heat map or as a few lines. Any others stay at the picked stratum's levels.

const slicedFactors = () => range(factors.length).filter((i) => i !== state.across && i !== state.up);
const sliced = (title) => (factors.length > 2 ? `${title} at ${describe(state.levels, slicedFactors())}` : title);
const LINE_COLOURS = [BLUE, ORANGE, "#3c9160", "#8e5bb5"];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

// The levels along both sides, the levels at the cell [x, y], and the picked cell.
function cellsOf() {
  const sides = [state.across, state.up];
  const orders = sides.map((f) => orderOf(chosenSeries(), f));
  const levelsAt = (...cell) =>
    state.levels.map((level, f) => (sides.includes(f) ? orders[sides.indexOf(f)][cell[sides.indexOf(f)]] : level));
  return { orders, levelsAt, picked: sides.map((f, i) => orders[i].indexOf(state.levels[f])) };
}

// A line between cells that are neighbours along an ordered factor, and differ.
function borders(series, { orders }, width) {
  const lines = pairs
    .filter((pair) => pair[0] < STRATA && series.differs(pair))
    .flatMap(([a, b]) => {
      const [levels, next] = [a, b].map(levelsOf);
      const [x, y] = [state.across, state.up].map((f, i) => orders[i].indexOf(levels[f]));
      const steps = (f) => (factors[f].ordered || factors[f].levels.length === 2) && next[f] === levels[f] + 1;
      if (slicedFactors().some((f) => levels[f] !== state.levels[f]) || !(steps(state.across) || steps(state.up)))
        return [];
      return [[steps(state.across) ? [x + 0.5, y - 0.5] : [x - 0.5, y + 0.5], [x + 0.5, y + 0.5]]];
    });
  return segments(lines, { color: "#ff5a4a", width });
}

// Without a `series`, it draws the counts of training rows.
function drawGrid(plot, series) {
  const [across, up, cells] = [factors[state.across], factors[state.up], cellsOf()];
  const span = spanOf(series ?? { value: (row) => counts[row] }, range(STRATA));
  const values = up.levels.map((_, y) => across.levels.map((_, x) => span.drawn(stratumAt(cells.levelsAt(x, y)))));
  // Levels without an order stand apart. An empty stratum is white, however many rows the fullest has.
  const gap = ({ ordered, levels }) => (ordered || levels.length > 60 ? 0 : 3);
  const shades = series
    ? {}
    : { colorscale: [[0, "#fff"], [0.5 / Math.max(span.high, 2), COUNTS[0][1]], ...COUNTS.slice(1)], zmin: 0 };
  const traces = [heatMap(values, span, { xgap: gap(across), ygap: gap(up), ...shades })];
  const cellSize = Math.min(plot.clientWidth / across.levels.length, 290 / up.levels.length);
  if (series && data.level) traces.push(borders(series, cells, Math.min(1.5, cellSize / 12)));
  const [x, y] = cells.picked;
  const frame = (color, width) => ({
    type: "rect",
    x0: x - 0.5,
    x1: x + 0.5,
    y0: y - 0.5,
    y1: y + 0.5,
    line: { color, width },
  });
  const layout = {
    xaxis: levelAxis(across, plot.clientWidth - 110, true, cells.orders[0]),
    yaxis: levelAxis(up, 290, false, cells.orders[1]),
    plot_bgcolor: "#e1e5ea",
    shapes: [frame("#fff", 4), frame(INK, 1.5)],
  };
  setCaption(plot, sliced(series?.title ?? "training rows") + (span.isLog ? " (logarithmic scale)" : ""));
  const explain = ({ x, y }) => explainStratum(stratumAt(cells.levelsAt(x, y))).join("\n");
  draw(plot, traces, layout, explain, ({ x, y }) => (state.levels = cells.levelsAt(x, y)));
}

// A few long curves, such as each sex's rate by age, are compared more easily than strips of colour.
function suitsLines() {
  const [across, up] = [factors[state.across], factors[state.up]];
  return across.ordered && across.levels.length >= 8 && up.levels.length <= LINE_COLOURS.length;
}

function drawLines(plot, series) {
  const [across, up, { orders, levelsAt, picked }] = [factors[state.across], factors[state.up], cellsOf()];
  const lines = orders[1].map((_, y) => orders[0].map((_, x) => stratumAt(levelsAt(x, y))));
  const span = spanOf(series, lines.flat());
  const style = (y) => ({ name: plain(`${up.name} = ${up.levels[orders[1][y]]}`), showlegend: true, meta: y });
  const traces = lines.flatMap((rows, y) => lineTraces(span, rows, LINE_COLOURS[y], style(y)));
  const layout = {
    xaxis: levelAxis(across, plot.clientWidth - 70, true),
    yaxis: valueAxis(span),
    shapes: [pickedLine("x", picked[0])],
  };
  setCaption(plot, sliced(series.title));
  const at = ({ pointIndex, data }) => levelsAt(pointIndex, data.meta);
  draw(
    plot,
    traces,
    layout,
    (point) => explainStratum(stratumAt(at(point))).join("\n"),
    (point) => (state.levels = at(point)),
  );
}

function explainStratum(stratum) {
  const series = chosenSeries();
  return [
    describe(levelsOf(stratum)),
    `${series.title}: ${withInterval(series, stratum)}`,
    plural(counts[stratum], "training row"),
  ];
}

function explainPicked() {
  const stratum = stratumAt(state.levels);
  const others = pairsOf(stratum)
    .filter(chosenSeries().differs)
    .map(([a, b]) => levelsOf(a + b - stratum));
  const names = others.map((levels) =>
    describe(
      levels,
      range(factors.length).filter((f) => levels[f] !== state.levels[f]),
    ),
  );
  const [where, value] = explainStratum(stratum);
  return [where, value, ...(names.length ? [`It differs from its neighbours at ${names.join("; ")}.`] : [])].join("\n");
}

function movePick(event) {
  if (!(event.key in ARROWS) || event.altKey || event.metaKey) return;
  event.preventDefault();
  const { orders, levelsAt, picked } = cellsOf();
  const cell = picked.map((place, i) => Math.max(0, Math.min(orders[i].length - 1, place + ARROWS[event.key][i])));
  change(() => (state.levels = levelsAt(...cell)));
}

function addGrid() {
  for (const [side, other] of factors.length > 2
    ? [
        ["across", "up"],
        ["up", "across"],
      ]
    : []) {
    addList(
      byId("slices"),
      side,
      () => [side, factorNames, state[side]],
      (f) => {
        if (f === state[other]) state[other] = state[side];
        state[side] = f;
      },
    );
  }
  factors.forEach((_, f) => addLevelList(byId("slices"), `slice-${f}`, f, () => slicedFactors().includes(f)));
  const parent = byId("strata").querySelector(".pair");
  const plot = addFigure(parent, "", {
    id: "quantity-plot",
    tabIndex: 0,
    onkeydown: movePick,
    role: "group",
    ariaLabel: "The strata. The arrow keys pick one.",
  });
  updates.push(
    () => (suitsLines() ? drawLines : drawGrid)(plot, chosenSeries()),
    () => (byId("picked").textContent = explainPicked()),
  );
  // Counts that are all but equal get a sentence, and no picture.
  const [fewest, most] = extent(counts.slice(0, STRATA));
  const isEven = most - fewest <= Math.max(fewest > 4 ? 1 : 0, most / 20);
  plot.parentElement.classList.toggle("wide", isEven);
  const rowsPlot = !isEven && addFigure(parent, "", { id: "rows-plot" });
  if (rowsPlot) updates.push(() => drawGrid(rowsPlot));
  updates.push(() => {
    byId("strata-note").textContent = sentences(
      "Pick a stratum by a click, a tap or the arrow keys.",
      isEven &&
        `Every stratum has ${fewest === most ? "" : `${format(fewest, 0)} to `}${plural(most, "training row")}.`,
      !suitsLines() && factors.length > 2 && "All slices share one colour scale.",
      singular.includes(1) && "Singular strata may be left blank.",
      suitsLines()
        ? data.level && `The bands are ${data.level} intervals.`
        : pairs.length && "A red line parts neighbours that differ.",
    );
  });
}
