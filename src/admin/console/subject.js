// One subject: its state, its latest trouble, who has been told, its history, and for an incident or a deploy its errors.

import { call, findSubject, mayChange } from "./api.js";
import { ratePlot } from "./chart.js";
import { contextPanels } from "./context.js";
import { badge, button, facts, fill, flags, h, number, outLink, panel, severityBadge, table, when } from "./dom.js";
import { ask, reasonField } from "./forms.js";
import { muting } from "./mute.js";
import { errorsPanel, historyPanel, messagePanel, stackPanel, stateBadge } from "./story.js";

/** @type {Record<string, string>} */
const PAGE_TONES = { open: "error", unsent: "warning", closed: "good" };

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
  const resolve = subject.status === "open" && mayChange() && button("Resolve", () => askToResolve(subject, context));
  const actions = h("div", { class: "inline" }, mutes.button(subject), resolve);
  return [h("h1", {}, subject.title), h("div", { class: "bar", "data-key": "state" }, state, actions)];
}

/**
 * @param {import("./api.js").SubjectDetail} subject
 * @returns {HTMLElement}
 */
function toldPanel({ sinks }) {
  // In a server of many teams, most sinks have nothing to do with a subject.
  const isSilent = (/** @type {import("./api.js").Told} */ told) =>
    ["skipped", "no_sink"].includes(told.state) && !told.page && !told.thread_posted_at && !told.held_by;
  const rows = [...sinks]
    .sort((a, b) => Number(isSilent(a)) - Number(isSilent(b)))
    .map(({ sink, state, reason, page, thread_posted_at: posted, held_by: mutes = [] }) => [
      [h("strong", {}, sink), ...new Set([...mutes, reason])].map((part) =>
        typeof part === "string" ? h("small", {}, part) : part,
      ),
      [page && badge(`page ${page}`, PAGE_TONES[page]), posted && h("span", {}, "thread, last post ", when(posted))],
      stateBadge(state),
    ]);
  const columns = [{ label: "Sink", class: "wide rest" }, { label: "Page or thread" }, { label: "Latest event" }];
  return panel("Who has been told", null, table(columns, rows, "Nobody."));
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
  const about = { source: context.query.get("source") ?? "", subject: context.query.get("subject") ?? "" };
  const [top, errors, story, side] = ["stack", "", "stack", "stack"].map((name) => h("div", { class: name }));

  async function update() {
    const [subject, mutes] = await Promise.all([findSubject(about), muting(context)]);
    // A resolve's reason and a comment are in the history, and do not take the place of the error's own words.
    const reports = subject.history.filter((event) => event.kind !== "error.commented" && !event.details?.resolved_by);
    const [said, thrown] = [reports.find(({ message }) => message), reports.find(({ exceptions }) => exceptions)];
    fill(top, ...heading(subject, mutes, context));
    fill(errors, errorsPanel(subject, mutes));
    fill(story, said && messagePanel(said), thrown && stackPanel(thrown), toldPanel(subject), historyPanel(subject));
    fill(side, ...summary(subject));
  }

  return { title: "Subject", nodes: [top, errors, h("div", { class: "columns side-first" }, story, side)], update };
}
