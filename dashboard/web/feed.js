// Something that is fetched again and again, and knows when it is out of date.

import { messageOf } from "./api.js";

/** How late an answer may be before the page says so. */
const GRACE_MS = 4000;
/** The same for a value that is old already, as when a tab comes back from the background. */
const SHORT_GRACE_MS = 1500;
const RETRY_MS = 1000;

let onChange = () => {};

/** @type {(listener: () => void) => void} */
export function whenChanged(listener) {
  onChange = listener;
}

/** Asks for the page to be drawn again. */
export const changed = () => onChange();

/** @template T */
export class Feed {
  /** @type {T | undefined} */
  value;
  /** @type {string | undefined} Why the latest attempt failed. */
  error;
  /** When `value` arrived, by the browser's clock. */
  updatedMs = 0;
  #dueMs = 0;
  /** @type {number | undefined} When the attempt that is under way began. */
  #askedMs;
  #graceMs = GRACE_MS;
  /** Rises to disown an attempt that is under way. */
  #generation = 0;
  #load;
  #intervalMs;

  /**
   * @param {(previous: T | undefined) => Promise<T>} load
   * @param {(value: T) => number} intervalMs How long to wait after an answer.
   */
  constructor(load, intervalMs) {
    this.#load = load;
    this.#intervalMs = intervalMs;
  }

  /** Fetches, if that is due. One request is under way at a time. */
  async poll() {
    if (this.#askedMs !== undefined || Date.now() < this.#dueMs) return;
    const generation = this.#generation;
    this.#askedMs = Date.now();
    const isOverdue = this.#dueMs > 0 && this.#askedMs - this.#dueMs > GRACE_MS;
    this.#graceMs = isOverdue ? SHORT_GRACE_MS : GRACE_MS;
    this.#dueMs = Number.POSITIVE_INFINITY;
    let waitMs = RETRY_MS;
    try {
      const value = await this.#load(this.value);
      if (generation !== this.#generation) return;
      [this.value, this.error, this.updatedMs] = [value, undefined, Date.now()];
      waitMs = this.#intervalMs(value);
    } catch (error) {
      if (generation !== this.#generation) return;
      this.error = messageOf(error);
    }
    this.#dueMs = Math.min(this.#dueMs, this.#askedMs + waitMs);
    this.#askedMs = undefined;
    changed();
  }

  /** Makes the next poll fetch. */
  expire() {
    this.#dueMs = 0;
  }

  /** Forgets everything, as when the user logs out. */
  clear() {
    this.#generation += 1;
    [this.value, this.error, this.#askedMs, this.#dueMs] = [undefined, undefined, undefined, 0];
  }

  /** Why `value` cannot be trusted to be current, if it cannot. */
  get staleness() {
    const isLate = this.#askedMs !== undefined && Date.now() - this.#askedMs > this.#graceMs;
    return this.error ?? (isLate ? "the dashboard does not answer" : undefined);
  }
}
