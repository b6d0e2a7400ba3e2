// Signing in, moving between pages, and keeping the current one up to date.

import { SignedOut, findUser, hasToken, setToken } from "./api.js";
import { deadPage } from "./dead.js";
import { h, present } from "./dom.js";
import { eventPage } from "./event.js";
import { eventsPage } from "./events.js";
import { mutesPage } from "./mutes.js";
import { openPage } from "./open.js";
import { overviewPage } from "./overview.js";
import { rejectionsPage } from "./rejections.js";
import { subjectPage } from "./subject.js";

const REFRESH_MS = 2000;

/** @type {Map<string, (context: import("./dom.js").Context) => import("./dom.js").View>} */
const PAGES = new Map([
  ["subject", subjectPage],
  ["events", eventsPage],
  ["mutes", mutesPage],
  ["overview", overviewPage],
  ["rejections", rejectionsPage],
  ["dead", deadPage],
]);

const [main, nav, trouble, signOut] = ["main", "nav", "#trouble", "#sign-out"].map(
  (selector) => /** @type {HTMLElement} */ (document.querySelector(selector)),
);
let leaving = new AbortController();

/** @param {string} message */
function report(message) {
  trouble.textContent = message;
  trouble.hidden = !message;
}

function showSignIn() {
  const token = h("input", { id: "token", type: "password", autocomplete: "current-password", required: "" });
  const refusal = h("p", { class: "toned error", role: "alert", hidden: "" });
  const form = h(
    "form",
    { class: "panel stack sign-in" },
    h("h1", {}, "Sign in"),
    h(
      "p",
      { class: "muted" },
      "Use your ",
      h("code", {}, "token"),
      " from ",
      h("code", {}, "[admin]"),
      " in the config.",
    ),
    h("label", {}, "Token", token),
    refusal,
    h("button", { class: "primary" }, "Sign in"),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    setToken(token.value.trim());
    findUser().then(show, (/** @type {Error} */ error) => {
      setToken(null);
      refusal.textContent = error instanceof SignedOut ? "The config has no such token." : error.message;
      refusal.hidden = false;
    });
  });
  document.title = "Sign in · faultgate";
  main.replaceChildren(form);
  token.focus();
}

async function show() {
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  report("");
  nav.hidden = signOut.hidden = !hasToken();
  if (!hasToken()) return showSignIn();

  try {
    const { name, role } = await findUser();
    signOut.title = `Signed in as ${name} (${role})`;
  } catch (error) {
    if (error instanceof SignedOut) return leave();
    report(error instanceof Error ? error.message : String(error));
    return void setTimeout(() => signal.aborted || show(), REFRESH_MS);
  }
  if (signal.aborted) return;

  const { pathname, searchParams: query } = new URL(location.hash.slice(1), location.origin);
  const [, name = "", id = ""] = pathname.split("/");
  for (const link of nav.querySelectorAll("a")) link.ariaCurrent = link.hash === `#/${name}` ? "page" : null;

  /** @param {() => Promise<unknown>} action */
  const act = async (action) => {
    try {
      await action();
      await view.update();
      if (!signal.aborted) report("");
    } catch (error) {
      if (error instanceof SignedOut) leave();
      else if (!signal.aborted) report(error instanceof Error ? error.message : String(error));
    }
  };
  const refresh = () => act(async () => {});
  const page = name === "events" && id ? eventPage : (PAGES.get(name) ?? openPage);
  const view = page({ id, query, signal, refresh, act });
  document.title = `${view.title} · faultgate`;
  main.replaceChildren(...present(view.nodes));
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  await refresh();
  while (!signal.aborted) {
    await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
    // Behind a dialog the page stays as it is, so that the focus can return to the button that opened it.
    if (!document.hidden && !signal.aborted && !document.querySelector("dialog")) await refresh();
  }
}

function leave() {
  setToken(null);
  show();
}

/**
 * In a table, the up and down arrows move to the first link or button of the next row.
 * @param {KeyboardEvent} event
 */
function moveBetweenRows(event) {
  if (event.altKey || event.ctrlKey || event.metaKey || event.shiftKey) return;
  const row = document.activeElement?.closest("tr");
  const next = { ArrowUp: row?.previousElementSibling, ArrowDown: row?.nextElementSibling }[event.key];
  const target = next?.querySelector("a, button");
  if (!(target instanceof HTMLElement)) return;
  event.preventDefault();
  target.focus();
}

main.addEventListener("keydown", moveBetweenRows);
signOut.addEventListener("click", leave);
addEventListener("hashchange", show);
show();
