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
  // A click is lost if its target is replaced while the mouse button is down.
  const isClicking = region.querySelector("a:active, button:active");
  if (isSelecting || isClicking || fresh.innerHTML === region.innerHTML) return;
  const focused = region.contains(document.activeElement) ? document.activeElement : null;
  region.replaceChildren(...fresh.childNodes);
  if (focused) twinOf(focused, region)?.focus({ preventScroll: true });
}

/**
 * Finds what has taken an element's place: its like, in the row with the same `data-key` if it was in such a row.
 * @param {Element} old
 * @param {HTMLElement} region
 * @returns {HTMLElement | undefined}
 */
function twinOf(old, region) {
  const keyOf = (/** @type {Element} */ element) => element.closest("[data-key]")?.getAttribute("data-key");
  const all = /** @type {HTMLElement[]} */ ([...region.querySelectorAll(old.localName)]);
  const near = all.filter((other) => keyOf(other) === keyOf(old));
  return near.find((other) => other.isEqualNode(old)) ?? (keyOf(old) ? near[0] : undefined);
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
 * @param {string[]} [keys] What each row is about, so that the focus can follow a row that moves.
 * @returns {HTMLElement}
 */
export function table(columns, rows, whenEmpty, keys = []) {
  if (rows.length === 0) return h("p", { class: "empty" }, whenEmpty);
  const head = columns.map((column) => h("th", { scope: "col", class: column.class }, column.label));
  const body = rows.map((row, index) => {
    const cells = columns.map((column, at) =>
      h("td", { class: column.class, "data-label": column.label }, ...[row[at]].flat()),
    );
    return h("tr", { "data-key": keys[index] }, ...cells);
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
 * The severity of an event or a subject, or its status once it is over.
 * @param {{severity: string, status?: string}} about
 * @returns {HTMLElement}
 */
export function severityBadge({ severity, status }) {
  if (status === "resolved") return badge(status, "good");
  return status === "ignored" ? badge(status, "debug") : badge(severity, severity);
}

/**
 * @param {{test?: boolean, private?: boolean}} about
 * @returns {Child[]}
 */
export function flags(about) {
  return [about.test && badge("test", "debug"), about.private && badge("private", "debug")];
}

/**
 * A row's main link. A long title is cut short, and shown whole when the pointer rests on it.
 * @param {string} href
 * @param {string} title
 * @returns {HTMLElement}
 */
export function titleLink(href, title) {
  return h("a", { class: "clamp", href, title }, title);
}

/**
 * A link to a vendor's page, unless the URL is not http or https.
 * @param {string | undefined} url
 * @returns {Child}
 */
export function outLink(url = "") {
  if (!/^https?:\/\//.test(url) || !URL.canParse(url)) return null;
  return h("a", { href: url, target: "_blank", rel: "noopener noreferrer" }, `Open at ${new URL(url).hostname} ↗`);
}

/**
 * @param {[name: string, value: unknown, note?: Child][]} pairs Those without a value are left out.
 * @returns {HTMLElement | null}
 */
export function facts(pairs) {
  const known = pairs.filter(([, value]) => value !== undefined);
  const items = known.flatMap(([name, value, note]) => [
    h("dt", {}, name),
    h("dd", {}, [value].flat().join(", "), note && " ", note),
  ]);
  return known.length ? h("dl", { class: "padded" }, ...items) : null;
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
 * @param {number} count
 * @param {string} noun
 * @returns {string}
 */
export function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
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
 * A time of day, with its date unless that is today.
 * @param {string} iso
 * @returns {string}
 */
export function moment(iso) {
  const time = new Date(iso);
  const isToday = time.toDateString() === new Date().toDateString();
  return time.toLocaleString([], { dateStyle: isToday ? undefined : "medium", timeStyle: "short" });
}

/**
 * Puts a page's state in the URL without loading the page again.
 * @param {string} path
 * @param {URLSearchParams} query
 */
export function keepInUrl(path, query) {
  history.replaceState(null, "", `#/${path}${query.size ? `?${query}` : ""}`);
}
