// Muting one subject: which mutes cover it, its button, and the dialog that the button opens.

import { call, mayChange } from "./api.js";
import { button, h, moment } from "./dom.js";
import { ask, reasonField } from "./forms.js";
import { compileGlob, escapeGlob } from "./glob.js";

/**
 * @typedef {import("./api.js").Subject} Subject
 * @typedef {import("./api.js").Mute} Mute
 * @typedef {{badge: (subject: Subject) => import("./dom.js").Child,
 *   button: (subject: Subject) => import("./dom.js").Child}} Muting
 */

export const AT_THE_END = "When a mute ends, each subject that it held back and that is still open is sent once.";

/** All events of a subject agree in these. A mute on any other field may hold for only some of them. */
const SUBJECT_FIELDS = /** @type {const} */ (["source", "subject", "vendor", "project"]);

/**
 * @param {Mute} mute
 * @returns {(subject: Subject) => boolean} Whether the mute holds for all events of a subject.
 */
function coverage(mute) {
  const conditions = Object.entries(mute.match).map(([name, globs]) => ({
    field: SUBJECT_FIELDS.find((field) => field === name),
    patterns: globs.map(compileGlob),
    matchesAbsent: globs.includes(""),
  }));
  return (subject) =>
    conditions.every(({ field, patterns, matchesAbsent }) => {
      if (field === undefined) return false;
      const value = subject[field];
      return value === undefined ? matchesAbsent : patterns.some((pattern) => pattern.test(value));
    });
}

/**
 * @param {Subject} subject
 * @returns {Mute["match"]} What fits this subject and no other.
 */
function matchOf({ source, subject }) {
  return { source: [escapeGlob(source)], subject: [escapeGlob(subject)] };
}

/**
 * @param {Mute} mute
 * @returns {boolean}
 */
export function hasStarted(mute) {
  // The margin is for a browser whose clock is a little behind the server's.
  return Date.parse(mute.starts_at) < Date.now() + 5000;
}

/**
 * @param {Mute} mute
 * @returns {HTMLElement}
 */
function muteBadge(mute) {
  const where = mute.sinks.length ? ` at ${mute.sinks.join(", ")}` : "";
  const by = mute.by ? ` by ${mute.by}` : "";
  const text = hasStarted(mute)
    ? `Muted${where} until ${moment(mute.ends_at)}`
    : `Will be muted${where} from ${moment(mute.starts_at)}`;
  return h("a", { class: "chip debug", href: "#/mutes", title: mute.reason }, `${text}${by}: ${mute.reason}`);
}

/** @returns {HTMLElement} */
export function durationField() {
  const usual = ["30m", "1h", "2h", "8h", "1d", "7d"].map((value) => h("option", { value }));
  const input = h("input", { name: "for", value: "2h", list: "durations", required: "", autocomplete: "off" });
  return h("label", {}, "For (30m, 2h, 1d)", input, h("datalist", { id: "durations" }, ...usual));
}

/**
 * @param {Subject} subject
 * @param {import("./dom.js").Context} context
 */
function askToMute(subject, context) {
  ask(context, {
    heading: "Mute this subject",
    about: subject.title,
    fields: [durationField(), reasonField()],
    note: `Chat and paging sinks hold back its events. ${AT_THE_END}`,
    verb: "Mute",
    send: (fields) => call("mutes", { match: matchOf(subject), for: fields.get("for"), reason: fields.get("reason") }),
  });
}

/**
 * Reads the mutes, and gives what shows and changes them on a subject.
 * @param {import("./dom.js").Context} context
 * @returns {Promise<Muting>}
 */
export async function muting(context) {
  /** @type {{mutes: Mute[]}} */
  const { mutes } = await call("mutes");
  // Of several that cover a subject, the one that has started and lasts longest is shown.
  mutes.sort((a, b) => Number(hasStarted(b)) - Number(hasStarted(a)) || Date.parse(b.ends_at) - Date.parse(a.ends_at));
  const compiled = mutes.map((mute) => ({ mute, covers: coverage(mute) }));
  return {
    badge(subject) {
      const found = compiled.find(({ covers }) => covers(subject));
      return found && muteBadge(found.mute);
    },
    button(subject) {
      if (!mayChange()) return null;
      // A wider mute is ended on the Mutes page, where it is clear what else it holds back.
      const match = JSON.stringify(matchOf(subject));
      const own = mutes.find((mute) => hasStarted(mute) && JSON.stringify(mute.match) === match);
      if (!own) return button("Mute", () => askToMute(subject, context), `Mute ${subject.title}`);
      const unmute = button("Unmute", () => context.act(() => endMute(own)), `Unmute ${subject.title}`);
      // Without the id, a refresh would keep the button of a mute that another one has replaced.
      unmute.dataset.mute = String(own.id);
      return unmute;
    },
  };
}

/**
 * @param {Mute} mute
 * @returns {Promise<unknown>}
 */
export function endMute({ id }) {
  return call(`mutes/${id}`, undefined, "DELETE");
}
