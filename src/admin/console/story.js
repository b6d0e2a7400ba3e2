// What the pages of an event and of a subject share: the message, the stack trace, the history and the sinks' states.

import { subjectQuery } from "./context.js";
import { badge, h, number, panel, severityBadge, table, titleLink, when } from "./dom.js";
import { family, subjectTable } from "./subjects.js";

/** @type {Record<string, string>} */
const STATES = {
  delivered: "good",
  dead: "error",
  retrying: "warning",
  pending: "info",
  muted: "info",
  digested: "info",
};

/**
 * @param {string} state Of a delivery.
 * @returns {HTMLElement}
 */
export function stateBadge(state) {
  return badge(state === "no_sink" ? "not configured then" : state, STATES[state] ?? "debug");
}

/**
 * @param {import("./api.js").Exception} exception
 * @param {number} depth
 * @returns {HTMLElement}
 */
function stack({ type, message, frames = [] }, depth) {
  const marksOwn = frames.some((frame) => frame.in_app);
  const lines = frames.map((frame) => {
    const place = [frame.file ?? "?", frame.line, frame.line && frame.column].filter(Boolean).join(":");
    const tone = frame.in_app || !marksOwn ? "own" : undefined;
    return h("li", { class: tone }, frame.function && h("strong", {}, `${frame.function} `), place);
  });
  const name = [type, message?.slice(0, 300)].filter(Boolean).join(": ");
  return h(
    "div",
    { class: "padded" },
    h("h3", {}, depth > 0 && h("span", { class: "muted" }, "Caused by "), name),
    lines.length > 0 && h("ol", { class: "frames" }, ...lines),
  );
}

/**
 * @param {import("./api.js").StoredEvent} event
 * @returns {import("./dom.js").Child}
 */
export function messagePanel({ title, message }) {
  return message && !title.includes(message) && panel("Message", null, h("pre", { class: "padded" }, message));
}

/**
 * @param {import("./api.js").StoredEvent} event
 * @returns {import("./dom.js").Child}
 */
export function stackPanel({ exceptions = [] }) {
  const order = h("span", { class: "muted" }, "innermost call first");
  return exceptions.length > 0 && panel("Stack trace", order, ...exceptions.map(stack));
}

/**
 * @param {import("./api.js").SubjectDetail} subject
 * @param {string} [shownId] The event whose page this is on.
 * @returns {HTMLElement}
 */
export function historyPanel(subject, shownId) {
  const rows = subject.runs.map((run) => {
    const event = subject.history.find(({ id }) => id === run.id);
    const isFolded = run.events > 1;
    const name = isFolded ? `${run.kind} × ${number(run.events)}` : run.kind;
    const words = event?.details?.resolved_by || run.kind === "error.commented" ? event?.message : event?.title;
    const notes = [event?.actor?.name, words !== subject.title && words].filter(Boolean).join(": ");
    return [
      [
        titleLink(`#/events/${run.id}`, run.id === shownId ? `${name} (this one)` : name),
        isFolded ? h("small", {}, "the first ", when(run.since)) : notes && h("small", { class: "clamp" }, notes),
      ],
      h("span", { class: "muted" }, [event?.environment, event?.release?.slice(0, 24)].filter(Boolean).join(" · ")),
      severityBadge({ severity: run.severity, status: event?.status }),
      when(run.until),
    ];
  });
  const columns = [{ label: "Event", class: "wide" }, { label: "Where" }, { label: "Severity" }, { label: "Received" }];
  const all = h("a", { href: `#/events?${subjectQuery(subject)}` }, "All events of this subject");
  return panel("History", all, table(columns, rows, "Its events have expired."));
}

/**
 * The errors of an incident or a deploy.
 * @param {import("./api.js").SubjectDetail} subject
 * @param {import("./mute.js").Muting} mutes
 * @returns {import("./dom.js").Child}
 */
export function errorsPanel(subject, mutes) {
  const isDeploy = family(subject) === "deploy";
  if (!isDeploy && family(subject) !== "incident") return null;
  // Each row would only repeat what this page is about.
  const errors = subject.errors.map((error) => ({ ...error, [isDeploy ? "deploy" : "incident"]: undefined }));
  const [title, whenEmpty] = isDeploy
    ? ["Errors and alerts that came with it", "None has first appeared or come back with it."]
    : ["Errors and alerts during it", "No error or alert has been linked to it."];
  return panel(title, null, subjectTable(errors, mutes, whenEmpty));
}
