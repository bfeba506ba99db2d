// The small pieces that views are made of.

import { byId, h } from "../dom.js";
import { NOTHING, name, sentence } from "../format.js";

/** @import { Child } from "../dom.js" */
/** @import { Bytes, Group } from "../types.js" */
/** @typedef {"good" | "warn" | "bad" | "busy" | "plain"} Tone */

/** As many as styles/graphics.css has. */
const GROUP_COLOURS = 12;
const TOAST_MS = 8000;

export const logo = () => h("span.logo", h("img", { src: "assets/icon.svg", alt: "" }), "Slotway");

/** @type {(tone: Tone, text: string) => Element} */
export const badge = (tone, text) => h(`span.badge.${tone}`, text);

/** @type {(tone: Tone, content: Child) => Element} */
export const notice = (tone, content) => h(`p.notice.${tone}`, { role: "alert" }, content);

/** @type {(content: Child) => Element} */
export const empty = (content) => h("p.empty", content);

/** @type {(problems: string[]) => Element | false} */
export const shortfalls = (problems) =>
  problems.length > 0 &&
  h(
    "ul.notice.warn",
    problems.map((problem) => h("li", sentence(problem))),
  );

/** @type {(title: string, aside: Child, ...content: Child[]) => Element} */
export const card = (title, aside, ...content) =>
  h("section.card", { "aria-label": title }, h("header", h("h2", title), h("div.aside", aside)), ...content);

/** @type {(all: [label: string, value: string, detail: string][], classes?: string) => Element} */
export const figures = (all, classes = "") =>
  h(
    `dl.figures.${classes}`,
    all.map(([label, value, detail]) => h("div", h("dt", label), h("dd.value", value), h("dd", detail))),
  );

/** @type {(bytes: Bytes) => Element} */
export const keyName = (bytes) => h("code.name", name(bytes));

/** @type {(address: string | null | undefined) => Element} */
export const address = (address) => h("code", address ?? NOTHING);

/** @type {(group: Pick<Group, "id">) => string} */
export const colourOf = (group) => `colour-${group.id % GROUP_COLOURS}`;

/**
 * A group's name beside its colour. Any other name, such as that of a server being imported, has none.
 * @type {(groups: Group[], groupName: string | null | undefined) => Element}
 */
export function groupLabel(groups, groupName) {
  const group = groups.find((one) => one.name === groupName);
  return h(group ? `span.swatch.${colourOf(group)}` : "span", groupName ?? NOTHING);
}

/** @type {(fraction: number, label: string, classes?: string) => Element} */
export const bar = (fraction, label, classes = "") =>
  h(`progress.${classes}`, { value: Math.min(fraction || 0, 1).toFixed(3), "aria-label": label });

/** @type {(fraction: number, label: string) => Element} */
export const progress = (fraction, label) =>
  h("span.gauge.long", bar(fraction, label), `${Math.floor((fraction || 0) * 100)}%`);

/** @type {(text: string, fraction: number, label: string) => Element} */
export const gauge = (text, fraction, label) => h("span.gauge", h("span", text), bar(fraction, label));

/**
 * @template Row
 * @typedef {[heading: string, cell: (row: Row) => Child, classes?: string]} Column
 */

/**
 * @template Row
 * @param {Row[]} rows
 * @param {(row: Row) => string | number} keyOf
 * @param {Column<Row>[]} columns
 */
export function table(rows, keyOf, columns) {
  const headings = columns.map(([heading, , classes = ""]) => h(`th.${classes}`, { scope: "col" }, heading));
  const line = (/** @type {Row} */ row) =>
    h(
      "tr",
      { "data-key": keyOf(row) },
      columns.map(([heading, cell, classes = ""]) =>
        h(`td.${classes}`, { "data-label": heading }, cell(row)),
      ),
    );
  const focusable = { tabindex: 0, role: "group", "aria-label": "Table" };
  return h("div.scroller", focusable, h("table", h("thead", h("tr", headings)), h("tbody", rows.map(line))));
}

/**
 * Buttons of which one is chosen.
 * @template Value
 * @param {string} label
 * @param {[text: string, value: Value][]} options
 * @param {Value} chosen
 * @param {(value: Value) => void} choose
 */
export function choice(label, options, chosen, choose) {
  const buttons = options.map(([text, value]) =>
    h("button", { "aria-pressed": String(value === chosen), onclick: () => choose(value) }, text),
  );
  return h("div.choice", { role: "group", "aria-label": label }, buttons);
}

/** @type {(label: string, value: string, onInput: (value: string) => void) => Element} */
export function searchBox(label, value, onInput) {
  const oninput = (/** @type {{currentTarget: HTMLInputElement}} */ event) =>
    onInput(event.currentTarget.value);
  return h("input", { type: "search", "aria-label": label, placeholder: `${label}  /`, value, oninput });
}

/**
 * Says for a few seconds that something was done.
 * @type {(text: string) => void}
 */
export function toast(text) {
  const element = byId("toasts").appendChild(h("p", text));
  setTimeout(() => element.remove(), TOAST_MS);
}
