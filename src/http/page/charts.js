// Line charts of the last minutes, with each brick's outages shaded.

import { brickColour, byId, clock, coloured, compact, element, fill } from "./dom.js";

/** @typedef {import("./api.js").Point} Point */
/** @typedef {{label: string, colour: string, of: (point: Point) => number | null}} Series */
/** @typedef {{title: string, unit: string, series: (last: Point) => Series[]}} Kind */
/** @typedef {{x: (unixMs: number) => number, y: (amount: number) => number}} Scale */

const MIN_SPAN_MS = 30000;
const PERIOD_MS = 1000;
const MARGIN = { left: 36, top: 16, bottom: 18 };
const MAX_LEGEND = 8;
const CHARACTER_PX = 6.5;

/** @type {Kind[]} */
const KINDS = [
  {
    title: "Throughput",
    unit: "calls a second",
    series: () => [
      { label: "reads", colour: "var(--text)", of: (point) => point.reads },
      { label: "writes", colour: "var(--c6)", of: (point) => point.writes },
      { label: "failed", colour: "var(--bad)", of: (point) => point.failed },
    ],
  },
  {
    title: "Latency",
    unit: "ms",
    series: () => [
      { label: "median", colour: "var(--text)", of: (point) => point.p50_ms },
      { label: "99th percentile", colour: "var(--c6)", of: (point) => point.p99_ms },
    ],
  },
  {
    title: "Bricks",
    unit: "requests a second",
    series: (last) => Object.keys(last.requests).map((name) => ({
      label: name,
      colour: brickColour(name),
      of: (point) => (typeof point.requests[name] === "number" ? point.requests[name] : null),
    })),
  },
  {
    title: "Repairs",
    unit: "keys a second",
    series: () => [
      { label: "by reads", colour: "var(--text)", of: (point) => point.read_repairs },
      { label: "in the background", colour: "var(--c6)", of: (point) => point.background_repairs },
    ],
  },
];

/** @type {Point[]} */
let points = [];
/**
 * Where the pointer is, as a fraction of a chart's width.
 * @type {number | null}
 */
let pointed = null;

/** @type {(tag: string, attributes: Record<string, string | number>, text?: string) => SVGElement} */
function shape(tag, attributes, text = "") {
  const made = /** @type {SVGElement} */ (document.createElementNS("http://www.w3.org/2000/svg", tag));
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, String(value)));
  made.textContent = text;
  return made;
}

/** @type {(most: number) => number} */
function roundUp(most) {
  const unit = 10 ** Math.floor(Math.log10(most));
  return unit * ([1, 2, 3, 4, 6, 8].find((step) => step * unit >= most) || 10);
}

/** @type {(series: Series, scale: Scale) => SVGElement} */
function line({ of, colour }, { x, y }) {
  const steps = points.map((point, index) => {
    const amount = of(point);
    const goesOn = index > 0 && of(points[index - 1]) !== null;
    return amount === null ? "" : `${goesOn ? "L" : "M"}${x(point.time_ms).toFixed(1)} ${y(amount).toFixed(1)}h0`;
  });
  return coloured(shape("path", { d: steps.join("") }), colour);
}

/** @type {(scale: Scale, width: number) => SVGElement[]} */
function outages({ x, y }, width) {
  let labelledTo = 0;
  return points.flatMap((point, first) => point.out.flatMap((name) => {
    if (first > 0 && points[first - 1].out.includes(name)) return [];
    let last = first;
    while (last + 1 < points.length && points[last + 1].out.includes(name)) last += 1;
    const left = Math.max(MARGIN.left, x(point.time_ms - PERIOD_MS));
    const size = { width: Math.max(2, x(points[last].time_ms) - left), height: y(0) - MARGIN.top };
    const band = coloured(shape("rect", { x: left, y: MARGIN.top, ...size }), brickColour(name));
    const from = Math.min(left, width - CHARACTER_PX * name.length);
    if (from < labelledTo) return [band];
    labelledTo = from + CHARACTER_PX * (name.length + 1);
    return [band, shape("text", { x: from, y: MARGIN.top - 4, class: "outage" }, name)];
  }));
}

/** @type {(kind: Kind) => () => void} */
function makeChart(kind) {
  const [legend, svg] = [element("ul", ""), shape("svg", { role: "img" })];
  const title = element("h3", "", `${kind.title} `, element("span", "quiet", kind.unit));
  byId("charts").append(element("figure", "panel", element("figcaption", "", title, legend), svg));
  svg.addEventListener("pointermove", (event) => point(event.offsetX / svg.clientWidth));
  svg.addEventListener("pointerleave", () => point(null));
  return () => {
    const last = points[points.length - 1];
    const [width, height, all] = [svg.clientWidth, svg.clientHeight, kind.series(last)];
    const span = Math.max(MIN_SPAN_MS, last.time_ms - points[0].time_ms);
    const most = all.reduce((most, { of }) => Math.max(most, ...points.map((point) => of(point) || 0)), 1);
    const top = roundUp(most);
    /** @type {Scale} */
    const scale = {
      x: (unixMs) => width - ((last.time_ms - unixMs) / span) * (width - MARGIN.left),
      y: (amount) => height - MARGIN.bottom - (amount / top) * (height - MARGIN.bottom - MARGIN.top),
    };
    const shown = points.find((point) => pointed !== null && scale.x(point.time_ms) >= pointed * width) || last;
    const grid = [0, top / 2, top].flatMap((level) => [
      shape("line", { x1: MARGIN.left, x2: width, y1: scale.y(level), y2: scale.y(level) }),
      shape("text", { x: MARGIN.left - 6, y: scale.y(level) + 4, "text-anchor": "end" }, compact(level)),
    ]);
    const at = scale.x(shown.time_ms);
    svg.replaceChildren(
      ...grid,
      ...outages(scale, width),
      ...all.map((series) => line(series, scale)),
      shape("text", { x: MARGIN.left, y: height - 3 }, clock(last.time_ms - span)),
      shape("text", { x: Math.max(at, 4 * MARGIN.left), y: height - 3, "text-anchor": "end" }, clock(shown.time_ms)),
      ...(shown === last ? [] : [shape("line", { x1: at, x2: at, y1: MARGIN.top, y2: scale.y(0), class: "cursor" })]),
    );
    const out = Array.from(new Set(points.flatMap((point) => point.out))).join(", ") || "none";
    svg.setAttribute("aria-label", `${kind.title}: at most ${compact(most)} ${kind.unit}. Bricks that were out: ${out}`);
    fill(legend, ...all.slice(0, MAX_LEGEND).map(({ label, colour, of }) => {
      const amount = of(shown);
      return coloured(element("li", "keyed", `${label} `, element("b", "", amount === null ? "–" : compact(amount))), colour);
    }));
  };
}

const charts = KINDS.map(makeChart);

function draw() {
  if (points.length) charts.forEach((chart) => chart());
}

/** @type {(fraction: number | null) => void} */
function point(fraction) {
  pointed = fraction;
  draw();
}

/** @type {(history: Point[]) => void} */
export function showCharts(history) {
  points = history;
  draw();
}

window.addEventListener("resize", draw);
