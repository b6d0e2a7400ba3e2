// How the sinks are doing: all figures for the overview, and only the trouble for the first page.

import { badge, counted, h, number, span, table, when } from "./dom.js";

/** The first page names at most this many sinks, so that the subjects stay in view. */
const MAX_WARNINGS = 3;

/** @type {Map<string, string>} */
const TROUBLES = new Map([
  ["failing", "failed its latest try"],
  ["down", "gets nothing through"],
  ["misconfigured", "is set up wrongly"],
  ["rejecting", "has had all of its recent events refused"],
]);

/**
 * @param {import("./api.js").Sink} sink
 * @returns {string}
 */
function tone({ health, removed }) {
  if (removed || health === "failing") return "warning";
  return health === "healthy" ? "good" : "error";
}

/**
 * @param {import("./api.js").Sink} sink
 * @returns {HTMLElement}
 */
function healthBadge(sink) {
  return badge(sink.removed ? "removed" : sink.health, tone(sink));
}

/**
 * @param {import("./api.js").Sink} sink
 * @param {string} text
 * @returns {HTMLElement}
 */
function deadLink(sink, text) {
  return h("a", { href: `#/dead?${new URLSearchParams({ sink: sink.name })}` }, text);
}

/**
 * @param {import("./api.js").Sink[]} sinks
 * @returns {HTMLElement}
 */
export function sinkTable(sinks) {
  const labels = ["Delivered", "Held back", "Muted", "Digested", "Dropped", "Backlog", "Dead letters"];
  const rows = sinks.map((sink) => {
    const error = (sink.health !== "healthy" || sink.dropped > 0) && sink.last_error;
    return [
      [
        h("strong", {}, sink.name),
        h("small", {}, [sink.type ?? "not in the config", sink.node].filter(Boolean).join(" on ")),
        error && h("small", {}, when(error.at), ": ", h("span", { class: "toned error" }, error.error)),
      ],
      [healthBadge(sink), sink.open_pages > 0 && h("small", {}, counted(sink.open_pages, "open page"))],
      ...[sink.delivered, sink.held_back, sink.muted, sink.digested].map(number),
      sink.dropped ? h("span", { class: "toned error" }, number(sink.dropped)) : "0",
      [number(sink.backlog), sink.backlog > 0 && h("small", {}, `oldest ${span(sink.backlog_age_seconds)}`)],
      sink.dead ? deadLink(sink, number(sink.dead)) : "0",
    ];
  });
  const counts = labels.map((label) => ({ label, class: "number" }));
  const empty = "No sinks: events are stored, but go nowhere.";
  return table([{ label: "Sink", class: "wide" }, { label: "Health" }, ...counts], rows, empty);
}

/**
 * @param {import("./api.js").Sink} sink
 * @returns {HTMLElement}
 */
function warning(sink) {
  const isHealthy = tone(sink) === "good";
  const trouble = sink.removed ? "has left the config" : (TROUBLES.get(sink.health) ?? `is ${sink.health}`);
  return h(
    "div",
    { class: `notice ${isHealthy ? "warning" : tone(sink)}` },
    !isHealthy && healthBadge(sink),
    h(
      "span",
      {},
      "The sink ",
      h("a", { href: "#/overview" }, sink.name),
      ` ${isHealthy ? "gave up on some events" : trouble}.`,
      !isHealthy && sink.backlog > 0 && ` ${counted(sink.backlog, "event")} waiting.`,
      sink.removed && sink.open_pages > 0 && ` Nothing will close its ${counted(sink.open_pages, "open page")}.`,
    ),
    sink.dead > 0 && deadLink(sink, counted(sink.dead, "dead letter")),
    !isHealthy && sink.last_error && h("small", { class: "clamp" }, sink.last_error.error),
  );
}

/**
 * A line for each sink that is unhealthy or has dead letters, the worst first.
 * @param {import("./api.js").Sink[]} sinks
 * @returns {import("./dom.js").Child[]}
 */
export function sinkWarnings(sinks) {
  const rank = (/** @type {import("./api.js").Sink} */ sink) => ["error", "warning", "good"].indexOf(tone(sink));
  const troubled = sinks.filter((sink) => tone(sink) !== "good" || sink.dead > 0).sort((a, b) => rank(a) - rank(b));
  const more = troubled.length - MAX_WARNINGS;
  return [
    sinks.length === 0 &&
      h("div", { class: "notice warning" }, "There are no sinks: events are stored, but go nowhere."),
    ...troubled.slice(0, MAX_WARNINGS).map(warning),
    more > 0 && h("a", { href: "#/overview" }, `${counted(more, "more sink")} in trouble`),
  ];
}
