// Numbers, times and names as people read them.

/** @import { Bytes, Scope, SlotRange } from "./types.js" */

export const SLOT_COUNT = 16384;
export const NOTHING = "–";
export const UNKNOWN = "unknown";

const MAX_SHOWN_RANGES = 4;
const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const BRIEF = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const CLOCK = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const DAY = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });
const UTF8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const CHARACTER_OR_BYTE = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|./gs;
/** @type {Record<string, string>} */
const ESCAPES = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };

/** @type {(code: number) => string} */
const escaped = (code) =>
  code < 0x100 ? `\\x${code.toString(16).padStart(2, "0")}` : `\\u{${code.toString(16)}}`;

/**
 * Spells out the characters that are invisible, break the line or turn the text around.
 * @type {(text: string) => string}
 */
export const printable = (text) =>
  text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (one) => ESCAPES[one] ?? escaped(one.codePointAt(0) ?? 0));

/**
 * A key or another binary string, written so that two different ones never look alike.
 * @type {(bytes: Bytes) => string}
 */
export function name(bytes) {
  if (bytes.length === 0) return '""';
  if (typeof bytes === "string") return printable(bytes.replaceAll("\\", "\\\\"));
  // A server's slow log may cut a character in half, which must not spoil the others.
  const characters = String.fromCharCode(...bytes).match(CHARACTER_OR_BYTE) ?? [];
  return characters.map(character).join("");
}

/** @type {(latin1: string) => string} */
function character(latin1) {
  const bytes = Array.from(latin1, (one) => one.charCodeAt(0));
  try {
    return name(UTF8.decode(new Uint8Array(bytes)));
  } catch {
    return bytes.map(escaped).join("");
  }
}

/**
 * A command as it would be typed into redis-cli.
 * @type {(words: Bytes[]) => string}
 */
export function commandLine(words) {
  const quoted = (/** @type {string} */ word) =>
    /[ "'\\]/.test(word) ? `"${word.replaceAll('"', '\\"')}"` : word;
  return words.map((word) => (word.length === 0 ? name(word) : quoted(name(word)))).join(" ");
}

/** @type {(value: number | null | undefined) => string} */
export const whole = (value) => (value == null ? NOTHING : WHOLE.format(value));

/** @type {(value: number | null | undefined) => string} */
export const brief = (value) => (value == null ? NOTHING : BRIEF.format(value));

/** @type {(value: number, one: string, many?: string) => string} */
export const count = (value, one, many = `${one}s`) => `${whole(value)} ${value === 1 ? one : many}`;

/** @type {(value: number) => number} */
const rounded = (value) => (value >= 100 ? Math.round(value) : Number(value.toPrecision(3)));

/** @type {(fraction: number) => string} */
export const percent = (fraction) => `${Number((fraction * 100).toFixed(1))}%`;

/** @type {(bytes: number | null | undefined) => string} */
export function size(bytes) {
  if (bytes == null) return NOTHING;
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), BYTE_UNITS.length - 1);
  return `${rounded(bytes / 1024 ** power)} ${BYTE_UNITS[power]}`;
}

/** @type {(microseconds: number | null | undefined) => string} */
export function latency(microseconds) {
  if (microseconds == null) return NOTHING;
  if (microseconds < 1000) return `${Math.round(microseconds)} µs`;
  return microseconds < 1e6 ? `${rounded(microseconds / 1000)} ms` : `${rounded(microseconds / 1e6)} s`;
}

/** @type {(milliseconds: number) => string} */
export function duration(milliseconds) {
  const seconds = Math.floor(milliseconds / 1000);
  if (seconds < 1) return `${Math.round(Math.max(milliseconds, 0))} ms`;
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} days`;
}

/**
 * In the browser's time zone, with the day unless it is today.
 * @type {(unixMs: number) => string}
 */
export function time(unixMs) {
  const isToday = new Date(unixMs).toDateString() === new Date().toDateString();
  return isToday ? CLOCK.format(unixMs) : `${DAY.format(unixMs)} ${CLOCK.format(unixMs)}`;
}

/** @type {(values: number[]) => number} */
export const sum = (values) => values.reduce((total, value) => total + value, 0);

/** @type {(slots: SlotRange[]) => number} */
export const slotCount = (slots) => sum(slots.map(([first, last]) => last - first + 1));

/** @type {(slots: SlotRange[]) => string} */
export function ranges(slots) {
  const shown = slots
    .slice(0, MAX_SHOWN_RANGES)
    .map(([first, last]) => (first === last ? first : `${first}–${last}`));
  const more = slots.length - shown.length;
  return (shown.join(", ") || NOTHING) + (more > 0 ? ` and ${more} more` : "");
}

/** @type {(rule: Scope) => string} */
export const scope = (rule) =>
  "prefix" in rule ? `prefix ${name(rule.prefix)}` : `database ${rule.database}`;

/**
 * One of the API's messages as a sentence.
 * @type {(text: string) => string}
 */
export const sentence = (text) =>
  text.replace(/^[a-z](?=[a-z]* )/, (first) => first.toUpperCase()).replace(/(?<![.?!])$/, ".");
