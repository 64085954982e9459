// The picked stratum: its correlations as heat maps, and its other values in tables beside the common model's.

function levelChoice(prefix, i) {
  return dropdown(`${prefix}-${i}`, factors[i].name, factors[i].levels, state.levels[i], (level) => {
    state.levels[i] = level;
    refresh();
  });
}

const entryBodies = new Map();
const networkBody = data.sparse && addFigure(byId("entries"), "network", { id: "stratum-network" });
for (const isCorrelation of [true, false]) {
  for (const quantity of quantities.filter((own) => own.isCorrelation === isCorrelation)) {
    const properties = { id: `stratum-${quantity.name}`, className: isCorrelation ? "" : "numbers" };
    entryBodies.set(quantity, addFigure(byId("entries"), quantity.title, properties));
  }
}

function showStratum() {
  const stratum = stratumAt(state.levels);
  byId("picker").replaceChildren(...factors.map((_, i) => levelChoice("level", i)));
  const count = `${rows[stratum].toLocaleString("en-US")} training row${rows[stratum] === 1 ? "" : "s"}.`;
  const caveat = singular[stratum] ? ` This stratum is singular, with ${data.singularMeans}.` : "";
  byId("stratum-note").textContent = count + caveat + (data.level ? ` In brackets are ${data.level} intervals.` : "");
  if (networkBody) {
    networkBody.parentElement.hidden = Boolean(singular[stratum]);
    if (!singular[stratum]) drawNetwork(networkBody, quantities.find(({ name }) => name === "partial_correlation"), stratum);
  }
  for (const [quantity, body] of entryBodies) {
    body.parentElement.hidden = quantity.isCorrelation && Boolean(singular[stratum]);
    if (!body.parentElement.hidden) (quantity.isCorrelation ? drawMatrix : fillTable)(body, quantity, stratum);
  }
}

function drawMatrix(plot, quantity, stratum) {
  const labels = quantity.labels[0];
  const z = labels.map((_, i) => labels.map((_, j) => entry(quantity, stratum, i, j)));
  const scale = { name: "", levels: labels, marks: labels, offset: 0, ordered: false };
  const room = plot.clientWidth - 120;
  const height = Math.min(Math.max(240, 120 + 32 * labels.length), room + 70);
  const yaxis = { ...levelAxis(scale, height - 60, false), range: [labels.length - 0.5, -0.5] };
  const gap = labels.length <= 20 ? 1 : 0;
  const numbers = room / labels.length >= 36 ? { texttemplate: "%{z:.2f}", textfont: { size: 11 } } : {};
  const trace = heatMap(z, { ...colours(-1, 1), xgap: gap, ygap: gap, ...numbers });
  const explain = ({ x, y }) =>
    `${labels[y]}, ${labels[x]}: ${withInterval((layer) => entry(quantity, stratum, y, x, layer), true)}\ncommon model: ${format(entry(quantity, COMMON, y, x), true)}`;
  draw(plot, [trace], { height, xaxis: levelAxis(scale, room, true), yaxis }, explain);
}

function fillTable(body, quantity, stratum) {
  const [down = ["value"], across = [""]] = quantity.labels;
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const names = across.length > 1 ? across.flatMap((label) => [label, "common"]) : ["this stratum", "common model"];
  const values = (i) =>
    across.flatMap((_, j) => [withInterval((layer) => entry(quantity, stratum, i, j, layer)), format(entry(quantity, COMMON, i, j))]);
  const head = element("thead", {}, line("th", [quantity.axes[0] ?? "", ...names]));
  const lines = down.map((label, i) => line("td", [label, ...values(i)]));
  // A long table shows its first rows whole, and the rest on request.
  const cut = lines.length > 24 && !body.showsAll;
  const more = element("button", { onclick: () => fillTable(Object.assign(body, { showsAll: true }), quantity, stratum) }, `Show all ${lines.length} rows`);
  body.replaceChildren(element("table", {}, head, element("tbody", {}, ...lines.slice(0, cut ? 16 : undefined))), cut ? more : "");
}
