// The picked stratum: its vectors as tables, and its matrices as heat maps, with one column's pairs in a table.

function drawMatrix(plot, quantity, stratum) {
  const scale = { ...quantity.axes[0], name: "" };
  const places = range(scale.levels.length);
  const values = places.map((i) => places.map((j) => seriesOf(quantity, [i, j]).value(stratum)));
  // A few large entries would wash out the rest, so the colours span nearly all of those off the diagonal.
  const sizes = Float64Array.from(values.flatMap((line, i) => line.slice(0, i).map(Math.abs))).sort();
  const reach = quantity.isCorrelation ? 1 : sizes[Math.floor(0.99 * sizes.length)] || values[0][0];
  const names = 7 * extent(scale.marks.map((mark) => mark.length))[1];
  const room = plot.clientWidth - 70 - names;
  const height =
    Math.min(40 + 32 * Math.max(places.length, 4), Math.max(room, 15 * Math.min(places.length, 30)) + 40) + names;
  const gap = places.length <= 20 ? 1 : 0;
  const fits = room / places.length >= (quantity.isCorrelation ? 36 : 52);
  const numbers = fits
    ? { texttemplate: quantity.isCorrelation ? "%{z:.2f}" : "%{z:.3g}", textfont: { size: 11 } }
    : {};
  const trace = heatMap(values, { low: -reach, high: reach }, { xgap: gap, ygap: gap, ...numbers });
  const layout = {
    height,
    xaxis: levelAxis(scale, room, true),
    yaxis: { ...levelAxis(scale, height - names - 30, false), range: [places.length - 0.5, -0.5] },
  };
  const explain = ({ x, y }) => {
    const series = seriesOf(quantity, [y, x]);
    return `${scale.levels[y]}, ${scale.levels[x]}: ${withInterval(series, stratum)}${STRATA > 1 ? `\ncommon model: ${commonBeside(series, stratum)}` : ""}`;
  };
  draw(plot, [trace], layout, explain, ({ y }) => (state.column = y));
}

// `lines` has each line's label and its series, which stand under the `names`. The common model is beside each.
function tabulate(body, stratum, corner, names, lines) {
  const beside = (ours, common) => (STRATA > 1 ? [ours, common()] : [ours]);
  const header = names.flatMap((name) => beside(name, () => (names.length > 1 ? "common" : "common model")));
  const cells = ([label, ...all]) => [
    label,
    ...all.flatMap((series) => beside(withInterval(series, stratum), () => commonBeside(series, stratum))),
  ];
  fillTable(body, [corner, ...header], lines.length, (i) => cells(lines[i]));
}

const VALUE = STRATA > 1 ? "this stratum" : "value";

function addTable(parent, quantity) {
  const body = addFigure(parent, quantity.title, { id: `stratum-${quantity.name}`, className: "numbers" });
  const [down = { name: "", levels: ["value"] }, across = { levels: [""] }] = quantity.axes;
  const lines = down.levels.map((label, i) => [
    label,
    ...across.levels.map((_, j) => seriesOf(quantity, [i, j].slice(0, quantity.axes.length))),
  ]);
  updates.push(() =>
    tabulate(body, stratumAt(state.levels), down.name, across.levels.length > 1 ? across.levels : [VALUE], lines),
  );
}

// `stratumOf` gives the stratum to show. The two figures are hidden while it is singular.
function addMatrix(parent, id, quantity, stratumOf) {
  const both = parent.appendChild(element("div", { className: "pair wide" }));
  const plot = addFigure(both, quantity.title, { id });
  const [controls, body] = [
    element("div", { className: "controls" }),
    element("div", { id: `${id}-pairs`, className: "numbers" }),
  ];
  both.append(element("div", {}, controls, body));
  addList(
    controls,
    `${id}-column`,
    () => [`${quantity.title} of`, columnNames, state.column],
    (column) => (state.column = column),
  );
  updates.push(() => {
    const stratum = stratumOf();
    if ((both.hidden = Boolean(singular[stratum]))) return;
    drawMatrix(plot, quantity, stratum);
    const lines = columnNames.map((label, j) => [label, seriesOf(quantity, [state.column, j])]);
    tabulate(
      body,
      stratum,
      "with",
      [VALUE],
      lines.filter((_, j) => j !== state.column || !quantity.isCorrelation),
    );
  });
}

function addStratum() {
  const [parent, picked] = [byId("entries"), () => stratumAt(state.levels)];
  byId("stratum").querySelector("h2").textContent = STRATA > 1 ? "One stratum" : "The fit";
  factors.forEach((_, f) => addLevelList(byId("picker"), `level-${f}`, f));
  updates.push(() => {
    byId("stratum-note").textContent = sentences(
      `${plural(counts[picked()], "training row")}.`,
      data.hasNext &&
        STRATA > 1 &&
        (picked() === data.opening
          ? "This is the next row's stratum."
          : "This is the forecast if the next row were in this stratum, which it is not."),
      singular[picked()] && `This stratum is singular, with ${data.singularMeans}.`,
      data.level && `In brackets are ${data.level} intervals.`,
    );
  });
  for (const quantity of quantities.filter((quantity) => !isMatrix(quantity))) addTable(parent, quantity);
  if (data.sparse) {
    const plot = addFigure(parent, "network", { id: "stratum-network" });
    const partial = quantities.find(({ name }) => name === "partial_correlation");
    updates.push(
      () =>
        (plot.parentElement.hidden = Boolean(singular[picked()])) || drawPartialCorrelations(plot, partial, picked()),
    );
  }
  for (const quantity of quantities.filter(isMatrix)) {
    if (quantity.name === "covariance" && data.hasNext)
      addMatrix(byId("next"), "next-covariance", quantity, () => data.opening);
    else addMatrix(parent, `stratum-${quantity.name}`, quantity, picked);
  }
}
