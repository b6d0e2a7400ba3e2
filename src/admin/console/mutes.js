// The mutes that have not ended, and the form that adds one.

import { call, mayChange } from "./api.js";
import { subjectUrl } from "./context.js";
import { badge, button, fill, h, moment, panel, table } from "./dom.js";
import { onSubmit, reasonField } from "./forms.js";
import { escapeGlob } from "./glob.js";
import { AT_THE_END, durationField, endMute, hasStarted } from "./mute.js";

/** Suggestions only: any field of a sink's `match` will do. */
const FIELDS = "project environment source subject kind title severity vendor release deploy.release incident.subject";

/**
 * @param {import("./api.js").Mute["match"]} match
 * @returns {import("./dom.js").Child[]}
 */
function describeMatch(match) {
  const conditions = Object.entries(match).map(([field, globs]) => `${field} = ${globs.join(" or ")}`);
  const [source, subject] = [match.source, match.subject].map((globs) => {
    const text = globs?.length === 1 && globs[0].replace(/\\(.)/g, "$1");
    return text && escapeGlob(text) === globs[0] && text;
  });
  return [
    h("code", {}, conditions.join(", ")),
    " ",
    source && subject && h("a", { href: subjectUrl({ source, subject }) }, "See the subject"),
  ];
}

/**
 * @param {import("./api.js").Mute[]} mutes
 * @param {import("./dom.js").Context["act"]} act
 * @returns {HTMLElement}
 */
function muteTable(mutes, act) {
  /** @param {import("./api.js").Mute} mute */
  const end = (mute) => confirm(`End mute ${mute.id} now? ${AT_THE_END}`) && act(() => endMute(mute));
  const rows = mutes.map((mute) => [
    [
      h("strong", {}, mute.reason),
      h("small", {}, `Mute ${mute.id}${mute.by ? `, by ${mute.by}` : ""}: `, ...describeMatch(mute.match)),
    ],
    mute.sinks.join(", ") || "chat and pagers",
    hasStarted(mute) ? badge("active", "info") : badge("scheduled", "debug"),
    [`until ${moment(mute.ends_at)}`, h("small", {}, `from ${moment(mute.starts_at)}`)],
    mayChange() && button("End", () => end(mute), `End mute ${mute.id}`),
  ]);
  const columns = [
    { label: "Reason and match", class: "wide" },
    { label: "Sinks", class: "wraps" },
    { label: "State" },
    { label: "Period" },
    { label: "", class: "action" },
  ];
  return table(columns, rows, "There are no mutes.");
}

/**
 * @param {boolean} isFirst The first is required, and a later one may stay empty.
 * @returns {HTMLElement}
 */
function conditionFields(isFirst) {
  const required = isFirst ? "" : undefined;
  const field = h("input", { name: "field", list: "fields", placeholder: "project", autocomplete: "off", required });
  const glob = h("input", { name: "glob", placeholder: "shop-*", autocomplete: "off", required });
  const row = h("div", { class: "fields" }, h("label", {}, "Field", field), h("label", {}, "Glob", glob));
  // Half a condition must not be dropped in silence, since the mute would then be wider than was meant.
  row.addEventListener("input", () => {
    field.required = glob.required = isFirst || field.value !== "" || glob.value !== "";
  });
  return row;
}

/**
 * @param {FormData} fields
 * @returns {object} The body for the API.
 */
function newMute(fields) {
  const globs = fields.getAll("glob").map(String);
  /** @type {Map<string, string[]>} */
  const match = new Map();
  fields.getAll("field").forEach((written, at) => {
    const field = String(written).trim();
    if (written) match.set(field, [...(match.get(field) ?? []), globs[at]]);
  });
  const start = String(fields.get("at"));
  return {
    match: Object.fromEntries(match),
    for: fields.get("for"),
    at: start ? new Date(start).toISOString() : undefined,
    sinks: fields.getAll("sink"),
    reason: fields.get("reason"),
  };
}

/**
 * @param {() => Promise<void>} refresh
 * @returns {{form: HTMLFormElement, offerSinks: (sinks: import("./api.js").Sink[]) => void}}
 */
function muteForm(refresh) {
  const conditions = h("div", { class: "stack tight" }, conditionFields(true));
  const more = button("Add a field", () => {
    const row = conditionFields(false);
    conditions.append(row);
    row.querySelector("input")?.focus();
  });
  const sinkBoxes = h("div", { class: "inline" });
  const start = h("label", {}, "Start, if later (your local time)", h("input", { name: "at", type: "datetime-local" }));
  const form = h(
    "form",
    { class: "padded stack" },
    conditions,
    h("datalist", { id: "fields" }, ...FIELDS.split(" ").map((value) => h("option", { value }))),
    h(
      "div",
      { class: "inline" },
      more,
      h("span", { class: "muted" }, "All fields must match. A field that is given twice may match either glob."),
    ),
    h("div", { class: "fields" }, durationField(), reasonField(), start),
    h("fieldset", {}, h("legend", {}, "Sinks (tick none to mute all chat and paging sinks)"), sinkBoxes),
    h("div", {}, h("button", { class: "primary" }, "Add mute")),
  );
  onSubmit(form, async (fields) => {
    await call("mutes", newMute(fields));
    form.reset();
    conditions.replaceChildren(conditionFields(true));
    await refresh();
  });

  /** @param {import("./api.js").Sink[]} sinks Boxes are only ever added, so that a refresh keeps their ticks. */
  function offerSinks(sinks) {
    const known = [...sinkBoxes.querySelectorAll("input")].map((box) => box.value);
    for (const { name } of sinks.filter((sink) => !sink.removed && !known.includes(sink.name))) {
      sinkBoxes.append(
        h("label", { class: "tick" }, h("input", { type: "checkbox", name: "sink", value: name }), name),
      );
    }
  }
  return { form, offerSinks };
}

/**
 * @param {import("./dom.js").Context} context
 * @returns {import("./dom.js").View}
 */
export function mutesPage({ act, refresh }) {
  const list = h("div", { class: "panel" });
  const { form, offerSinks } = muteForm(refresh);

  async function update() {
    /** @type {[{mutes: import("./api.js").Mute[]}, {sinks: import("./api.js").Sink[]}]} */
    const [{ mutes }, { sinks }] = await Promise.all([call("mutes"), call("sinks")]);
    fill(list, muteTable(mutes, act));
    offerSinks(sinks);
  }

  const about = h("p", { class: "muted" }, `A mute keeps events from chat and pagers for a time. ${AT_THE_END}`);
  const adding = mayChange() && panel("Add a mute", null, form);
  return { title: "Mutes", nodes: [h("h1", {}, "Mutes"), about, list, adding], update };
}
