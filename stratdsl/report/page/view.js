// What the reader has chosen. It is kept in the page's address, by name, so that a view can be reloaded or sent on.

const state = {};

function chooseQuantity(place) {
  const { isCorrelation, axes } = quantities[place];
  // `entry` is a place on each axis of the quantity, or null for its overall value.
  Object.assign(state, { quantity: place, entry: isCorrelation ? null : axes.map(() => 0) });
}

const chosenSeries = () => seriesOf(quantities[state.quantity], state.entry);
const factorNames = factors.map((factor) => factor.name);
const columnNames = quantities.find(isMatrix)?.axes[0].levels ?? [];

// Whatever the address lacks, or has wrong, takes its default.
function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  const placeOf = (name, names, otherwise) => (names.includes(name) ? names.indexOf(name) : otherwise);
  chooseQuantity(
    placeOf(
      given.get("show") ?? data.show,
      quantities.map((quantity) => quantity.name),
      0,
    ),
  );
  const { axes, overall } = quantities[state.quantity];
  const entry = given.getAll("of");
  if (entry.length) state.entry = axes.map((axis, i) => placeOf(entry[i], axis.levels, 0));
  else if (overall && given.has("show")) state.entry = null;
  state.levels = levelsOf(data.opening).map((level, i) =>
    placeOf(given.get(`at.${factorNames[i]}`), factors[i].levels, level),
  );
  state.across = placeOf(given.get("across"), factorNames, 0);
  state.up = placeOf(given.get("up"), factorNames, 1);
  if (state.up === state.across) state.up = state.across ? 0 : 1;
  state.column = placeOf(given.get("column"), columnNames, 0); // whose pairs are tabulated
}

function writeAddress() {
  const { name, axes } = quantities[state.quantity];
  const address = new URLSearchParams([
    ["show", name],
    ...(state.entry ?? []).map((place, i) => ["of", axes[i].levels[place]]),
    ...factors.map((factor, i) => [`at.${factor.name}`, factor.levels[state.levels[i]]]),
    ...(factors.length > 2 ? ["across", "up"].map((side) => [side, factorNames[state[side]]]) : []),
    ...(state.column ? [["column", columnNames[state.column]]] : []),
  ]);
  try {
    history.replaceState(null, "", `#${address}`);
  } catch {
    // A page that is embedded in another may have no address of its own.
  }
}

// Applies the reader's choice, and draws the page again.
function change(apply) {
  apply();
  writeAddress();
  refresh();
}
