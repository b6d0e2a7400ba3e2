// The parts that forms share: the filters of a list, sending a form, and the dialog that asks for a reason.

import { SEVERITIES } from "./chart.js";
import { button, h, select } from "./dom.js";
import { NOTICE_SOURCE } from "./watch.js";

/** @type {[string, string][]} */
export const RANGES = [
  ["1h", "Last hour"],
  ["24h", "Last day"],
  ["7d", "Last week"],
];

/**
 * @param {URLSearchParams} query
 * @param {string} name
 * @param {(string | [value: string, label: string])[]} options
 * @returns {HTMLSelectElement}
 */
export function choice(query, name, options) {
  /** @type {[string, string][]} */
  const labelled = options.map((option) => (typeof option === "string" ? [option, option] : option));
  return select({ name }, [["", "Any"], ...labelled], query.get(name) ?? "");
}

/**
 * @param {URLSearchParams} query
 * @returns {HTMLElement}
 */
export function severityFilter(query) {
  return h("label", {}, "At least", choice(query, "min_severity", SEVERITIES));
}

/**
 * Adds the sources that a list of choices does not have yet, and that of the notices.
 * @param {HTMLSelectElement} list
 * @param {import("./api.js").Source[]} sources
 */
export function offerSources(list, sources) {
  const known = [...list.options].map((option) => option.value);
  const names = new Set([...sources.map(({ name }) => name), NOTICE_SOURCE]);
  list.append(...[...names].filter((name) => !known.includes(name)).map((name) => h("option", {}, name)));
}

/**
 * The fields that are filled in, and the cursor if there is one.
 * @param {HTMLFormElement} form
 * @param {string | undefined} cursor
 * @returns {URLSearchParams}
 */
export function readFilters(form, cursor) {
  const fields = [...new FormData(form), ["cursor", cursor ?? ""]];
  return new URLSearchParams(fields.flatMap(([name, value]) => (value ? [[name, String(value)]] : [])));
}

/**
 * Runs the action when the form is sent, once at a time. If it fails, the form stays filled in and says why.
 * @param {HTMLFormElement} form Its last child must hold its buttons.
 * @param {(fields: FormData) => Promise<void>} action
 */
export function onSubmit(form, action) {
  const refusal = h("p", { class: "toned error", role: "alert" });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    refusal.remove();
    try {
      await action(new FormData(form));
    } catch (error) {
      refusal.textContent = error instanceof Error ? error.message : String(error);
      form.lastChild?.before(refusal);
    }
    form.ariaBusy = null;
  });
}

/** @returns {HTMLElement} */
export function reasonField() {
  return h("label", {}, "Reason", h("input", { name: "reason", required: "", maxlength: "300" }));
}

/**
 * Opens a dialog with a form, and refreshes the page when that closes.
 * @param {import("./dom.js").Context} context
 * @param {{heading: string, about: string, fields: HTMLElement[], note: string, verb: string,
 *   send: (fields: FormData) => Promise<unknown>}} question The last of its fields gets the focus.
 */
export function ask({ signal, refresh }, { heading, about, fields, note, verb, send }) {
  const dialog = h("dialog", { class: "panel", "aria-labelledby": "dialog-heading" });
  const form = h(
    "form",
    { class: "padded stack" },
    h("div", {}, h("h2", { id: "dialog-heading" }, heading), h("p", { class: "clamp" }, about)),
    h("div", { class: "fields" }, ...fields),
    h("p", { class: "muted" }, note),
    h(
      "div",
      { class: "inline" },
      h("button", { class: "primary" }, verb),
      button("Cancel", () => dialog.close()),
    ),
  );
  onSubmit(form, async (values) => {
    await send(values);
    dialog.close();
  });
  dialog.addEventListener("close", () => {
    dialog.remove();
    refresh();
  });
  signal.addEventListener("abort", () => dialog.remove());
  dialog.append(form);
  document.body.append(dialog);
  dialog.showModal();
  fields.at(-1)?.querySelector("input")?.focus();
}
