// Draws the page, and again when a choice or the window's width changes.

function refresh() {
  // The controls are made anew, which would take the keyboard's focus from them.
  const focused = document.activeElement?.id;
  if (factors.length) showStrata();
  showStratum();
  if (focused) byId(focused)?.focus({ preventScroll: true });
}

const charts = Object.entries(data.charts).flatMap(([name, own]) => {
  byId(name).hidden = !own.length;
  return own.map((chart) => [addFigure(byId(name).querySelector(".pair"), chart.title), chart]);
});

let drawnWidth = 0;
function drawAll() {
  const width = document.querySelector("main").clientWidth;
  if (width === drawnWidth) return;
  drawnWidth = width;
  refresh();
  for (const [plot, chart] of charts) drawChart(plot, chart);
}

byId("strata").hidden = !factors.length;
chooseQuantity(0);
drawAll();
// Not the window's own event: a scroll bar that appears narrows the page too.
new ResizeObserver(() => requestAnimationFrame(drawAll)).observe(document.body);
