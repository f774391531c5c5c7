// The node's JSON API, and the password that it may ask for.

import { byId, fill } from "./dom.js";

/**
 * @typedef {{rgid: string, slot: number}} Holding
 * @typedef {{length: number}} Queue
 * @typedef {{
 *   name: string, address: string, http_port: number | null, zone: string | null,
 *   state: string, detail: string | null, holdings: Holding[], share: number, load: number,
 *   keys: number, behind: number | null, bytes: number, free_bytes: number | null,
 *   restarts: number, restart_causes: Record<string, number>,
 *   anomaly_score: number, anomaly_threshold: number, clients: number,
 *   learnt_thresholds: Record<string, number>, weight_factor: number | null,
 *   statistics: {read: Queue, ts: Queue, put: Queue} | null,
 *   activity: {rebuilding: boolean, progress: number, copied_bytes: number} | null,
 * }} Brick
 * @typedef {{
 *   healthy: boolean, available: boolean, verdict: string, needs_person: string[], replicas: number,
 *   table_keys: number[], bricks: Brick[], moves: (Holding & {from: string, to: string})[],
 *   steward: string | null, backup: Backups | null,
 * }} Status
 * @typedef {{
 *   every_ms: number, age_ms: number, running_on: string | null, failure: string | null,
 *   last: {name: string, node: string, keys: number, bytes: number} | null,
 * }} Backups
 * @typedef {{
 *   groups: {host: string, user: string, library: string, name: string, connections: number, subscribers: number}[],
 *   slow_commands: {time_ms: number, took_us: number, command: string, client: string}[],
 * }} Clients
 * @typedef {{requests: number, failed: number, acknowledged: number, read_back: number, lost: number}} Demo
 * @typedef {{name: string, version: string, allows_faults: boolean, can_add: boolean, demo: Demo | null}} NodeInfo
 * @typedef {{time_ms: number, node: string, brick: string, kind: string, detail: string}} ClusterEvent
 * @typedef {{
 *   time_ms: number, reads: number, writes: number, failed: number, read_repairs: number,
 *   background_repairs: number, p50_ms: number | null, p99_ms: number | null,
 *   requests: Record<string, number>, out: string[],
 * }} Point
 */

const TIMEOUT_MS = { GET: 4000, POST: 45000 };

/** The node has answered, and refuses. */
export class Refusal extends Error {}

/** For looking and for acting. They are kept in memory alone, and so are gone with the tab. */
const passwords = { GET: "", POST: "" };

/**
 * Resolves to whether one was given.
 * @type {(method: "GET" | "POST") => Promise<boolean>}
 */
function askForPassword(method) {
  const dialog = /** @type {HTMLDialogElement} */ (byId("login"));
  const input = /** @type {HTMLInputElement} */ (byId("password"));
  const needs = method === "POST" ? "That needs the admin password." : "Give the client password or the admin password.";
  fill(byId("login-why"), (passwords[method] && "That password is wrong. ") + needs);
  byId("login-cancel").hidden = method === "GET";
  dialog.returnValue = "";
  input.value = "";
  if (!dialog.open) dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => {
      passwords[method] = dialog.returnValue && input.value;
      resolve(Boolean(passwords[method]));
    }, { once: true });
  });
}

/** @type {(method: "GET" | "POST", path: string) => Promise<{code: number, body: any}>} */
async function send(method, path) {
  // A header is bytes, and the node expects UTF-8.
  const given = String.fromCharCode(...new TextEncoder().encode(passwords[method] || passwords.GET));
  const headers = new Headers(given ? { authorization: `Bearer ${given}` } : {});
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), TIMEOUT_MS[method]);
  try {
    const response = await fetch(`api/${path}`, { method, headers, signal: abort.signal });
    return { code: response.status, body: await response.json() };
  } finally {
    clearTimeout(timer);
  }
}

/** @type {(method: "GET" | "POST", path: string) => Promise<any>} */
export async function call(method, path) {
  for (;;) {
    const { code, body } = await send(method, path);
    if (code === 200) return body;
    if (code !== 401) throw new Refusal(body.error);
    if (!(await askForPassword(method)) && method === "POST") throw new Refusal("no password was given");
  }
}
