// Lists, tables and figures. A user's text enters the page only as text nodes.

const byId = (id) => document.getElementById(id);
const sentences = (...list) => list.filter(Boolean).join(" ");
const updates = []; // each brings one part of the page up to date with `state`

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// `read` gives the list's label, options and chosen place, or nothing to hide it. The list is made only once, since a
// new one would lose the keyboard's focus, and the letters typed so far.
function addList(parent, id, read, choose) {
  const select = element("select", { id, onchange: () => change(() => choose(select.selectedIndex)) });
  const label = element("label", {}, "", select);
  parent.append(label);
  updates.push(() => {
    const [name, options, chosen] = read() || [];
    label.hidden = !(options?.length > 1);
    if (label.hidden) return;
    label.firstChild.data = name;
    const isCurrent =
      options.length === select.length && options.every((option, i) => option === select[i].textContent);
    if (!isCurrent) select.replaceChildren(...options.map((option) => element("option", {}, option)));
    select.selectedIndex = chosen;
  });
}

function addLevelList(parent, id, i, isShown = () => true) {
  addList(
    parent,
    id,
    () => isShown() && [factors[i].name, factors[i].levels, state.levels[i]],
    (level) => (state.levels[i] = level),
  );
}

// Returns the figure's body, which follows its caption.
function addFigure(parent, title, properties = {}) {
  const body = element("div", properties);
  parent.append(element("figure", {}, element("figcaption", {}, title), body));
  return body;
}

const setCaption = (body, text) => (body.previousElementSibling.textContent = text);

// A long name may break after an underscore, and a number only before its interval.
function breakable(text) {
  const [, value, interval] = text.match(/^(\S+ )(\(\S+ to \S+\))$/) ?? [];
  if (interval) return [value, element("span", { className: "interval" }, interval)];
  return text.split(/(?<=_)/).flatMap((part, i) => (i ? [element("wbr"), part] : [part]));
}

// `cells` gives the text of one of `count` rows. A long table shows its first rows, and the rest on request.
function fillTable(body, header, count, cells) {
  const line = (tag, texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, ...breakable(text))));
  const shown = count > 24 && !body.showsAll ? 16 : count;
  const lines = range(shown).map((i) => line("td", cells(i)));
  const showAll = () => {
    fillTable(Object.assign(body, { showsAll: true, tabIndex: -1 }), header, count, cells);
    body.focus({ preventScroll: true });
  };
  const more = shown < count ? element("button", { onclick: showAll }, `Show all ${plural(count, "row")}`) : "";
  body.replaceChildren(
    element("table", {}, element("thead", {}, line("th", header)), element("tbody", {}, ...lines)),
    more,
  );
}

// A picture's numbers as a table that can be unfolded, for a reader without a mouse. `fill` writes them.
function addValues(plot, fill) {
  const body = element("div", { className: "numbers", showsAll: true });
  const details = element("details", {}, element("summary", {}, "Values"), body);
  const update = () => details.open && fill(body);
  details.ontoggle = update;
  updates.push(update);
  plot.after(details);
}
