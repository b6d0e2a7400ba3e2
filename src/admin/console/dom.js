// Building the page. Text only ever becomes a text node, so nothing in a payload can be markup.

/**
 * @typedef {Node | string | false | null | undefined} Child
 * @typedef {{id: string, query: URLSearchParams, signal: AbortSignal, refresh: () => Promise<void>,
 *   act: (action: () => Promise<unknown>) => Promise<void>}} Context
 * @typedef {{title: string, nodes: Child[], update: () => Promise<void>}} View
 * @typedef {{label: string, class?: string}} Column
 */

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string | undefined>} attributes
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[K]}
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) if (value !== undefined) element.setAttribute(name, value);
  element.append(...present(children));
  return element;
}

/**
 * @param {Child[]} children
 * @returns {(Node | string)[]}
 */
export function present(children) {
  return children.flatMap((child) => (child ? [child] : []));
}

/**
 * Gives a region new content, unless it is the same, without losing the reader's focus or selection.
 * @param {HTMLElement} region
 * @param {...Child} children
 */
export function fill(region, ...children) {
  const fresh = h("div", {}, ...children);
  const selection = getSelection();
  const isSelecting = selection && !selection.isCollapsed && region.contains(selection.anchorNode);
  if (isSelecting || fresh.innerHTML === region.innerHTML) return;
  const focused = region.contains(document.activeElement) ? document.activeElement : null;
  region.replaceChildren(...fresh.childNodes);
  const twin = [...region.querySelectorAll("a, button, [tabindex]")].find((other) => other.isEqualNode(focused));
  if (twin instanceof HTMLElement) twin.focus({ preventScroll: true });
}

/**
 * @param {string} title
 * @param {Child} aside
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function panel(title, aside, ...children) {
  return h("section", { class: "panel" }, h("div", { class: "bar" }, h("h2", {}, title), aside), ...children);
}

/**
 * @param {Column[]} columns
 * @param {(Child | Child[])[][]} rows
 * @param {string} whenEmpty
 * @returns {HTMLElement}
 */
export function table(columns, rows, whenEmpty) {
  if (rows.length === 0) return h("p", { class: "empty" }, whenEmpty);
  const head = columns.map((column) => h("th", { scope: "col", class: column.class }, column.label));
  const body = rows.map((row) => {
    const cells = columns.map((column, at) =>
      h("td", { class: column.class, "data-label": column.label }, ...[row[at]].flat()),
    );
    return h("tr", {}, ...cells);
  });
  return h("table", {}, h("thead", {}, h("tr", {}, ...head)), h("tbody", {}, ...body));
}

/**
 * @param {string} text
 * @param {string} tone A severity, or `good`.
 * @returns {HTMLElement}
 */
export function badge(text, tone) {
  return h("span", { class: `badge ${tone}` }, text.replaceAll("_", " "));
}

/**
 * @param {string} label
 * @param {() => unknown} action
 * @param {string} [name] What tells it from others of the same label.
 * @returns {HTMLButtonElement}
 */
export function button(label, action, name) {
  const element = h("button", { type: "button", "aria-label": name }, label);
  element.addEventListener("click", action);
  return element;
}

/**
 * @param {Record<string, string | undefined>} attributes
 * @param {[value: string, label: string][]} options
 * @param {string} value Added as an option if it is not one, since the URL may name anything.
 * @returns {HTMLSelectElement}
 */
export function select(attributes, options, value) {
  const all = options.some(([known]) => known === value) ? options : [...options, [value, value]];
  const element = h("select", attributes, ...all.map(([known, label]) => h("option", { value: known }, label)));
  element.value = value;
  return element;
}

/**
 * @param {number} count
 * @returns {string}
 */
export function number(count) {
  return count.toLocaleString();
}

/**
 * @param {number} seconds
 * @returns {string}
 */
export function span(seconds) {
  if (seconds < 60) return `${Math.max(1, Math.round(seconds))} s`;
  if (seconds < 3600) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} d`;
}

/**
 * A time as its distance from now.
 * @param {string} iso
 * @returns {HTMLElement}
 */
export function when(iso) {
  const age = (Date.now() - Date.parse(iso)) / 1000;
  const text = age < -5 ? `in ${span(-age)}` : age < 60 ? "just now" : `${span(age)} ago`;
  return h("time", { datetime: iso, title: new Date(iso).toLocaleString() }, text);
}

/**
 * Puts a page's state in the URL without loading the page again.
 * @param {string} path
 * @param {URLSearchParams} query
 */
export function keepInUrl(path, query) {
  history.replaceState(null, "", `#/${path}${query.size ? `?${query}` : ""}`);
}
