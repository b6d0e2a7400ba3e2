// The first page: what is open now, the worst first, and whatever keeps events from getting out.

import { call } from "./api.js";
import { SEVERITIES } from "./chart.js";
import { badge, button, fill, h, keepInUrl, number, select } from "./dom.js";
import { choice, offerSources, readFilters, severityFilter } from "./forms.js";
import { muting } from "./mute.js";
import { sinkWarnings } from "./sinks.js";
import { setupPanel } from "./sources.js";
import { subjectTable } from "./subjects.js";

/** @type {[string, string][]} In the URL, no status means `open`. */
const STATUSES = [
  ["", "Open"],
  ["ignored", "Ignored"],
  ["resolved", "Resolved"],
  ["any", "Any"],
];

/** The filters that say whose subjects a person looks at. The browser remembers them. */
const KEPT = ["project", "environment", "source", "min_severity"];
const KEPT_AS = "faultgate-open-filters";

/**
 * @param {URLSearchParams} query
 * @param {string[]} names
 * @returns {URLSearchParams}
 */
function only(query, names) {
  return new URLSearchParams([...query].filter(([name]) => names.includes(name)));
}

/**
 * A field for a name, which suggests those that have been seen.
 * @param {URLSearchParams} query
 * @param {string} name
 * @returns {{field: HTMLElement[], suggest: (names: (string | undefined)[]) => void}}
 */
function nameFilter(query, name) {
  const [list, seen] = [h("datalist", { id: `known-${name}` }), new Set()];
  const input = h("input", { name, value: query.get(name) ?? "", list: list.id, placeholder: "Any", size: "10" });
  const suggest = (/** @type {(string | undefined)[]} */ names) => {
    for (const value of names) {
      if (value && !seen.has(value) && seen.add(value)) list.append(h("option", { value }));
    }
  };
  return { field: [input, list], suggest };
}

/**
 * @param {URLSearchParams} query The page's.
 * @returns {URLSearchParams} The API's.
 */
function apiQuery(query) {
  const wanted = only(query, [...KEPT, "q", "cursor"]);
  const status = query.get("status") || "open";
  if (status !== "any") wanted.set("status", status);
  return wanted;
}

/**
 * All the steps until a first delivery has come, and after that only a line about the sources that are still silent.
 * @param {import("./api.js").Source[]} sources
 * @returns {import("./dom.js").Child}
 */
function setupHelp(sources) {
  const silent = sources.filter((source) => !source.last_delivery_at).map((source) => source.name);
  if (silent.length === 0 || silent.length === sources.length) return setupPanel(sources);
  const steps = h("a", { href: "#/overview" }, "See the steps");
  return h("p", { class: "muted" }, `Waiting for a first delivery from ${silent.join(", ")}. `, steps);
}

/**
 * @param {import("./dom.js").Context} context
 * @returns {import("./dom.js").View}
 */
export function openPage(context) {
  let query = context.query.size ? context.query : new URLSearchParams(localStorage.getItem(KEPT_AS) ?? "");
  keepInUrl("", query);
  /** @type {string | undefined} */
  let nextCursor;
  const source = choice(query, "source", []);
  const [project, environment] = ["project", "environment"].map((name) => nameFilter(query, name));
  const form = h(
    "form",
    { class: "filters six", role: "search" },
    h("label", {}, "Search", h("input", { name: "q", type: "search", value: query.get("q") ?? "" })),
    h("label", {}, "Project", ...project.field),
    h("label", {}, "Environment", ...environment.field),
    h("label", {}, "Status", select({ name: "status" }, STATUSES, query.get("status") ?? "")),
    severityFilter(query),
    h("label", {}, "Source", source),
  );
  const [totals, warnings, list, setup] = ["inline", "notices", "panel", ""].map((name) => h("div", { class: name }));

  /** @param {string} [cursor] */
  function restart(cursor) {
    query = readFilters(form, cursor);
    keepInUrl("", query);
    localStorage.setItem(KEPT_AS, String(only(query, KEPT)));
    return context.refresh();
  }
  /** @param {string} [cursor] */
  async function turnPage(cursor) {
    await restart(cursor);
    list.querySelector("a")?.focus();
    scrollTo(0, 0);
  }
  const first = button("First page", () => turnPage());
  const next = button("Next page", () => turnPage(nextCursor));
  first.hidden = next.hidden = true;
  form.addEventListener("input", () => restart());
  form.addEventListener("submit", (event) => event.preventDefault());

  async function update() {
    const asked = query;
    /** @type {[import("./api.js").SubjectPage, {sources: import("./api.js").Source[]}, {sinks: import("./api.js").Sink[]}, import("./mute.js").Muting]} */
    const [page, { sources }, { sinks }, mutes] = await Promise.all([
      call(`subjects?${apiQuery(asked)}`),
      call("sources"),
      call("sinks"),
      muting(context),
    ]);
    if (asked !== query) return;
    const severities = SEVERITIES.filter((severity) => page.open[severity]);
    const counts = severities.map((severity) => badge(`${number(page.open[severity])} ${severity}`, severity));
    fill(totals, ...counts, counts.length > 0 && query.size > 0 && h("span", { class: "muted" }, "in all"));
    fill(warnings, ...sinkWarnings(sinks));
    fill(list, subjectTable(page.subjects, mutes, query.size ? "No subject matches." : "Nothing is open."));
    fill(setup, setupHelp(sources));
    offerSources(source, sources);
    project.suggest(page.subjects.map((subject) => subject.project));
    environment.suggest(page.subjects.flatMap((subject) => subject.environments));
    nextCursor = page.next_cursor;
    [first.hidden, next.hidden] = [!query.has("cursor"), !nextCursor];
  }

  const heading = h("div", { class: "inline" }, h("h1", {}, "Open now"), totals);
  const paging = h("div", { class: "inline" }, first, next);
  return { title: "Open now", nodes: [warnings, heading, form, list, paging, setup], update };
}
