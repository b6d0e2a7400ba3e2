// One event: what happened, where it went, and what else has happened to its subject.

import { call, findSubject, mayChange } from "./api.js";
import { contextPanels, subjectUrl } from "./context.js";
import { badge, button, facts, fill, flags, h, number, outLink, panel, severityBadge, table, when } from "./dom.js";
import { muting } from "./mute.js";
import { errorsPanel, historyPanel, messagePanel, stackPanel, stateBadge } from "./story.js";

const PAYLOAD_CHARACTERS = 300000;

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
    [stateBadge(state), next && h("small", {}, "next try ", when(next))],
    state === "dead" &&
      mayChange() &&
      button("Retry", () => act(() => call("dead/retry", { ids: [id], sink })), `Retry at ${sink}`),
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
function payloadPanel({ id, payload, payload_error: error }) {
  const text = JSON.stringify(payload, null, 2) ?? "";
  const raw = h("code", {}, `faultgate events show --raw ${id}`);
  const isWhole = text.length > 0 && text.length <= PAYLOAD_CHARACTERS;
  return panel(
    "Payload",
    text && h("span", { class: "muted" }, "redacted"),
    text && h("pre", { class: "padded scroll", tabindex: "0" }, text.slice(0, PAYLOAD_CHARACTERS)),
    !isWhole && h("p", { class: "padded muted" }, error ?? "For the whole body as it arrived, run ", !error && raw),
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
    ["subject's status", event.subject_status, event.late && badge("this came late", "debug")],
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
export function eventPage(context) {
  const page = h("div", { class: "stack" });
  const [deliveries, errors, history] = [h("div"), h("div"), h("div")];
  let isDrawn = false;

  async function update() {
    /** @type {import("./api.js").EventDetail} */
    const event = await call(`events/${context.id}`);
    fill(deliveries, deliveryTable(event, context.act));
    if (!isDrawn) {
      isDrawn = true;
      const left = h(
        "div",
        { class: "stack" },
        messagePanel(event),
        stackPanel(event),
        panel("Deliveries", null, deliveries),
        history,
        mayChange() && payloadPanel(event),
      );
      const top = h("div", { class: "stack" }, ...heading(event));
      page.append(top, errors, h("div", { class: "columns" }, left, summary(event)));
    }
    // In a storm, a new subject's record is written a moment after its first event.
    const subject = event.subject && (await findSubject(event).catch(() => null));
    if (!subject) return;
    fill(errors, event.kind === "deploy.created" && errorsPanel(subject, await muting(context)));
    fill(history, historyPanel(subject, event.id));
  }

  return { title: "Event", nodes: [page], update };
}
