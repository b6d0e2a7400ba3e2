// Events that a sink gave up on.

import { call, mayChange } from "./api.js";
import { button, fill, h, number, table, when } from "./dom.js";

/**
 * @param {import("./dom.js").Context} context
 * @returns {import("./dom.js").View}
 */
export function deadPage({ query, act }) {
  const only = query.get("sink") ?? undefined;
  const [list, paging] = [h("div", { class: "panel" }), h("div", { class: "inline" })];
  const outcome = h("span", { class: "toned good", role: "status" });

  /** @type {(verb: "retry" | "discard", which: {all?: boolean, ids?: string[], sink?: string}) => void} */
  const settle = (verb, which) => {
    const what = which.all ? `all dead letters${only ? ` of ${only}` : ""}` : "this dead letter";
    if (verb === "discard" && !confirm(`Discard ${what}? Nothing will be sent.`)) return;
    act(async () => {
      /** @type {{count: number}} */
      const { count } = await call(`dead/${verb}`, which);
      outcome.textContent = `${verb === "retry" ? "Queued" : "Discarded"} ${number(count)}.`;
    });
  };
  const forAll = [
    button("Retry all", () => settle("retry", { all: true, sink: only })),
    button("Discard all", () => settle("discard", { all: true, sink: only })),
  ];

  async function update() {
    /** @type {{dead: import("./api.js").DeadLetter[], next_cursor?: string}} */
    const { dead, next_cursor: cursor } = await call(`dead?${query}`);
    const rows = dead.map(({ id, sink, title = "A damaged event", error, dead_at: at }) => [
      [h("a", { href: `#/events/${id}` }, title), h("small", {}, error)],
      sink,
      when(at),
      h(
        "div",
        { class: "inline", "data-event": id },
        mayChange() && button("Retry", () => settle("retry", { ids: [id], sink }), `Retry ${title} at ${sink}`),
        mayChange() && button("Discard", () => settle("discard", { ids: [id], sink }), `Discard ${title} at ${sink}`),
      ),
    ]);
    const columns = [
      { label: "Event and last error", class: "wide" },
      { label: "Sink" },
      { label: "Gave up" },
      { label: "" },
    ];
    fill(list, table(columns, rows, "There are no dead letters."));
    fill(paging, cursor && h("a", { href: `#/dead?${new URLSearchParams({ sink: only ?? "", cursor })}` }, "Older"));
    for (const action of forAll) action.hidden = dead.length === 0 || !mayChange();
  }

  const title = only ? `Dead letters of ${only}` : "Dead letters";
  const heading = h("div", { class: "bar" }, h("h1", {}, title), h("div", { class: "inline" }, outcome, ...forAll));
  const about = h(
    "p",
    { class: "muted" },
    "Events that a sink gave up on. They are kept until you retry or discard them.",
  );
  return { title, nodes: [heading, about, list, paging], update };
}
