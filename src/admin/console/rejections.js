// Requests that were refused, and what would mend them.

import { call } from "./api.js";
import { badge, fill, h, table, when } from "./dom.js";

/**
 * @param {string} text In which commands stand between backticks.
 * @returns {import("./dom.js").Child[]}
 */
function withCode(text) {
  return text.split("`").map((part, at) => (at % 2 ? h("code", {}, part) : part));
}

/** @returns {import("./dom.js").View} */
export function rejectionsPage() {
  const list = h("div", { class: "panel" });
  const columns = [
    { label: "Reason and likely fix", class: "wide" },
    ...["Answer", "Source", "From", "When"].map((label) => ({ label })),
  ];

  async function update() {
    /** @type {{rejections: import("./api.js").Rejection[]}} */
    const { rejections } = await call("rejections");
    const rows = rejections.map(({ reason, fix, status, source, address, at }) => [
      [h("strong", {}, reason[0].toUpperCase() + reason.slice(1)), h("small", {}, "Fix: ", ...withCode(fix))],
      badge(String(status), status >= 500 ? "error" : "warning"),
      source ?? h("span", { class: "muted" }, "unknown"),
      address && h("code", {}, address),
      when(at),
    ]);
    fill(list, table(columns, rows, "No request has been refused."));
  }

  const about = "The latest refused requests. Their bodies and credentials are never kept.";
  return { title: "Rejections", nodes: [h("h1", {}, "Rejections"), h("p", { class: "muted" }, about), list], update };
}
