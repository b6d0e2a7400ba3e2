// The live list of events. Its filters are the API's own parameters, and are kept in the URL.

import { call, findEvents } from "./api.js";
import { SEVERITIES } from "./chart.js";
import { badge, button, fill, h, keepInUrl, select, table, when } from "./dom.js";
import { RANGES } from "./overview.js";

const PAGE = 50;
const FAMILIES = "error alert incident deploy project maintenance timeline retrospective status_page pulse workflow";

/**
 * @param {import("./api.js").StoredEvent} event
 * @returns {HTMLElement}
 */
export function severityBadge(event) {
  const isOver = event.status === "resolved" || event.status === "ignored";
  return isOver
    ? badge(event.status ?? "", event.status === "resolved" ? "good" : "debug")
    : badge(event.severity, event.severity);
}

/**
 * @param {import("./api.js").StoredEvent[]} events
 * @param {string} whenEmpty
 * @returns {HTMLElement}
 */
function eventTable(events, whenEmpty) {
  const rows = events.map((event) => [
    [
      event.test && badge("test", "debug"),
      " ",
      h("a", { href: `#/events/${event.id}` }, event.title),
      h("small", {}, [event.project, event.environment, event.release?.slice(0, 24)].filter(Boolean).join(" · ")),
    ],
    severityBadge(event),
    h("code", {}, event.kind),
    event.source,
    when(event.received_at),
  ]);
  const columns = ["Severity", "Kind", "Source", "Received"].map((label) => ({ label }));
  return table([{ label: "Event", class: "wide" }, ...columns], rows, whenEmpty);
}

/**
 * @param {URLSearchParams} query
 * @returns {{form: HTMLFormElement, source: HTMLSelectElement}}
 */
function filterForm(query) {
  /** @type {(name: string, type: string) => HTMLElement} */
  const text = (name, type) => h("input", { name, type, value: query.get(name) ?? "" });
  /** @type {(name: string, options: [string, string][]) => HTMLSelectElement} */
  const choice = (name, options) => select({ name }, [["", "Any"], ...options], query.get(name) ?? "");
  const kinds = [...FAMILIES.split(" ").map((family) => `${family}.*`), "error.created", "unparsed", "other"];
  const source = choice("source", []);
  const form = h(
    "form",
    { class: "filters", role: "search" },
    h("label", {}, "Search", text("q", "search")),
    h("label", {}, "Source", source),
    h(
      "label",
      {},
      "Kind",
      choice(
        "kind",
        kinds.map((kind) => [kind, kind]),
      ),
    ),
    h(
      "label",
      {},
      "At least",
      choice(
        "min_severity",
        SEVERITIES.map((severity) => [severity, severity]),
      ),
    ),
    h("label", {}, "Project", text("project", "text")),
    h("label", {}, "Environment", text("environment", "text")),
    h("label", {}, "Time", choice("since", RANGES)),
    query.has("subject") && h("label", {}, "Subject", text("subject", "search")),
  );
  return { form, source };
}

/**
 * @param {import("./dom.js").Context} context
 * @returns {import("./dom.js").View}
 */
export function eventsPage({ query, signal, refresh }) {
  const { form, source } = filterForm(query);
  const list = h("div", { class: "panel" }, h("p", { class: "empty" }, "Searching…"));
  const state = h("span", { role: "status" });
  /** @type {import("./api.js").EventPage | null} What is on the screen. */
  let shown = null;
  let search = new AbortController();
  let typing = 0;
  let hasSources = false;

  /** @param {string | null} cursor */
  function restart(cursor) {
    query = new URLSearchParams(
      [...new FormData(form)].flatMap(([name, value]) => (value ? [[name, String(value)]] : [])),
    );
    if (cursor) query.set("cursor", cursor);
    keepInUrl("events", query);
    search.abort();
    [shown, search] = [null, new AbortController()];
    refresh();
  }
  const newest = button("Newest", () => restart(null));
  const older = button("Older", () => restart(shown?.next_cursor ?? null));
  newest.hidden = older.hidden = true;
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => signal.aborted || restart(null), 250);
  });

  async function update() {
    const stop = AbortSignal.any([signal, search.signal]);
    if (!shown) {
      const found = await findEvents(query, PAGE, stop);
      if (!stop.aborted) shown = found;
    } else if (!query.has("cursor")) {
      // One call reaches well past what is new; the rarer, older matches are on the screen already.
      /** @type {import("./api.js").EventPage} */
      const latest = await call(`events?${query}&limit=${PAGE}`);
      if (stop.aborted || !shown) return;
      const kept = shown.events.filter((old) => !latest.events.some((event) => event.id === old.id));
      const isWhole = latest.events.length === PAGE || !latest.next_cursor;
      shown = isWhole ? latest : { ...shown, events: [...latest.events, ...kept].slice(0, 10 * PAGE) };
    }
    if (stop.aborted || !shown) return;
    fill(list, eventTable(shown.events, query.size ? "No event matches." : "No events yet. New ones appear here."));
    fill(state, query.has("cursor") ? badge("older events", "debug") : badge("live", "good"));
    [newest.hidden, older.hidden] = [!query.has("cursor"), !shown.next_cursor];
    if (!hasSources) {
      hasSources = true;
      /** @type {{sources: import("./api.js").Source[]}} */
      const { sources } = await call("sources");
      source.append(...sources.filter(({ name }) => name !== source.value).map(({ name }) => h("option", {}, name)));
    }
  }

  const heading = h("div", { class: "inline" }, h("h1", {}, "Events"), state);
  return { title: "Events", nodes: [heading, form, list, h("div", { class: "inline" }, newest, older)], update };
}
