// One event: what happened, where it went, and what else has happened to its subject.

import { call, findEvents } from "./api.js";
import { contextPanels, subjectQuery, subjectUrl } from "./context.js";
import { badge, button, facts, fill, flags, h, number, outLink, panel, severityBadge, table, when } from "./dom.js";

const HISTORY = 10;
const PAYLOAD_CHARACTERS = 300000;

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
 * @param {import("./api.js").EventDetail} event
 * @param {import("./dom.js").Context["act"]} act
 * @returns {HTMLElement}
 */
function deliveryTable({ id, deliveries }, act) {
  const rows = deliveries.map(({ sink, state, reason, replay, next_try_at: next, tries }) => [
    [
      h("strong", {}, sink),
      replay && " (replay)",
      reason && h("small", {}, reason),
      ...tries.slice(-3).map((attempt) => h("small", {}, when(attempt.at), `: ${attempt.error}`)),
    ],
    [
      badge(state === "no_sink" ? "not configured then" : state, STATES[state] ?? "debug"),
      next && h("small", {}, "next try ", when(next)),
    ],
    state === "dead" && button("Retry", () => act(() => call("dead/retry", { ids: [id], sink })), `Retry at ${sink}`),
  ]);
  return table(
    [{ label: "Sink, and the rule that decided", class: "wide rest" }, { label: "State" }, { label: "" }],
    rows,
    "There are no sinks.",
  );
}

/**
 * @param {import("./api.js").EventDetail} event
 * @returns {HTMLElement}
 */
function payloadPanel({ id, payload }) {
  const text = JSON.stringify(payload, null, 2) ?? "";
  const raw = h("code", {}, `faultgate events show --raw ${id}`);
  const isWhole = text.length > 0 && text.length <= PAYLOAD_CHARACTERS;
  return panel(
    "Payload",
    text && h("span", { class: "muted" }, "redacted"),
    text && h("pre", { class: "padded scroll", tabindex: "0" }, text.slice(0, PAYLOAD_CHARACTERS)),
    !isWhole && h("p", { class: "padded muted" }, "For the whole body as it arrived, run ", raw),
  );
}

/**
 * @param {import("./api.js").EventDetail} event
 * @returns {HTMLElement}
 */
function summary(event) {
  /** @type {(person?: import("./api.js").Person) => string[] | undefined} */
  const person = (who) => who && Object.values(who);
  const { inherited = [] } = event;
  const mark = (/** @type {string} */ field) => inherited.includes(field) && badge("inherited", "debug");
  const main = facts([
    ["project", event.project, mark("project")],
    ["environment", event.environment, mark("environment")],
    ["release", event.release],
    ["occurrences", event.count && number(event.count)],
    ["by", person(event.actor)],
    ["user", person(event.user)],
    ["occurred", new Date(event.occurred_at).toLocaleString()],
    ["received", new Date(event.received_at).toLocaleString()],
    ["vendor type", event.vendor_type],
    ["subject", event.subject],
    ["from its subject", inherited.length ? inherited : undefined],
    ["id", event.id],
  ]);
  const details = facts(Object.entries(event.details ?? {}).map(([name, value]) => [name.replaceAll("_", " "), value]));
  const tags = facts(Object.entries(event.tags ?? {}));
  const context = contextPanels(event);
  return h(
    "div",
    { class: "stack" },
    ...context,
    panel("Facts", null, main, details),
    tags && panel("Tags", null, tags),
  );
}

/**
 * @param {import("./api.js").EventDetail} event
 * @returns {HTMLElement[]}
 */
function heading(event) {
  const line = h(
    "div",
    { class: "inline" },
    severityBadge(event),
    ...flags(event),
    h("code", {}, event.kind),
    h("span", { class: "muted" }, `from ${event.source}, `, when(event.received_at)),
    event.subject && h("a", { href: subjectUrl(event) }, "See its subject"),
    outLink(event.url),
  );
  return [h("h1", {}, event.title), line];
}

/**
 * @param {import("./dom.js").Context} context
 * @returns {import("./dom.js").View}
 */
export function eventPage({ id, signal, act }) {
  const page = h("div", { class: "stack" });
  const [deliveries, history] = [h("div"), h("div", {}, h("p", { class: "empty" }, "Searching…"))];
  let isDrawn = false;

  async function update() {
    /** @type {import("./api.js").EventDetail} */
    const event = await call(`events/${id}`);
    fill(deliveries, deliveryTable(event, act));
    if (isDrawn) return;
    isDrawn = true;

    const { message, exceptions = [], subject } = event;
    const same = subjectQuery(event);
    const left = h(
      "div",
      { class: "stack" },
      message && !event.title.includes(message) && panel("Message", null, h("pre", { class: "padded" }, message)),
      exceptions.length > 0 &&
        panel("Stack trace", h("span", { class: "muted" }, "innermost call first"), ...exceptions.map(stack)),
      panel("Deliveries", null, deliveries),
      subject && panel("History", h("a", { href: `#/events?${same}` }, "All events of this subject"), history),
      payloadPanel(event),
    );
    page.append(h("div", { class: "stack" }, ...heading(event)), h("div", { class: "columns" }, left, summary(event)));
    if (!subject) return;
    const rows = (await findEvents(same, HISTORY, signal)).events.map((other) => [
      other.id === id
        ? [other.kind, h("span", { class: "muted" }, " (this one)")]
        : h("a", { href: `#/events/${other.id}` }, other.kind),
      severityBadge(other),
      when(other.received_at),
    ]);
    fill(
      history,
      table([{ label: "Kind", class: "wide" }, { label: "Severity" }, { label: "Received" }], rows, "None."),
    );
  }

  return { title: "Event", nodes: [page], update };
}
