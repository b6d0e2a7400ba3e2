// Is anything arriving, and is it getting out?

import { call } from "./api.js";
import { chart } from "./chart.js";
import { badge, fill, h, keepInUrl, number, panel, select, span, table, when } from "./dom.js";

/** @type {[string, string][]} */
export const RANGES = [
  ["1h", "Last hour"],
  ["24h", "Last day"],
  ["7d", "Last week"],
];

/** @type {Record<string, string>} */
const HEALTH = { healthy: "good", failing: "warning" };

/**
 * @param {import("./api.js").Source[]} sources
 * @returns {HTMLElement}
 */
function sourceTable(sources) {
  const counts = ["Accepted", "Duplicates", "Unparsed"].map((label) => ({ label, class: "number" }));
  const rows = sources.map((source) => {
    const events = `#/events?${new URLSearchParams({ source: source.name })}`;
    const checks = source.checks.length ? `checked by ${source.checks.join(" and ")}` : "not checked";
    return [
      [h("a", { href: events }, source.name), h("small", {}, `${source.vendor}, ${checks}`)],
      source.last_delivery_at ? when(source.last_delivery_at) : badge("nothing yet", "warning"),
      number(source.accepted),
      number(source.duplicates),
      source.unparsed ? h("a", { href: `${events}&kind=unparsed` }, number(source.unparsed)) : "0",
    ];
  });
  return table([{ label: "Source", class: "wide" }, { label: "Last delivery" }, ...counts], rows, "No sources.");
}

/**
 * @param {import("./api.js").Sink[]} sinks
 * @returns {HTMLElement}
 */
function sinkTable(sinks) {
  const counts = ["Delivered", "Backlog", "Dead letters"].map((label) => ({ label, class: "number" }));
  const rows = sinks.map((sink) => {
    const error = sink.health !== "healthy" && sink.last_error;
    const dead = `#/dead?${new URLSearchParams({ sink: sink.name })}`;
    return [
      [
        h("strong", {}, sink.name),
        h("small", {}, [sink.type ?? "not in the config", sink.node].filter(Boolean).join(" on ")),
        error && h("small", {}, when(error.at), ": ", h("span", { class: "toned error" }, error.error)),
      ],
      sink.removed ? badge("removed", "warning") : badge(sink.health, HEALTH[sink.health] ?? "error"),
      number(sink.delivered),
      [number(sink.backlog), sink.backlog > 0 && h("small", {}, `oldest ${span(sink.backlog_age_seconds)}`)],
      sink.dead ? h("a", { href: dead }, number(sink.dead)) : "0",
    ];
  });
  const empty = "No sinks: events are stored, but go nowhere.";
  return table([{ label: "Sink", class: "wide" }, { label: "Health" }, ...counts], rows, empty);
}

/**
 * @param {{name: string, size_bytes?: number, max_size_bytes?: number, spool?: {events: number, age_seconds: number}}} store
 * @returns {HTMLElement}
 */
function storeTable({ name, size_bytes: size, max_size_bytes: limit, spool }) {
  const mebibytes = (/** @type {number} */ bytes) => `${number(Math.ceil(bytes / 2 ** 20))} MiB`;
  const counts = ["Size", "Spooled on this node"].map((label) => ({ label, class: "number" }));
  const row = [
    name,
    size === undefined
      ? badge("unreachable", "error")
      : [mebibytes(size), limit !== undefined && h("small", {}, `limit ${mebibytes(limit)}`)],
    spool ? [number(spool.events), spool.events > 0 && h("small", {}, `oldest ${span(spool.age_seconds)}`)] : "no spool",
  ];
  return table([{ label: "Location", class: "wide" }, ...counts], [row], "");
}

/**
 * @param {import("./api.js").Source} source
 * @returns {HTMLElement}
 */
function setup(source) {
  const reveal = h("code", {}, "faultgate check --reveal");
  return h(
    "div",
    { class: "padded" },
    h("h3", {}, source.name),
    h("code", {}, source.url),
    source.checks.includes("token") && h("p", { class: "muted" }, reveal, " prints it with its token."),
    h("ol", {}, ...source.setup.map((step) => h("li", {}, step))),
  );
}

/**
 * @param {import("./dom.js").Context} context
 * @returns {import("./dom.js").View}
 */
export function overviewPage({ query, refresh }) {
  const range = select({ "aria-label": "Time range" }, RANGES, query.get("since") ?? "24h");
  range.addEventListener("change", () => {
    keepInUrl("", new URLSearchParams({ since: range.value }));
    refresh();
  });
  const [bars, sourceList, sinkList, steps] = ["padded stack", "", "", ""].map((name) => h("div", { class: name }));
  const rejected = h("a", { href: "#/rejections" }, "Sent something? See the rejections");
  const waiting = panel("Waiting for a first delivery", rejected, steps);
  waiting.hidden = true;

  const storeList = h("div");

  async function update() {
    // This call comes first, because it is the only one that works while the database is away.
    fill(storeList, storeTable(await call("store")));
    /** @type {[import("./api.js").Activity, {sources: import("./api.js").Source[]}, {sinks: import("./api.js").Sink[]}]} */
    const [activity, { sources }, { sinks }] = await Promise.all([
      call(`activity?${new URLSearchParams({ since: range.value })}`),
      call("sources"),
      call("sinks"),
    ]);
    const silent = sources.filter((source) => !source.last_delivery_at);
    fill(bars, ...chart(activity));
    fill(sourceList, sourceTable(sources));
    fill(sinkList, sinkTable(sinks));
    fill(steps, ...silent.map(setup));
    waiting.hidden = silent.length === 0;
  }

  const panels = [panel("Events", range, bars), panel("Sources", null, sourceList), panel("Sinks", null, sinkList)];
  return { title: "Overview", nodes: [h("h1", {}, "Overview"), ...panels, panel("Store", null, storeList), waiting], update };
}
