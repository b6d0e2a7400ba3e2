// One subject: its state, its rate, its deploy and incident, its history, and for an incident its errors.

import { call } from "./api.js";
import { ratePlot } from "./chart.js";
import { contextPanels, subjectQuery } from "./context.js";
import {
  badge,
  button,
  facts,
  fill,
  flags,
  h,
  number,
  outLink,
  panel,
  severityBadge,
  table,
  titleLink,
  when,
} from "./dom.js";
import { ask, reasonField } from "./forms.js";
import { muting } from "./mute.js";
import { family, subjectTable } from "./subjects.js";

/**
 * @param {import("./api.js").Subject} subject
 * @param {import("./dom.js").Context} context
 */
function askToResolve({ source, subject, title }, context) {
  ask(context, {
    heading: "Resolve this subject",
    about: title,
    fields: [reasonField()],
    note: "Its pages close. Nothing changes at the vendor, and newer trouble opens it again.",
    verb: "Resolve",
    send: (fields) => call("subjects/resolve", { subjects: [`${source}/${subject}`], reason: fields.get("reason") }),
  });
}

/**
 * @param {import("./api.js").SubjectDetail} subject
 * @param {import("./mute.js").Muting} mutes
 * @param {import("./dom.js").Context} context
 * @returns {HTMLElement[]}
 */
function heading(subject, mutes, context) {
  const state = h(
    "div",
    { class: "inline" },
    subject.status === "open" && badge("open", subject.severity),
    severityBadge(subject),
    ...flags(subject),
    h("span", { class: "muted" }, `from ${subject.source}, last seen `, when(subject.last_seen)),
    outLink(subject.url),
    mutes.badge(subject),
  );
  const resolve = subject.status === "open" && button("Resolve", () => askToResolve(subject, context));
  const actions = h("div", { class: "inline" }, mutes.button(subject), resolve);
  return [h("h1", {}, subject.title), h("div", { class: "bar", "data-key": "state" }, state, actions)];
}

/**
 * @param {import("./api.js").SubjectDetail} subject
 * @returns {HTMLElement}
 */
function historyPanel(subject) {
  const rows = subject.history.map((event) => [
    [
      titleLink(`#/events/${event.id}`, event.kind),
      event.title !== subject.title && h("small", { class: "clamp" }, event.title),
    ],
    h("span", { class: "muted" }, [event.environment, event.release?.slice(0, 24)].filter(Boolean).join(" · ")),
    severityBadge(event),
    when(event.received_at),
  ]);
  const columns = [{ label: "Event", class: "wide" }, { label: "Where" }, { label: "Severity" }, { label: "Received" }];
  const all = h("a", { href: `#/events?${subjectQuery(subject)}` }, "All events of this subject");
  return panel("History", all, table(columns, rows, "No recent events were found."));
}

/**
 * @param {import("./api.js").SubjectDetail} subject
 * @returns {import("./dom.js").Child[]}
 */
function summary(subject) {
  const known = facts([
    ["project", subject.project],
    ["environments", subject.environments.length ? subject.environments : undefined],
    ["severity", subject.severity],
    ["events", number(subject.events)],
    ["first seen", new Date(subject.first_seen).toLocaleString()],
    ["last seen", new Date(subject.last_seen).toLocaleString()],
    ["vendor", subject.vendor],
    ["subject", subject.subject],
  ]);
  const most = h("span", { class: "muted" }, `at most ${number(Math.max(...subject.events_by_hour))} an hour`);
  return [
    ...contextPanels(subject),
    panel("Last 24 hours", most, h("div", { class: "padded" }, ratePlot(subject))),
    panel("Facts", null, known),
  ];
}

/**
 * @param {import("./dom.js").Context} context
 * @returns {import("./dom.js").View}
 */
export function subjectPage(context) {
  const path = ["source", "subject"].map((name) => encodeURIComponent(context.query.get(name) ?? "")).join("/");
  const [top, errors, history, side] = ["stack", "", "", "stack"].map((name) => h("div", { class: name }));

  async function update() {
    /** @type {[import("./api.js").SubjectDetail, import("./mute.js").Muting]} */
    const [subject, mutes] = await Promise.all([call(`subjects/${path}`), muting(context)]);
    // Each row would only repeat the incident of this page.
    const linked = subject.errors.map((error) => ({ ...error, incident: undefined }));
    const errorList = subjectTable(linked, mutes, "No error or alert has been linked to it.");
    fill(top, ...heading(subject, mutes, context));
    fill(errors, family(subject) === "incident" && panel("Errors and alerts during it", null, errorList));
    fill(history, historyPanel(subject));
    fill(side, ...summary(subject));
  }

  return { title: "Subject", nodes: [top, errors, h("div", { class: "columns side-first" }, history, side)], update };
}
