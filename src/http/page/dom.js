// Building the page. Whatever comes from the cluster enters it as a text node, never as markup.

/** @typedef {"good" | "warn" | "bad" | "plain"} Tone */

const COLOURS = 8;
const compactly = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @type {(id: string) => HTMLElement} */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * Changes nothing that is the same already, so that a selection or a screen reader is not disturbed.
 * @type {(parent: Element, ...children: (Node | string)[]) => void}
 */
export function fill(parent, ...children) {
  const wanted = children.map((child) => (typeof child === "string" ? new Text(child) : child));
  wanted.forEach((child, index) => {
    const present = parent.childNodes[index];
    if (!present) parent.append(child);
    else if (!present.isEqualNode(child)) present.replaceWith(child);
  });
  Array.from(parent.childNodes).slice(wanted.length).forEach((extra) => extra.remove());
}

/** @type {<T extends HTMLElement | SVGElement>(target: T, colour: string) => T} */
export function coloured(target, colour) {
  target.style.setProperty("--colour", colour);
  return target;
}

/** @type {(target: HTMLElement, tone: Tone) => HTMLElement} */
export function toned(target, tone) {
  target.dataset.tone = tone;
  return target;
}

/** @type {Map<string, number>} */
const brickNumbers = new Map();

/**
 * A brick keeps its colour for as long as the page is open.
 * @type {(name: string) => string}
 */
export function brickColour(name) {
  if (!brickNumbers.has(name)) brickNumbers.set(name, brickNumbers.size % COLOURS);
  return `var(--c${brickNumbers.get(name)})`;
}

/** @type {(count: number) => string} */
export function whole(count) {
  return Math.round(count).toLocaleString("en");
}

/** @type {(amount: number) => string} */
export function compact(amount) {
  return compactly.format(amount);
}

/** @type {(fraction: number) => string} */
export function percent(fraction) {
  return `${Math.round(100 * fraction)}%`;
}

/** @type {(count: number) => string} */
export function bytes(count) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  const amount = count / 1024 ** power;
  return `${amount.toFixed(power > 0 && amount < 10 ? 1 : 0)} ${units[power]}`;
}

/** @type {(ms: number) => string} */
export function span(ms) {
  const seconds = ms / 1000;
  if (seconds < 120) return `${whole(seconds)} s`;
  if (seconds < 7200) return `${whole(seconds / 60)} min`;
  return seconds < 172800 ? `${whole(seconds / 3600)} h` : `${whole(seconds / 86400)} days`;
}

/** @type {(unixMs: number) => string} */
export function clock(unixMs) {
  return new Date(unixMs).toLocaleTimeString([], { hour12: false });
}
