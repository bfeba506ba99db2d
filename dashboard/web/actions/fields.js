// The fields of an action's form, and reading what was typed into them.

import { h } from "../dom.js";
import { SLOT_COUNT } from "../format.js";
import { FLAG_LABELS } from "../parts/prose.js";

/** @import { SlotRange } from "../types.js" */

/**
 * @typedef {object} Field
 * @property {string} name
 * @property {string} label
 * @property {"text" | "number" | "lines" | "check"} [type] Text, unless it has `options`.
 * @property {string | number | boolean | null} [value]
 * @property {[value: string, text: string][]} [options]
 * @property {string} [hint]
 * @property {string} [example]
 * @property {boolean} [required]
 * @property {number} [max]
 * @property {boolean} [fractional]
 * @property {boolean} [isHalf] Whether it shares its line with another.
 */

/** More than any setting needs, and still a whole number in JSON when it counts mebibytes. */
const MAX_NUMBER = 1_000_000_000;
const MEBIBYTE = 1024 * 1024;

/**
 * The shortest number that {@link Values.mebibytes} reads as so many bytes.
 * @type {(bytes: number | undefined) => number | null}
 */
export function inMebibytes(bytes) {
  if (!bytes) return null;
  const exact = bytes / MEBIBYTE;
  const roundings = Array.from({ length: 15 }, (_, at) => Number(exact.toPrecision(at + 1)));
  return roundings.find((one) => Math.ceil(one * MEBIBYTE) === bytes) ?? exact;
}

/** @type {(name: string, flag: string, hint?: string) => Field} */
export const flagField = (name, flag, hint) => ({
  name,
  label: FLAG_LABELS[flag] ?? flag,
  type: "check",
  hint,
});

/** @type {(names: string[]) => [string, string][]} */
export const optionsOf = (names) => names.map((name) => [name, name]);

/** @type {(field: Field) => Element} */
export function fieldElement(field) {
  const hintId = `hint-${field.name}`;
  const input = control(field);
  if (field.hint) input.setAttribute("aria-describedby", hintId);
  const label =
    field.type === "check" ? h("label.check", input, field.label) : h("label.field", field.label, input);
  return h(`div.${field.isHalf ? "half" : ""}`, label, field.hint && h("small", { id: hintId }, field.hint));
}

/** @type {(field: Field) => Element} */
function control({ name, type = "text", value, options, example, required, max, fractional }) {
  const common = { name, required, placeholder: example, autocomplete: "off", spellcheck: "false" };
  if (options) {
    const option = (/** @type {[string, string]} */ [one, text]) =>
      h("option", { value: one, selected: one === value }, text);
    return h("select", { name, required }, options.map(option));
  }
  if (type === "check") return h("input", { name, type: "checkbox", checked: value === true });
  if (type === "lines") return h("textarea", { ...common, rows: 4 }, typeof value === "string" && value);
  const limits = type === "number" ? { min: 0, max: max ?? MAX_NUMBER, step: fractional ? "any" : 1 } : {};
  return h("input", { ...common, ...limits, type, value });
}

/** What a form holds. A method throws if the field cannot be read as asked. */
export class Values {
  #data;

  /** @param {HTMLFormElement} form */
  constructor(form) {
    this.#data = new FormData(form);
  }

  /**
   * Exactly as typed, for keys and prefixes, in which a space counts.
   * @param {string} name
   */
  exact(name) {
    return String(this.#data.get(name) ?? "");
  }

  /** @param {string} name */
  text(name) {
    return this.exact(name).trim();
  }

  /** @param {string} name */
  isChecked(name) {
    return this.#data.has(name);
  }

  /**
   * An empty field is 0.
   * @param {string} name
   */
  number(name) {
    return Number(this.text(name));
  }

  /**
   * As bytes.
   * @param {string} name
   */
  mebibytes(name) {
    return Math.ceil(this.number(name) * MEBIBYTE);
  }

  /** @param {string} name */
  words(name) {
    return this.text(name)
      .split(/[\s,]+/)
      .filter(Boolean);
  }

  /**
   * Such as `0-999, 5000`. The dash that the page itself writes is taken too.
   * @param {string} name
   * @returns {SlotRange[]}
   */
  slots(name) {
    const words = this.text(name)
      .replace(/\s*[-–]\s*/g, "-")
      .match(/[^\s,]+/g);
    if (!words) throw new Error("name a slot, or a range such as 0-999");
    return words.map((word) => {
      const [, first, last = first] = /^(\d+)(?:-(\d+))?$/.exec(word) ?? [];
      if (!(Number(first) <= Number(last) && Number(last) < SLOT_COUNT)) {
        throw new Error(`"${word}" is not a slot from 0 to ${SLOT_COUNT - 1} or a range such as 0-999`);
      }
      return [Number(first), Number(last)];
    });
  }
}
