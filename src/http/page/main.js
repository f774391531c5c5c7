// Asks the node once a second, and says so when it has lost it.

import { Refusal, call } from "./api.js";
import { showBackups } from "./backups.js";
import { showBricks } from "./bricks.js";
import { showCharts } from "./charts.js";
import { showClients } from "./clients.js";
import { byId, clock, element, fill, toned, whole } from "./dom.js";
import { showEvents } from "./events.js";
import { showKeyspace } from "./keyspace.js";

/** @typedef {import("./api.js").Status} Status */
/** @typedef {import("./api.js").NodeInfo} NodeInfo */

const PERIOD_MS = 1000;
const HISTORY_MS = 180000;

/** @type {import("./api.js").Point[]} */
let history = [];
/** @type {{at: number, node: NodeInfo, status: Status} | null} */
let heard = null;

/** @type {(term: string, amount: string) => HTMLElement} */
function figure(term, amount) {
  return element("div", "", element("dt", "", term), element("dd", "", amount));
}

/** @type {(made: HTMLElement, count: number) => HTMLElement} */
function alarmIfAny(made, count) {
  return count ? toned(made, "bad") : made;
}

/** @type {(after: number, points: import("./api.js").Point[]) => void} */
function extendHistory(after, points) {
  const all = points.length ? [...history.filter((point) => point.time_ms <= after), ...points] : [];
  history = all.filter((point) => point.time_ms > all[all.length - 1].time_ms - HISTORY_MS);
}

/** @type {(status: Status, node: NodeInfo) => void} */
function showSummary(status, { name, version, demo }) {
  const [word, ...rest] = status.verdict.split(": ");
  document.title = `${word} · DStore`;
  fill(byId("node"), `as ${name} sees it · version ${version}`);
  toned(byId("summary"), status.healthy ? "good" : status.available ? "warn" : "bad");
  fill(byId("verdict-word"), word);
  fill(byId("verdict-rest"), rest.join(": "));
  fill(byId("chores"), ...status.needs_person.map((chore) => element("li", "", chore)));
  byId("person").hidden = status.needs_person.length === 0;
  byId("nobody").hidden = status.needs_person.length > 0;
  const online = status.bricks.filter((brick) => brick.state === "online");
  fill(byId("figures"), ...(demo ? [
    alarmIfAny(figure("Failed requests", `${whole(demo.failed)} of ${whole(demo.requests)}`), demo.failed),
    figure("Writes read back", `${whole(demo.read_back)} of ${whole(demo.acknowledged)}`),
    alarmIfAny(figure("Lost", whole(demo.lost)), demo.lost),
  ] : [
    figure("Bricks online", `${online.length} of ${status.bricks.length}`),
    figure("Keys", whole(status.table_keys.reduce((sum, keys) => sum + keys, 0))),
    figure("Copies of each", whole(status.replicas)),
  ]));
}

/** @type {(error: unknown) => void} */
function showLoss(error) {
  const since = heard ? `Lost ${heard.node.name}. This is the cluster as of ${clock(heard.at)}.` : "The node does not answer.";
  fill(byId("lost-why"), error instanceof Refusal ? `The node refuses: ${error.message}.` : `${since} Trying again.`);
  const others = heard ? heard.status.bricks.filter((brick) => heard && brick.name !== heard.node.name) : [];
  const links = others.flatMap(({ name, address, http_port: port }) => {
    const host = /^(\[[\da-f:.]+\]|[\w.-]+):\d/i.exec(address);
    if (!host || !port) return [];
    const link = element("a", "", name);
    link.setAttribute("href", `//${host[1]}:${Number(port)}/`);
    return [link];
  });
  fill(byId("other-nodes"), ...(links.length ? ["The others may still serve:", ...links] : []));
  document.title = "no contact · DStore";
}

async function look() {
  /** @type {NodeInfo} */
  const node = await call("GET", "node");
  // From a little before the last point, which also shows a clock that was set back.
  const after = history.length ? history[history.length - 1].time_ms - 1 : 0;
  const [status, events, points, clients] = await Promise.all(
    ["status", "events", `history?after_ms=${after}`, "clients"].map((path) => call("GET", path)),
  );
  extendHistory(after, points);
  heard = { at: Date.now(), node, status };
  showSummary(status, node);
  showBricks(status, node);
  showCharts(history);
  showKeyspace(status);
  showClients(clients);
  showBackups(status.backup);
  showEvents(events);
}

async function keepLooking() {
  const hasContact = await look().then(() => true, (error) => {
    showLoss(error);
    return false;
  });
  byId("lost").hidden = hasContact;
  document.body.classList.toggle("stale", !hasContact);
  setTimeout(keepLooking, PERIOD_MS);
}

keepLooking();
