// Is anything arriving, and is it getting out?

import { call } from "./api.js";
import { chart } from "./chart.js";
import { badge, fill, h, keepInUrl, number, panel, select, span, table } from "./dom.js";
import { RANGES } from "./forms.js";
import { sinkTable } from "./sinks.js";
import { setupPanel, sourceTable } from "./sources.js";
import { watchTable } from "./watch.js";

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
    spool
      ? [number(spool.events), spool.events > 0 && h("small", {}, `oldest ${span(spool.age_seconds)}`)]
      : "no spool",
  ];
  return table([{ label: "Location", class: "wide" }, ...counts], [row], "");
}

/**
 * @param {import("./dom.js").Context} context
 * @returns {import("./dom.js").View}
 */
export function overviewPage({ query, refresh }) {
  const range = select({ "aria-label": "Time range" }, RANGES, query.get("since") ?? "24h");
  range.addEventListener("change", () => {
    keepInUrl("overview", new URLSearchParams({ since: range.value }));
    refresh();
  });
  const [bars, sourceList, sinkList, steps] = ["padded stack", "", "", ""].map((name) => h("div", { class: name }));
  const [storeList, watchList] = [h("div"), h("div")];

  async function update() {
    // This call comes first, because it is the only one that works while the database is away.
    fill(storeList, storeTable(await call("store")));
    /** @type {[import("./api.js").Activity, {sources: import("./api.js").Source[]}, {sinks: import("./api.js").Sink[]}]} */
    const [activity, { sources }, { sinks }] = await Promise.all([
      call(`activity?${new URLSearchParams({ since: range.value })}`),
      call("sources"),
      call("sinks"),
    ]);
    fill(bars, ...chart(activity));
    fill(sourceList, sourceTable(sources));
    fill(sinkList, sinkTable(sinks));
    fill(steps, setupPanel(sources));
    fill(watchList, watchTable(await call("watch")));
  }

  const panels = [panel("Events", range, bars), panel("Sources", null, sourceList), panel("Sinks", null, sinkList)];
  return {
    title: "Overview",
    nodes: [h("h1", {}, "Overview"), ...panels, panel("Watch", null, watchList), panel("Store", null, storeList), steps],
    update,
  };
}
