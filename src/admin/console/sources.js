// What each source has received, and how to set up one that has received nothing.

import { badge, h, number, panel, table, when } from "./dom.js";

/**
 * @param {import("./api.js").Source[]} sources
 * @returns {HTMLElement}
 */
export function sourceTable(sources) {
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
 * The URL and the steps of each source that has had no delivery, if there is one.
 * @param {import("./api.js").Source[]} sources
 * @returns {import("./dom.js").Child}
 */
export function setupPanel(sources) {
  const silent = sources.filter((source) => !source.last_delivery_at);
  const rejected = h("a", { href: "#/rejections" }, "Sent something? See the rejections");
  return silent.length > 0 && panel("Waiting for a first delivery", rejected, ...silent.map(setup));
}
