// The chosen number along one factor at a time: its main effects, or with a single factor its strata.

const DIFFER = { name: "neighbours differ", showlegend: true };

const pairsAlong = ({ start, levels }) => pairs.filter(([a]) => a >= start && a < start + levels.length);

// The neighbouring levels of a factor whose main effects differ.
function differingLevels(series, f) {
  const differing = pairsAlong(factors[f]).filter(series.differs);
  return differing.map(([a, b]) => [a - factors[f].start, b - factors[f].start]);
}

// A factor's levels as they are drawn. Those of an irregular graph have no order of their own, and go by their values.
function orderOf(series, f) {
  const { start, levels, irregular } = factors[f];
  const key = (level) => series.value(start + level) || 0;
  return irregular ? range(levels.length).sort((a, b) => key(b) - key(a)) : range(levels.length);
}

function explainLevel(series, f, level) {
  const { name, levels, start } = factors[f];
  return `${name} = ${levels[level]}\n${series.title}: ${withInterval(series, start + level)}\n${plural(counts[start + level], "training row")}`;
}

const BAND = { name: `${data.level} interval`, showlegend: true };

// The values at some rows as a line, over their band, which runs only between levels that have both ends.
function lineTraces({ drawn }, rows, color, style) {
  const x = range(rows.length);
  const marker = { size: 6, symbol: rows.map((row) => (counts[row] ? "circle" : "circle-open")) };
  const line = {
    x,
    y: rows.map((row) => drawn(row)),
    mode: x.length > 60 ? "lines" : "lines+markers",
    line: { color },
    marker,
    ...style,
  };
  if (!data.level) return [line];
  const [lower, upper] = ["lower", "upper"].map((layer) => rows.map((row) => drawn(row, layer)));
  const bounded = x.slice(1).filter((k) => Number.isFinite(lower[k - 1] + upper[k - 1] + lower[k] + upper[k]));
  const outline = (corners) => bounded.flatMap((k) => [...corners(k), null]);
  const shape = {
    x: outline((k) => [k - 1, k, k, k - 1]),
    y: outline((k) => [lower[k - 1], lower[k], upper[k], upper[k - 1]]),
  };
  return [
    {
      ...shape,
      ...BAND,
      showlegend: !style.showlegend,
      mode: "none",
      fill: "toself",
      fillcolor: `${color}2e`,
      hoverinfo: "skip",
    },
    line,
  ];
}

// The values at some rows as dots, one below another, over their intervals.
function dotTraces({ drawn }, rows) {
  const marker = { color: BLUE, size: 8, symbol: rows.map((row) => (counts[row] ? "circle" : "circle-open")) };
  const dots = { x: rows.map((row) => drawn(row)), y: range(rows.length), mode: "markers", marker, showlegend: false };
  if (!data.level) return [dots];
  const bars = rows.map((row, k) => ["lower", "upper"].map((layer) => [drawn(row, layer), k]));
  return [segments(bars, { color: `${BLUE}66`, width: 4 }, BAND), dots];
}

const valueAxis = ({ low, high, isLog }) =>
  isLog ? axis("logarithmic scale", { type: "log", ...logTicks(low, high) }) : axis("", { separatethousands: true });

// A dotted line across the picture at the picked level, which lies along the axis "x" or "y".
function pickedLine(along, place) {
  const other = along === "x" ? "y" : "x";
  const ends = {
    [`${along}0`]: place,
    [`${along}1`]: place,
    [`${other}ref`]: "paper",
    [`${other}0`]: 0,
    [`${other}1`]: 1,
  };
  return { type: "line", layer: "below", line: { color: "#8a94a0", width: 1, dash: "dot" }, ...ends };
}

