// The event log, newest first, with the evidence for each decision.

import { brickColour, byId, clock, coloured, element, fill, toned } from "./dom.js";

/** @typedef {import("./api.js").ClusterEvent} ClusterEvent */

const FEW = 12;
const GOOD = ["started", "resumed", "joined", "moved", "rebuilt", "repaired", "mended", "backup"];
const WARN = ["anomaly", "restart", "spared", "halted", "rebuild", "command"];
const BAD = ["fault", "exited", "failed", "quarantined", "unreachable", "damaged", "loss", "actor"];

const toggle = byId("all-events");
/** @type {ClusterEvent[]} */
let latest = [];

/** @type {(event: ClusterEvent) => HTMLElement} */
function entry({ time_ms: time, node, brick, kind, detail }) {
  const tone = GOOD.includes(kind) ? "good" : WARN.includes(kind) ? "warn" : BAD.includes(kind) ? "bad" : "plain";
  const when = element("time", "quiet", clock(time));
  when.title = new Date(time).toString();
  return element(
    "li",
    "",
    when,
    brick === "*" ? element("span", "", "all") : coloured(element("span", "keyed", brick), brickColour(brick)),
    toned(element("span", "tag", kind), tone),
    element("p", "", detail, element("span", "quiet", node === brick ? "" : ` (by ${node})`)),
  );
}

/** @type {(events: ClusterEvent[]) => void} */
export function showEvents(events) {
  latest = events;
  const shown = toggle.getAttribute("aria-pressed") === "true" ? events : events.slice(-FEW);
  fill(byId("events"), ...shown.map(entry).reverse());
  byId("no-events").hidden = events.length > 0;
  toggle.hidden = events.length <= FEW;
}

toggle.addEventListener("click", () => {
  toggle.setAttribute("aria-pressed", String(toggle.getAttribute("aria-pressed") !== "true"));
  showEvents(latest);
});
