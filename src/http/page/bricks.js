// A card for each brick, and the buttons.

import { call } from "./api.js";
import { brickColour, byId, bytes, coloured, element, fill, percent, toned, whole } from "./dom.js";

/** @typedef {import("./api.js").Brick} Brick */
/** @typedef {{item: HTMLElement, facts: HTMLElement, buttons: Map<string, HTMLElement>}} Card */

const NOTICE_MS = 8000;
const MAX_LISTED = 3;
/** The API's name for each action, its button, and what is said once it is done. */
const ACTIONS = [
  ["restart", "Reboot", "was rebooted, and serves again"],
  ["resume", "Resume", "is out of quarantine"],
  ["kill", "Kill", "was killed"],
  ["freeze", "Freeze", "is frozen; watch the cluster notice"],
  ["slow", "Slow", "grows slower with every second; watch its anomaly score"],
];

/** @type {Map<string, Card>} */
const cards = new Map();
let noticeTimer = 0;

/** @type {(text: string) => void} */
function announce(text) {
  fill(byId("notice"), text);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => fill(byId("notice")), NOTICE_MS);
}

/**
 * A busy button is not `disabled`, which would take the keyboard's focus from it.
 * @type {(button: HTMLElement, path: string, failure: string, success: string) => void}
 */
function wire(button, path, failure, success) {
  button.addEventListener("click", async () => {
    if (button.getAttribute("aria-disabled")) return;
    button.setAttribute("aria-disabled", "true");
    try {
      announce(`${(await call("POST", path)).brick} ${success}.`);
    } catch (error) {
      announce(`${failure}: ${error instanceof Error ? error.message : error}.`);
    } finally {
      button.removeAttribute("aria-disabled");
    }
  });
}

/** @type {(name: string) => Card} */
function makeCard(name) {
  const buttons = new Map(ACTIONS.map(([action, label, success]) => {
    const button = element("button", "", label);
    button.setAttribute("aria-label", `${label} ${name}`);
    wire(button, `bricks/${encodeURIComponent(name)}/${action}`, `Cannot ${label.toLowerCase()} ${name}`, success);
    return [action, button];
  }));
  const facts = element("div", "brick");
  return { item: element("li", "panel brick", facts, element("div", "actions", ...buttons.values())), facts, buttons };
}

/** @type {(brick: Brick) => Node} */
function anomalies({ anomaly_score: score, anomaly_threshold: threshold }) {
  const meter = document.createElement("meter");
  Object.assign(meter, { max: threshold, high: threshold - 0.5, low: 0.5, optimum: 0, value: score });
  meter.setAttribute("aria-hidden", "true");
  return element("span", "", meter, `${score}, sick at ${threshold}`);
}

/** @type {(brick: Brick) => string} */
function lessons({ learnt_thresholds: thresholds, weight_factor: factor }) {
  const learnt = Object.entries(thresholds).map(([symptom, score]) => `${symptom}: sick at ${score}`);
  if (factor !== null && factor < 1) learnt.push(`${percent(factor)} of its weight`);
  return learnt.join(" · ") || "nothing yet";
}

/** @type {(brick: Brick) => [string, Node | string][]} */
function rows(brick) {
  const { holdings, statistics, behind, free_bytes: free } = brick;
  const listed = holdings.length > MAX_LISTED
    ? `${holdings.length} slots`
    : holdings.map(({ rgid, slot }) => `*${rgid}/${slot}`).join(" ");
  const causes = Object.entries(brick.restart_causes).map(([cause, count]) => `${count} ${cause.replace("_", " ")}`);
  return [
    ["Holds", holdings.length ? `${percent(brick.share)} · ${listed}` : "nothing"],
    ["Keys", whole(brick.keys) + (behind ? ` · ${whole(behind)} behind` : "")],
    ["Disk", bytes(brick.bytes) + (free === null ? "" : ` · ${bytes(free)} free`)],
    ["Queues", statistics ? `read ${statistics.read.length} · ts ${statistics.ts.length} · put ${statistics.put.length}` : "–"],
    ["Restarts", causes.join(" · ") || whole(brick.restarts)],
    ["Clients", whole(brick.clients)],
    ["Anomalies", anomalies(brick)],
    ["Learnt", lessons(brick)],
  ];
}

/** @type {(brick: Brick, isSteward: boolean) => HTMLElement[]} */
function describe(brick, isSteward) {
  const { name, zone, state, activity } = brick;
  const tone = state === "online" ? "good" : ["down", "quarantined", "outdated"].includes(state) ? "bad" : "warn";
  const roles = (zone ? ` · ${zone}` : "") + (isSteward ? " · steward" : "");
  const title = coloured(element("h3", "keyed", name, element("span", "quiet", roles)), brickColour(name));
  const progress = activity
    && `${activity.rebuilding ? "rebuilding" : "taking over keys"}: ${percent(activity.progress)}, ${bytes(activity.copied_bytes)}`;
  const notes = [progress, brick.detail].flatMap((note) => (note ? [note] : []));
  return [
    element("header", "", title, toned(element("span", "tag", state), tone)),
    element("dl", "", ...rows(brick).flatMap(([term, fact]) => [element("dt", "", term), element("dd", "", fact)])),
    ...notes.map((note) => toned(element("p", "detail", note), tone === "good" ? "warn" : tone)),
  ];
}

/**
 * A card stays for as long as its brick does, so that its buttons keep the focus.
 * @type {(status: import("./api.js").Status, node: import("./api.js").NodeInfo) => void}
 */
export function showBricks({ bricks, steward }, node) {
  const list = byId("bricks");
  for (const [name, { item }] of cards) {
    if (!bricks.some((brick) => brick.name === name)) {
      item.remove();
      cards.delete(name);
    }
  }
  bricks.forEach((brick, index) => {
    const card = cards.get(brick.name) || makeCard(brick.name);
    cards.set(brick.name, card);
    if (list.children[index] !== card.item) list.insertBefore(card.item, list.children[index] || null);
    fill(card.facts, ...describe(brick, brick.name === steward));
    for (const [action, button] of card.buttons) {
      button.hidden = action === "resume" ? brick.state !== "quarantined" : action !== "restart" && !node.allows_faults;
    }
  });
  byId("add").hidden = !(node.allows_faults && node.can_add);
}

wire(byId("add"), "bricks", "Cannot add a brick", "was added, and takes half of the busiest brick's keys");