// Only levels that have an order are joined by a line.
function drawEffect(plot, series, f) {
  const factor = factors[f];
  const order = orderOf(series, f);
  const rows = order.map((level) => factor.start + level);
  const span = spanOf(series, rows);
  let traces, layout;
  if (factor.ordered) {
    const steps = differingLevels(series, f).filter(([a, b]) => b === a + 1);
    const marks = segments(
      steps.map((ends) => ends.map((k) => [k, span.drawn(rows[k])])),
      { color: RED, width: 2 },
      DIFFER,
    );
    traces = [...lineTraces(span, rows, BLUE, { showlegend: false }), marks];
    layout = {
      height: 280,
      hovermode: "x",
      xaxis: levelAxis(factor, plot.clientWidth - 70, true),
      yaxis: valueAxis(span),
    };
  } else {
    const height = rows.length > 70 ? 440 : 110 + 17 * rows.length;
    const yaxis = { ...levelAxis(factor, height - 70, false, order), range: [rows.length - 0.5, -0.5] };
    traces = dotTraces(span, rows);
    layout = { height, hovermode: "y", xaxis: valueAxis(span), yaxis };
  }
  if (factors.length === 1) {
    const ends = [-0.5, rows.length - 0.5].map((place) =>
      factor.ordered ? [place, span.drawn(COMMON)] : [span.drawn(COMMON), place],
    );
    traces.push(
      segments([ends], { color: ORANGE, dash: "dash", width: 1.5 }, { name: "common model", showlegend: true }),
    );
  }
  layout.shapes = [pickedLine(layout.hovermode, order.indexOf(state.levels[f]))];
  setCaption(plot, `${series.title}, by ${factor.name}`);
  draw(
    plot,
    traces,
    layout,
    ({ pointIndex }) => explainLevel(series, f, order[pointIndex]),
    ({ pointIndex }) => (state.levels[f] = order[pointIndex]),
  );
}

function tabulateEffect(body, series, f) {
  const { name, levels, start } = factors[f];
  const others = levels.map(() => []);
  for (const [a, b] of differingLevels(series, f)) {
    others[a].push(levels[b]);
    others[b].push(levels[a]);
  }
  const order = orderOf(series, f);
  const header = [name, "value", "training rows", ...(pairsAlong(factors[f]).length ? ["differs from"] : [])];
  const cells = (level) => [
    levels[level],
    withInterval(series, start + level),
    format(counts[start + level], 0),
    others[level].join(", "),
  ];
  fillTable(body, header, levels.length, (i) => cells(order[i]).slice(0, header.length));
}

function effectsNote({ quantity }) {
  const mean = quantity.isGeometric ? "geometric mean" : "mean";
  return sentences(
    factors.length > 1 &&
      `Each point is the ${mean} over the other factors' levels, weighted by their training rows in the same way at every point. Each picture has its own scale.`,
    counts.some((count, row) => !count && row >= factors[0].start) && "A hollow point has no training rows.",
    singular.includes(1) &&
      "A singular stratum is left out where it has no value, and so is zero on a logarithmic scale.",
    pairs.length &&
      `Neighbours differ if the ${data.level} interval of their difference leaves out zero, as it may by chance for one equal pair in ten.`,
    !data.level && "For error bars, fit with stratdsl solve --intervals.",
  );
}

function addEntryList(i) {
  const overalls = () => {
    const { overall, isCorrelation } = quantities[state.quantity];
    return overall && i === 0 ? [isCorrelation ? "(all pairs)" : "(all columns)"] : [];
  };
  const read = () => {
    const quantity = quantities[state.quantity];
    const axis = quantity.axes[i];
    if (!axis || (i > 0 && !state.entry)) return null;
    return [
      isMatrix(quantity) ? ["of", "with"][i] : axis.name,
      [...overalls(), ...axis.levels],
      (state.entry?.[i] ?? -1) + overalls().length,
    ];
  };
  addList(byId("choices"), `entry-${i}`, read, (option) => {
    const place = option - overalls().length;
    if (place < 0) state.entry = null;
    else (state.entry ??= quantities[state.quantity].axes.map(() => (place === 0 ? 1 : 0)))[i] = place;
  });
}

function addEffects() {
  const parent = byId("effects").querySelector(".pair");
  byId("effects").querySelector("h2").textContent = factors.length > 1 ? "Main effects" : "Over the strata";
  addList(
    byId("choices"),
    "quantity",
    () => ["show", quantities.map(({ title }) => title), state.quantity],
    chooseQuantity,
  );
  [0, 1].forEach(addEntryList);
  factors.forEach(({ graph }, f) => {
    const plot = addFigure(parent, "", { id: `effect-${f}` });
    plot.parentElement.classList.toggle("wide", factors.length === 1 && !graph);
    addValues(plot, (body) => tabulateEffect(body, chosenSeries(), f));
    updates.push(() => drawEffect(plot, chosenSeries(), f));
    const network = graph && addFigure(parent, "", { id: `graph-${f}` });
    if (network) updates.push(() => drawGraph(network, chosenSeries(), f));
  });
  updates.push(() => (byId("effects-note").textContent = effectsNote(chosenSeries())));
}
