// The keyspace: a column for each replica group, a row for each slot, and in each cell its holder.

import { brickColour, byId, coloured, compact, element, fill, percent } from "./dom.js";

/** @typedef {import("./api.js").Status} Status */

/** The picture scrolls rather than make its narrowest cell smaller than this, up to a point. */
const CELL_REM = 6;
const MAX_CELLS = 64;

/**
 * An RGID is the end of a hash, and keys are in the order of the reversed hash.
 * @type {(rgid: string) => number}
 */
function start(rgid) {
  return Array.from(rgid).reduce((sum, bit) => (sum + Number(bit)) / 2, 0);
}

/** @type {(rgid: string, text: string, title: string) => HTMLElement} */
function cell(rgid, text, title) {
  const item = element("li", "", text);
  item.title = title;
  item.style.left = `${100 * start(rgid)}%`;
  item.style.width = `${100 / 2 ** rgid.length}%`;
  return item;
}

/** @type {(status: Status, rgid: string, slot: number) => HTMLElement} */
function seat({ bricks, moves }, rgid, slot) {
  /** @type {(other: import("./api.js").Holding) => boolean} */
  const covers = (other) => other.slot === slot && rgid.endsWith(other.rgid);
  const holders = bricks.filter((brick) => brick.holdings.some(covers));
  const holder = holders.find((brick) => brick.state === "online") || holders[0];
  if (!holder) {
    const empty = cell(rgid, "no copy yet", `*${rgid}, slot ${slot}: it is being rebuilt or handed over`);
    empty.className = "away";
    return empty;
  }
  const move = moves.find(covers);
  const taker = move && bricks.find((brick) => brick.name === move.to);
  const serves = ["online", "rebuilding"].includes(holder.state);
  const text = [
    holder.name,
    serves ? "" : ` · ${holder.state}`,
    move ? ` → ${move.to}` : "",
    taker && taker.activity ? ` ${percent(taker.activity.progress)}` : "",
  ].join("");
  const item = cell(rgid, text, `*${rgid}, slot ${slot}: ${text}; ${compact(holder.load)} requests a second in all`);
  item.classList.toggle("away", !serves);
  item.classList.toggle("moving", Boolean(move));
  item.style.setProperty("--load", percent(holder.load / Math.max(1, ...bricks.map((brick) => brick.load))));
  return coloured(item, brickColour(holder.name));
}

/** @type {(status: Status) => void} */
export function showKeyspace(status) {
  const named = new Set([...status.bricks.flatMap((brick) => brick.holdings), ...status.moves].map(({ rgid }) => rgid));
  const split = new Set(Array.from(named).flatMap((rgid) => Array.from(rgid, (_, at) => rgid.slice(at + 1))));
  /** @type {(rgid: string) => string[]} */
  const leaves = (rgid) => (split.has(rgid) ? [...leaves(`0${rgid}`), ...leaves(`1${rgid}`)] : [rgid]);
  const groups = leaves("");
  /** @type {(className: string, label: string, cells: HTMLElement[]) => HTMLElement} */
  const row = (className, label, cells) => element("div", className, element("span", "", label), element("ul", "", ...cells));
  const heads = groups.map((rgid) => cell(rgid, rgid ? `*${rgid}` : "* (all keys)", `The keys whose hash ends in "${rgid}"`));
  const slots = Array.from({ length: status.replicas }, (_, slot) =>
    row("slot", `Slot ${slot}`, groups.map((rgid) => seat(status, rgid, slot))));
  const narrowest = Math.max(...groups.map((rgid) => 2 ** rgid.length));
  byId("keyspace").style.minWidth = `${CELL_REM * Math.min(narrowest, MAX_CELLS)}rem`;
  fill(byId("keyspace"), row("slot groups", "RGID", heads), ...slots);
}
