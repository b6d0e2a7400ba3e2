// The live list of events. Its filters are the API's own parameters, and are kept in the URL.

import { call, findEvents } from "./api.js";
import { contextLinks, subjectQuery } from "./context.js";
import { badge, button, fill, flags, h, keepInUrl, number, severityBadge, table, titleLink, when } from "./dom.js";
import { RANGES, choice, offerSources, readFilters, severityFilter } from "./forms.js";

const PAGE = 100;
const FAMILIES = "error alert incident deploy project maintenance timeline retrospective status_page pulse workflow";

/**
 * Gathers the events of each subject under its newest one.
 * @param {import("./api.js").StoredEvent[]} events The newest first.
 * @param {boolean} isFolded
 * @returns {Map<string, {event: import("./api.js").StoredEvent, earlier: number}>}
 */
function fold(events, isFolded) {
  const groups = new Map();
  for (const event of events) {
    const key = isFolded && event.subject ? String(subjectQuery(event)) : event.id;
    if (groups.has(key)) groups.get(key).earlier += 1;
    else groups.set(key, { event, earlier: 0 });
  }
  return groups;
}

/**
 * @param {import("./api.js").StoredEvent[]} events
 * @param {URLSearchParams} query A list of one subject's events is not folded.
 * @returns {HTMLElement}
 */
function eventTable(events, query) {
  const groups = fold(events, !query.get("subject"));
  const rows = [...groups.values()].map(({ event, earlier }) => {
    const place = [event.project, event.environment, event.release?.slice(0, 24)].filter(Boolean).join(" · ");
    const unfolded = new URLSearchParams({ ...Object.fromEntries(query), ...Object.fromEntries(subjectQuery(event)) });
    return [
      severityBadge(event),
      [
        titleLink(`#/events/${event.id}`, event.title),
        h("small", { class: "notes" }, place && h("span", {}, place), ...flags(event), ...contextLinks(event)),
      ],
      earlier > 0 && h("a", { href: `#/events?${unfolded}` }, `+${number(earlier)} earlier`),
      h("code", {}, event.kind),
      event.source,
      when(event.received_at),
    ];
  });
  const columns = [
    { label: "Severity" },
    { label: "Event", class: "wide rest" },
    ...["Repeats", "Kind", "Source", "Received"].map((label) => ({ label })),
  ];
  const whenEmpty = query.size ? "No event matches." : "No events yet. New ones appear here.";
  const list = table(columns, rows, whenEmpty, [...groups.keys()]);
  list.classList.add("dense");
  return list;
}

/**
 * @param {URLSearchParams} query
 * @returns {{form: HTMLFormElement, source: HTMLSelectElement}}
 */
function filterForm(query) {
  /** @type {(name: string, type: string) => HTMLElement} */
  const text = (name, type) => h("input", { name, type, value: query.get(name) ?? "" });
  const kinds = [...FAMILIES.split(" ").map((family) => `${family}.*`), "error.created", "unparsed", "other"];
  const source = choice(query, "source", []);
  const form = h(
    "form",
    { class: "filters", role: "search" },
    h("label", {}, "Search", text("q", "search")),
    h("label", {}, "Source", source),
    h("label", {}, "Kind", choice(query, "kind", kinds)),
    severityFilter(query),
    h("label", {}, "Project", text("project", "text")),
    h("label", {}, "Environment", text("environment", "text")),
    h("label", {}, "Time", choice(query, "since", RANGES)),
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

  /** @param {string} [cursor] */
  function restart(cursor) {
    query = readFilters(form, cursor);
    keepInUrl("events", query);
    search.abort();
    [shown, search] = [null, new AbortController()];
    refresh();
  }
  const newest = button("Newest", () => restart());
  const older = button("Older", () => restart(shown?.next_cursor));
  newest.hidden = older.hidden = true;
  form.addEventListener("submit", (event) => event.preventDefault());
  form.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(() => signal.aborted || restart(), 250);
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
    fill(list, eventTable(shown.events, query));
    fill(state, query.has("cursor") ? badge("older events", "debug") : badge("live", "good"));
    [newest.hidden, older.hidden] = [!query.has("cursor"), !shown.next_cursor];
    if (!hasSources) {
      hasSources = true;
      /** @type {{sources: import("./api.js").Source[]}} */
      const { sources } = await call("sources");
      offerSources(source, sources);
    }
  }

  const heading = h("div", { class: "inline" }, h("h1", {}, "Events"), state);
  return { title: "Events", nodes: [heading, form, list, h("div", { class: "inline" }, newest, older)], update };
}
