// Building elements. Strings only ever become text nodes.

/** `el("a.wide", {href}, "text", child)`. An attribute that is a function is a listener. */
export function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  if (classes.length) node.className = classes.join(" ");
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value != null) node.setAttribute(name === "testid" ? "data-testid" : name, value);
  }
  node.append(...children.filter((child) => child != null && child !== false));
  return node;
}

/** Leaves equal text alone, which keeps a selection and spares a screen reader. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function setStatus(node, status) {
  node.className = `status ${status}`;
  setText(node, status);
}

/** Makes `nodes` the children without moving those that stay, since a move drops the focus. */
export function setChildren(parent, nodes) {
  const wanted = new Set(nodes);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  nodes.forEach((node, i) => {
    if (parent.children[i] !== node) parent.insertBefore(node, parent.children[i] ?? null);
  });
}

export const button = (text, click, attributes = {}) => el("button", { type: "button", click, ...attributes }, text);

/** `options` are [value, text] pairs. */
export function choice(label, options, chosen, onChange) {
  const items = options.map(([value, text]) => el("option", { value }, text));
  const select = el("select", { "aria-label": label, change: () => onChange(select.value) }, ...items);
  select.value = chosen;
  return el("label", {}, label, select);
}

export function card(title, testid, extras, ...body) {
  const header = el("header", {}, el("h2", {}, title), ...extras);
  return el("section.card", { "aria-label": title, testid }, header, ...body);
}

/** The first cell of each row heads it. */
export function table(headings, rows) {
  const head = el("tr", {}, ...headings.map((text) => el("th", { scope: "col" }, text)));
  const row = ([name, ...cells]) => el("tr", {}, el("th", { scope: "row" }, name), ...cells.map((cell) => el("td", {}, cell)));
  return el("div.scroll", {}, el("table", {}, el("thead", {}, head), el("tbody", {}, ...rows.map(row))));
}

/** `keys` are [classes, text] pairs. */
export function legend(keys) {
  return el("ul.legend", { "aria-label": "Legend" }, ...keys.map(([classes, text]) => el(`li.${classes}`, {}, text)));
}

/** Adds a term to a `dl` for each of `{testid: label}`, and returns a function that fills them in. */
export function figures(list, labels) {
  const cells = Object.entries(labels).map(([testid, label]) => {
    const cell = el("dd", { testid }, "–");
    list.append(el("div", {}, el("dt", {}, label), cell));
    return [testid, cell];
  });
  return (values) => cells.forEach(([testid, cell]) => setText(cell, values[testid] ?? "–"));
}

export const trackLink = (id) => `#/track/${encodeURIComponent(id)}`;
