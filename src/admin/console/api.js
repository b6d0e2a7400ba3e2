// The admin API, and the shapes of its answers. docs/schemas/api.json describes them in full.

/**
 * @typedef {{id?: string, name?: string, email?: string}} Person
 * @typedef {{file?: string, line?: number, column?: number, function?: string, in_app?: boolean}} Frame
 * @typedef {{type?: string, message?: string, frames?: Frame[]}} Exception
 * @typedef {{at: string, error: string}} Attempt
 * @typedef {{sink: string, state: string, reason?: string, replay: boolean, next_try_at?: string, tries: Attempt[]}} Delivery
 * @typedef {{id: string, source: string, release?: string, at: string, url?: string, actor?: Person,
 *   by: "release" | "time"}} Deploy
 * @typedef {{deploy?: Deploy, incident?: {subject: string, source: string, title: string, url?: string}}} Linked
 * @typedef {Linked & {id: string, source: string, vendor: string, kind: string, vendor_type?: string, severity: string,
 *   title: string, message?: string, subject?: string, status?: string, occurred_at: string, received_at: string,
 *   url?: string, project?: string, environment?: string, release?: string, count?: number, actor?: Person,
 *   user?: Person, exceptions?: Exception[], tags?: Record<string, string>, details?: Record<string, unknown>,
 *   test?: boolean, private?: boolean, inherited?: string[], subject_status?: string, late?: boolean}} StoredEvent
 * @typedef {StoredEvent & {payload?: unknown, payload_error?: string, deliveries: Delivery[]}} EventDetail
 * @typedef {{events: StoredEvent[], next_cursor?: string}} EventPage
 * @typedef {Linked & {source: string, subject: string, vendor: string, title: string, status?: string,
 *   severity: string, events: number, first_seen: string, last_seen: string, events_by_hour: number[], url?: string,
 *   project?: string, environments: string[], test: boolean, private: boolean}} Subject
 * @typedef {{id: string, kind: string, severity: string, events: number, since: string, until: string}} Run
 * @typedef {Delivery & {page?: string, thread_posted_at?: string, held_by?: string[]}} Told
 * @typedef {Subject & {history: StoredEvent[], runs: Run[], sinks: Told[], errors: Subject[]}} SubjectDetail
 * @typedef {{subjects: Subject[], next_cursor?: string, open: Record<string, number>}} SubjectPage
 * @typedef {{id: number, match: Record<string, string[]>, sinks: string[], reason: string, starts_at: string,
 *   ends_at: string, by?: string}} Mute
 * @typedef {{name: string, role: "viewer" | "operator"}} User
 * @typedef {{name: string, vendor: string, url: string, checks: string[], last_delivery_at?: string, accepted: number,
 *   duplicates: number, unparsed: number, setup: string[]}} Source
 * @typedef {{name: string, type?: string, removed: boolean, health: string, backlog: number,
 *   backlog_age_seconds: number, dead: number, delivered: number, held_back: number, muted: number,
 *   digested: number, dropped: number, open_pages: number, last_error?: Attempt, node?: string}} Sink
 * @typedef {{bucket_seconds: number, buckets: {at: string, events: Record<string, number>}[]}} Activity
 * @typedef {{at: string, source?: string, address?: string, status: number, reason: string, fix: string}} Rejection
 * @typedef {{id: string, sink: string, title?: string, dead_at: string, error: string, tries: Attempt[]}} DeadLetter
 */

const TOKEN = "faultgate-token";

/** @type {User | undefined} */
let user;

/** The token was refused. */
export class SignedOut extends Error {}

/** @returns {boolean} */
export function hasToken() {
  return sessionStorage.getItem(TOKEN) !== null;
}

/**
 * The token lasts as long as the tab, and is never a cookie, which other sites could make the browser send.
 * @param {string | null} token
 */
export function setToken(token) {
  user = undefined;
  if (token === null) sessionStorage.removeItem(TOKEN);
  else sessionStorage.setItem(TOKEN, token);
}

/**
 * Gets a path, or with a body, posts to it.
 * @template T
 * @param {string} path
 * @param {object} [body]
 * @param {string} [method] For a call that is neither.
 * @returns {Promise<T>}
 */
export async function call(path, body, method = body ? "POST" : "GET") {
  // A header holds bytes, so a token outside ASCII goes as its UTF-8.
  const token = String.fromCharCode(...new TextEncoder().encode(sessionStorage.getItem(TOKEN) ?? ""));
  const response = await fetch(`api/v1/${path}`, {
    method,
    headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
  }).catch(() => Promise.reject(new Error("The server cannot be reached. Trying again.")));
  if (response.status === 401) throw new SignedOut("The token was refused. Sign in again.");
  const answer = await response.json().catch(() => ({ error: `The server answered ${response.status}.` }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

/** @returns {Promise<User>} Whose token it is. */
export async function findUser() {
  /** @type {User} */
  const found = await call("me");
  return (user = found);
}

/** @returns {boolean} Whether the user may do more than look. The server decides; this only hides what it would refuse. */
export function mayChange() {
  return user?.role === "operator";
}

/**
 * @param {{source: string, subject?: string}} about
 * @returns {Promise<SubjectDetail>}
 */
export function findSubject({ source, subject = "" }) {
  return call(`subjects/${encodeURIComponent(source)}/${encodeURIComponent(subject)}`);
}

/**
 * Up to `limit` events. One call searches only for a moment, so a rare match may take several.
 * @param {URLSearchParams} filters
 * @param {number} limit
 * @param {AbortSignal} signal
 * @returns {Promise<EventPage>}
 */
export async function findEvents(filters, limit, signal) {
  /** @type {EventPage} */
  const found = { events: [] };
  const query = new URLSearchParams(filters);
  do {
    query.set("limit", String(limit - found.events.length));
    /** @type {EventPage} */
    const page = await call(`events?${query}`);
    found.events.push(...page.events);
    found.next_cursor = page.next_cursor;
    query.set("cursor", page.next_cursor ?? "");
  } while (found.next_cursor && found.events.length < limit && !signal.aborted);
  return found;
}
