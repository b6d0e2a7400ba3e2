// The deploy and the incident that an event or a subject is linked to, and the links between pages.

import { counted, h, outLink, panel, when } from "./dom.js";

/** @typedef {import("./api.js").StoredEvent | import("./api.js").Subject} About */

/** @type {[seconds: number, name: string][]} */
const UNITS = [
  [86400, "day"],
  [3600, "hour"],
  [60, "minute"],
];

/**
 * @param {{source: string, subject?: string}} about
 * @returns {URLSearchParams}
 */
export function subjectQuery({ source, subject = "" }) {
  return new URLSearchParams({ source, subject });
}

/**
 * @param {{source: string, subject?: string}} about
 * @returns {string}
 */
export function subjectUrl(about) {
  return `#/subject?${subjectQuery(about)}`;
}

/**
 * As in "4 minutes after release 4.2.0". For a subject, that is when it was first seen.
 * @param {import("./api.js").Deploy} deploy
 * @param {About} about
 * @returns {string}
 */
function afterDeploy(deploy, about) {
  const isSubject = "first_seen" in about;
  const at = isSubject ? about.first_seen : about.occurred_at;
  const release = deploy.release?.replace(/^([0-9a-f]{7})[0-9a-f]{25,}$/i, "$1");
  const name = release ? `release ${release}` : "a deploy";
  // Some vendors cut their times to whole seconds.
  const seconds = (Date.parse(at) + 999 - Date.parse(deploy.at)) / 1000;
  // An error that is older than its latest deploy must not seem to be caused by it.
  if (seconds < 0) return isSubject ? `First seen before ${name}` : `From ${name}`;
  const [length, unit] = UNITS.find(([length]) => seconds >= length) ?? [];
  if (!length || !unit) return `Less than a minute after ${name}`;
  return `${counted(Math.floor(seconds / length), unit)} after ${name}`;
}

/**
 * Short links to the deploy and the incident, for a row of a list.
 * @param {About} about
 * @returns {import("./dom.js").Child[]}
 */
export function contextLinks(about) {
  const { deploy, incident } = about;
  return [
    deploy &&
      h(
        "a",
        { class: "chip info", href: `#/events/${deploy.id}`, title: `Linked by ${deploy.by}` },
        afterDeploy(deploy, about),
      ),
    incident &&
      h(
        "a",
        { class: "chip warning", href: subjectUrl(incident), title: incident.title },
        `Incident: ${incident.title}`,
      ),
  ];
}

/**
 * @param {import("./api.js").Deploy} deploy
 * @param {About} about
 * @returns {HTMLElement}
 */
function deployNote(deploy, about) {
  const actor = deploy.actor?.name ?? deploy.actor?.email ?? deploy.actor?.id;
  const why =
    deploy.by === "release"
      ? "Linked by release: the error names this release or its commit."
      : "Linked by time only: it was the project's latest deploy before the error.";
  return h(
    "div",
    { class: "padded" },
    h("h3", {}, h("a", { href: `#/events/${deploy.id}` }, afterDeploy(deploy, about))),
    h("p", {}, why),
    h(
      "p",
      { class: "muted" },
      "Deployed ",
      when(deploy.at),
      actor && ` by ${actor}`,
      `. Reported by ${deploy.source}.`,
    ),
    outLink(deploy.url),
  );
}

/**
 * @param {About} about
 * @returns {import("./dom.js").Child[]}
 */
export function contextPanels(about) {
  const { deploy, incident } = about;
  const incidentNote =
    incident &&
    h(
      "div",
      { class: "padded" },
      h("h3", {}, h("a", { href: subjectUrl(incident) }, `During incident: ${incident.title}`)),
      outLink(incident.url),
    );
  return [
    deploy && panel("Deploy", null, deployNote(deploy, about)),
    incidentNote && panel("Incident", null, incidentNote),
  ];
}
