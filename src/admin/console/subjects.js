// A table with one row a subject, for the first page and for an incident's errors.

import { ratePlot } from "./chart.js";
import { contextLinks, subjectUrl } from "./context.js";
import { flags, h, number, severityBadge, table, titleLink, when } from "./dom.js";

/** @type {import("./dom.js").Column[]} */
const COLUMNS = [
  { label: "Severity" },
  { label: "Subject", class: "wide rest" },
  { label: "Source" },
  { label: "Last 24 hours" },
  { label: "Events", class: "number" },
  { label: "Last seen" },
  { label: "", class: "action" },
];

/**
 * @param {import("./api.js").Subject} subject
 * @returns {string} Such as `error` or `incident`.
 */
export function family({ subject }) {
  return subject.split(":")[0].replaceAll("_", " ");
}

/**
 * @param {import("./api.js").Subject[]} subjects
 * @param {import("./mute.js").Muting} muting
 * @param {string} whenEmpty
 * @returns {HTMLElement}
 */
export function subjectTable(subjects, muting, whenEmpty) {
  const rows = subjects.map((subject) => {
    const place = [subject.project, subject.environments.join(", ")].filter(Boolean).join(" · ");
    return [
      severityBadge(subject),
      [
        titleLink(subjectUrl(subject), subject.title),
        h(
          "small",
          { class: "notes" },
          family(subject) !== "error" && h("strong", {}, family(subject)),
          place && h("span", {}, place),
          ...flags(subject),
          ...contextLinks(subject),
          muting.badge(subject),
        ),
      ],
      subject.source,
      ratePlot(subject),
      number(subject.events),
      when(subject.last_seen),
      muting.button(subject),
    ];
  });
  const list = table(COLUMNS, rows, whenEmpty, subjects.map(subjectUrl));
  list.classList.add("dense");
  return list;
}
