// Builds the page, and draws it again when a choice, the address or the window's width changes.

function refresh() {
  hideTip();
  for (const update of updates) update();
}

readAddress();
byId("effects").hidden = STRATA === 1;
byId("strata").hidden = STRATA === 1 || factors.length < 2;
if (!byId("effects").hidden) addEffects();
if (!byId("strata").hidden) addGrid();
addStratum();
const charts = Object.entries(data.charts).flatMap(([name, list]) => {
  byId(name).hidden = !list.length;
  return list.map((chart) => addChart(byId(name).querySelector(".pair"), chart));
});

let drawnWidth = 0;
function drawAll() {
  const width = document.querySelector("main").clientWidth;
  if (width === drawnWidth) return;
  drawnWidth = width;
  refresh();
  for (const drawChart of charts) drawChart();
}

drawAll();
// Not the window's own event: a scroll bar that appears narrows the page too.
new ResizeObserver(() => requestAnimationFrame(drawAll)).observe(document.body);
addEventListener("hashchange", () => {
  readAddress();
  refresh();
});
