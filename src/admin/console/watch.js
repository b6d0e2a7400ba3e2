// faultgate's own faults, and its heartbeat.

import { subjectUrl } from "./context.js";
import { badge, h, table, when } from "./dom.js";

export const NOTICE_SOURCE = "faultgate";

/**
 * @typedef {object} Watch
 * @property {boolean} enabled
 * @property {{subject: string, severity: string, title: string, told_at: string, is_told: boolean}[]} notices
 * @property {{last_beat_at?: string, problem?: string}} [heartbeat]
 */

/**
 * @param {Watch} watch
 * @returns {HTMLElement}
 */
export function watchTable({ enabled, notices, heartbeat }) {
  const rows = notices.map((notice) => [
    notice.is_told
      ? h("a", { href: subjectUrl({ source: NOTICE_SOURCE, subject: notice.subject }) }, notice.title)
      : h("span", {}, notice.title),
    badge(notice.severity, notice.severity),
    when(notice.told_at),
  ]);
  if (heartbeat) {
    rows.push([
      h("span", {}, "Heartbeat", heartbeat.problem && h("small", {}, heartbeat.problem)),
      heartbeat.problem ? badge("stopped", "error") : h("span", {}, "on"),
      heartbeat.last_beat_at ? when(heartbeat.last_beat_at) : badge("no call yet", "warning"),
    ]);
  }
  const whenEmpty = enabled ? "No notice is open." : "The config has no [watch], so faultgate reports no faults.";
  return table([{ label: "Notice", class: "wide" }, { label: "State" }, { label: "When" }], rows, whenEmpty);
}
