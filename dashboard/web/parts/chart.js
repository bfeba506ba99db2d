// Line charts of the traffic. They share a time span, and a cursor that follows the pointer or the arrow keys.

import { h } from "../dom.js";
import { changed } from "../feed.js";
import { time } from "../format.js";
import { card, choice } from "./widgets.js";

/** @import { Sample, Traffic } from "../types.js" */
/** @typedef {{label: string, colour: string, value: (sample: Sample) => number | null}} Series */

const [WIDTH, HEIGHT] = [600, 160];
const GRID_STEPS = 4;
/** Samples that are further apart are not joined: nothing is known of the time between them. */
const MAX_GAP_MS = 5000;
const ARROW_STEPS = 60;

let spanMs = 300_000;
/** @type {number | undefined} How far along the time axis the cursor is, from 0 to 1. */
let cursor;

export function spanChoice() {
  /** @type {[string, number][]} */
  const spans = [1, 5, 15, 60].map((minutes) => [`${minutes} min`, minutes * 60_000]);
  return choice("Time span", spans, spanMs, (chosen) => {
    spanMs = chosen;
    changed();
  });
}

/**
 * The latest sample, unless no proxy has reported since.
 * @type {(traffic: Traffic) => Sample | undefined}
 */
export const currentSample = (traffic) => nearest(traffic.samples.slice(-1), traffic.time_unix_ms);

/** @type {(samples: Sample[], timeMs: number) => Sample | undefined} */
function nearest(samples, timeMs) {
  const distance = (/** @type {Sample} */ sample) => Math.abs(sample.time_unix_ms - timeMs);
  return samples.filter((one) => distance(one) <= MAX_GAP_MS).sort((a, b) => distance(a) - distance(b))[0];
}

/** @type {(position: number | undefined) => void} */
function moveCursor(position) {
  cursor = position === undefined ? undefined : Math.min(Math.max(position, 0), 1);
  changed();
}

/** @type {(event: PointerEvent & {currentTarget: Element}) => void} */
function onPointerMove(event) {
  const { left, width } = event.currentTarget.getBoundingClientRect();
  moveCursor((event.clientX - left) / width);
}

/** @type {(event: KeyboardEvent) => void} */
function onKey(event) {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step) moveCursor((cursor ?? 1) + step / ARROW_STEPS);
}

/**
 * The least round top of the value axis whose grid lines are round too.
 * @type {(highest: number) => number}
 */
function axisTop(highest) {
  const step = Math.max(highest / GRID_STEPS, 1);
  const magnitude = 10 ** Math.floor(Math.log10(step));
  const factor = [1, 1.5, 2, 2.5, 3, 4, 5, 7.5].find((one) => one * magnitude >= step) ?? 10;
  return factor * magnitude * GRID_STEPS;
}

/**
 * Unbroken runs of points. Where samples share a column the highest is kept, so that no spike is lost.
 * @type {(samples: Sample[], series: Series, startMs: number) => [x: number, value: number][][]}
 */
function runs(samples, series, startMs) {
  /** @type {[number, number][][]} */
  const all = [];
  let lastMs = Number.NEGATIVE_INFINITY;
  for (const sample of samples) {
    const value = series.value(sample);
    if (value === null) continue;
    if (sample.time_unix_ms - lastMs > MAX_GAP_MS) all.push([]);
    lastMs = sample.time_unix_ms;
    const x = Math.round(((lastMs - startMs) / spanMs) * WIDTH);
    const last = all.at(-1)?.at(-1);
    if (last?.[0] === x) last[1] = Math.max(last[1], value);
    else all.at(-1)?.push([x, value]);
  }
  return all;
}

/** @type {(series: Series, points: [number, number][][], top: number) => Element[]} */
function curve(series, points, top) {
  const y = (/** @type {number} */ value) => (HEIGHT * (1 - value / top)).toFixed(1);
  const lines = points.map((run) => `M${run.map(([x, value]) => `${x} ${y(value)}`).join("L")}h0`);
  const areas = lines.map((line, index) => `${line}V${HEIGHT}H${points[index]?.[0]?.[0]}Z`);
  return [
    h(`path.area.${series.colour}`, { d: areas.join("") }),
    h(`path.line.${series.colour}`, { d: lines.join("") }),
  ];
}

/** @type {(title: string, traffic: Traffic, allSeries: Series[], format: (value?: number | null) => string) => Element} */
export function chart(title, traffic, allSeries, format) {
  const startMs = traffic.time_unix_ms - spanMs;
  const samples = traffic.samples.filter((sample) => sample.time_unix_ms >= startMs);
  const top = axisTop(
    Math.max(0, ...allSeries.flatMap(({ value }) => samples.map((one) => value(one) ?? 0))),
  );
  const hasPoints = allSeries.some(({ value }) => samples.some((sample) => value(sample) !== null));
  const shownMs = startMs + (cursor ?? 1) * spanMs;
  const shown = nearest(samples, shownMs);
  const legend = allSeries.map(({ label, colour, value }) =>
    h(`span.swatch.${colour}`, `${label} `, h("strong", format(shown && value(shown)))),
  );
  const levels = Array.from({ length: GRID_STEPS + 1 }, (_, step) => step / GRID_STEPS);
  const plot = h(
    "svg.plot",
    {
      viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `${title} over time. The arrow keys move the cursor.`,
      tabindex: 0,
      onpointermove: onPointerMove,
      onkeydown: onKey,
      onpointerleave: () => moveCursor(undefined),
      onblur: () => moveCursor(undefined),
    },
    h("path.grid", { d: levels.map((level) => `M0 ${level * HEIGHT}H${WIDTH}`).join("") }),
    allSeries.flatMap((series) => curve(series, runs(samples, series, startMs), top)),
    cursor !== undefined && h("path.cursor", { d: `M${cursor * WIDTH} 0V${HEIGHT}` }),
  );
  const values = levels.map((level) => h("span", level === 1 ? "0" : hasPoints && format(top * (1 - level))));
  const times = [0, 0.5, 1].map((along) => h("span", time(startMs + along * spanMs)));
  return card(
    title,
    [cursor !== undefined && h("span", time(shownMs)), ...legend],
    h(
      "div.chart",
      h("div.values", values),
      plot,
      h("div.times", times),
      !hasPoints && h("p", "No traffic was reported in this time."),
    ),
  );
}
