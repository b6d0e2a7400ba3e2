// Events over time: all of them as bars stacked by severity, and one subject's by the hour.

import { badge, counted, h, number, span } from "./dom.js";

export const SEVERITIES = ["critical", "error", "warning", "info", "debug"];

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 * @returns {SVGElement}
 */
function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * @param {string} iso
 * @returns {string}
 */
function label(iso) {
  return new Date(iso).toLocaleString([], { weekday: "short", hour: "numeric", minute: "2-digit" });
}

/**
 * @param {import("./api.js").Activity} activity
 * @returns {HTMLElement[]}
 */
export function chart({ buckets, bucket_seconds: seconds }) {
  const totals = buckets.map((bucket) => Object.values(bucket.events).reduce((sum, count) => sum + count, 0));
  const top = Math.max(1, ...totals);
  const bars = buckets.map((bucket, at) => {
    const counts = SEVERITIES.filter((severity) => bucket.events[severity]);
    let y = 100;
    const parts = counts.map((severity) => {
      // A single event stays visible beside a storm.
      const height = Math.max(1.2, (100 * bucket.events[severity]) / top);
      y -= height;
      return svg("rect", { class: severity, x: at + 0.12, width: 0.76, y, height });
    });
    const text = counts.map((severity) => `${number(bucket.events[severity])} ${severity}`).join(", ") || "none";
    const column = svg("rect", { x: at, width: 1, y: 0, height: 100 });
    return svg("g", {}, svg("title", {}, `${label(bucket.at)}: ${text}`), column, ...parts);
  });
  const summary = `${number(totals.reduce((sum, count) => sum + count, 0))} events, in bars of ${span(seconds)}`;
  const legend = SEVERITIES.flatMap((severity) => {
    const count = buckets.reduce((sum, bucket) => sum + (bucket.events[severity] ?? 0), 0);
    return count ? [badge(`${number(count)} ${severity}`, severity)] : [];
  });
  const frame = {
    viewBox: `0 0 ${buckets.length} 100`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": summary,
  };
  return [
    h("div", { class: "inline" }, h("span", { class: "muted" }, summary), ...legend),
    h(
      "div",
      { class: "chart" },
      h("div", { class: "scale" }, h("span", {}, number(top)), h("span", {}, "0")),
      svg("svg", frame, ...bars),
      h("div", { class: "bar" }, h("span", {}, label(buckets[0].at)), h("span", {}, "now")),
    ),
  ];
}

/**
 * One bar for each of the last 24 hours. Each plot has its own scale, so it shows a shape and not a size.
 * @param {import("./api.js").Subject} subject
 * @returns {SVGElement}
 */
export function ratePlot({ events_by_hour: hours, severity, status }) {
  // A stray event must not look like a storm.
  const top = Math.max(5, ...hours);
  const bars = hours.map((count, at) => {
    const height = Math.max(count ? 12 : 5, Math.round((100 * count) / top));
    return svg("rect", { class: count ? "" : "idle", x: at + 0.125, width: 0.75, y: 100 - height, height });
  });
  const total = hours.reduce((sum, count) => sum + count, 0);
  const summary = `${counted(total, "event")} in the last 24 hours, ${number(hours.at(-1) ?? 0)} in this hour`;
  const frame = {
    class: `rate ${status === "open" ? severity : "debug"}`,
    viewBox: `0 0 ${hours.length} 100`,
    preserveAspectRatio: "none",
    role: "img",
  };
  return svg("svg", frame, svg("title", {}, summary), ...bars);
}
