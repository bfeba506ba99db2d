// The dialog that every change goes through: a form, a preview of what will happen, and only then the change.

import { ApiError, call, messageOf, newIdempotencyKey } from "../api.js";
import { cluster } from "../data.js";
import { h, patch } from "../dom.js";
import { count } from "../format.js";
import { prose } from "../parts/prose.js";
import { notice, toast } from "../parts/widgets.js";
import { isAdmin } from "../session.js";
import { fieldElement, Values } from "./fields.js";

/** @import { Child } from "../dom.js" */
/** @import { Loss } from "../types.js" */
/** @import { Field } from "./fields.js" */

/**
 * @typedef {object} Change
 * @property {string} label What the button says.
 * @property {string} method
 * @property {string} path
 * @property {unknown} [body]
 * @property {boolean} [isDangerous]
 * @property {(answer: any) => string | null} [nextView] The view to open afterwards.
 * @property {(answer: any) => string | Promise<string | Preview>} done What to say afterwards, or what to show next.
 */

/** @typedef {{content: Child, change?: Change}} Preview Without a change, there is nothing to do. */

/**
 * @typedef {object} Action
 * @property {string} title
 * @property {Field[]} [fields]
 * @property {(values: Values) => Promise<Preview> | Preview} preview It must change nothing.
 * @property {boolean} [isLive] Whether the preview comes from what the page knows, and is kept up to date.
 */

const LIVE_INTERVAL_MS = 250;

/** @type {(losses: Loss[] | null) => Element[]} */
export const showLosses = (losses) =>
  (losses ?? []).map(({ server, whose, keys }) =>
    notice("bad", `${server} loses ${keys > 0 ? `${count(keys, "key")} of ` : ""}${whose}.`),
  );

/** @type {(action: Action) => void} */
export const openDialog = (action) => new Dialog(action).open();

/**
 * A button that starts an action. Only an admin has any.
 * @type {(text: string, action: () => Action, options?: {classes?: string, label?: string}) => Element | false}
 */
export function actionButton(text, action, { classes = "", label } = {}) {
  const attributes = { onclick: () => openDialog(action()), "aria-label": label, "aria-haspopup": "dialog" };
  return isAdmin() && h(`button.action.${classes}`, attributes, text);
}

class Dialog {
  /** @type {Preview | undefined} */
  #preview;
  /** @type {string | undefined} */
  #error;
  /** @type {string | undefined} What is being waited for. */
  #activity;
  #idempotencyKey = "";
  #action;
  #fields;
  #outcome = h("div.outcome", { tabindex: -1 });
  #footer = h("footer");
  #form;
  #element;

  /** @param {Action} action */
  constructor(action) {
    this.#action = action;
    this.#fields = h("fieldset", action.fields?.map(fieldElement));
    const onsubmit = (/** @type {Event} */ event) => {
      event.preventDefault();
      if (!this.#preview) this.#askForPreview();
    };
    const title = h("h2", { id: "dialog-title" }, action.title);
    const form = h("form", { onsubmit }, title, this.#fields, this.#outcome, this.#footer);
    this.#form = /** @type {HTMLFormElement} */ (form);
    this.#element = /** @type {HTMLDialogElement} */ (h("dialog", { "aria-labelledby": title.id }, form));
  }

  open() {
    const timer = this.#action.isLive ? setInterval(() => this.#refresh(), LIVE_INTERVAL_MS) : undefined;
    this.#element.addEventListener("close", () => {
      clearInterval(timer);
      this.#element.remove();
    });
    // The second click of a double click lands on whatever has taken the place of the first one's button.
    const ignoreRepeat = (/** @type {MouseEvent} */ event) => {
      if (event.detail < 2 || !(event.target instanceof HTMLButtonElement)) return;
      event.preventDefault();
      event.stopPropagation();
    };
    this.#element.addEventListener("click", ignoreRepeat, { capture: true });
    this.#draw();
    document.body.appendChild(this.#element).showModal();
    if (!this.#action.fields) this.#askForPreview();
  }

  #askForPreview() {
    return this.#during("Working out what would happen…", async () => {
      this.#preview = await this.#action.preview(new Values(this.#form));
      this.#idempotencyKey = newIdempotencyKey();
    });
  }

  async #refresh() {
    if (!this.#preview || this.#activity) return;
    const [shown, next] = [this.#preview, await this.#action.preview(new Values(this.#form))];
    const text = (/** @type {Preview} */ { content }) =>
      [content]
        .flat()
        .map((leaf) => (leaf instanceof Node ? leaf.textContent : leaf))
        .join();
    if (this.#preview !== shown || text(next) === text(shown)) return;
    this.#preview = next;
    this.#draw();
  }

  /** @param {Change} change */
  #carryOut({ method, path, body, done, nextView }) {
    return this.#during("Working… This goes on if you close the dialog.", async () => {
      try {
        const answer = await call(method, path, { body, idempotencyKey: this.#idempotencyKey });
        const next = await done(answer);
        this.#idempotencyKey = newIdempotencyKey();
        if (typeof next === "string") {
          const view = this.#element.open && nextView?.(answer);
          toast(next);
          this.#element.close();
          if (view) location.hash = view;
        } else {
          this.#preview = next;
          if (!this.#element.open) toast(`${this.#action.title}: finished, with more to look at.`);
        }
      } catch (error) {
        // With no answer the change may have been made, and the same key keeps it from being made twice.
        const isUnknown = error instanceof ApiError && error.code === "no_answer";
        if (!isUnknown) this.#idempotencyKey = newIdempotencyKey();
        if (!this.#element.open) toast(`${this.#action.title} failed: ${messageOf(error)}.`);
        throw isUnknown ? new Error(`${error.message}, so the change may or may not have been made`) : error;
      } finally {
        cluster.expire();
      }
    });
  }

  /**
   * @param {string} activity
   * @param {() => Promise<void>} work
   */
  async #during(activity, work) {
    if (this.#activity) return;
    [this.#activity, this.#error] = [activity, undefined];
    this.#draw();
    await work().catch((error) => {
      this.#error = messageOf(error);
    });
    this.#activity = undefined;
    this.#draw();
    this.#focus();
  }

  /** The focus goes to the preview and not to its button, so that a second Enter confirms nothing unread. */
  #focus() {
    const target = this.#preview ? this.#outcome : this.#form.querySelector("[name], button");
    if (target instanceof HTMLElement) target.focus();
  }

  #back() {
    [this.#preview, this.#error] = [undefined, undefined];
    this.#draw();
    this.#focus();
  }

  #draw() {
    const [preview, change, disabled] = [this.#preview, this.#preview?.change, this.#activity !== undefined];
    this.#fields.toggleAttribute("hidden", preview !== undefined || !this.#action.fields);
    this.#fields.toggleAttribute("inert", disabled);
    const errors = this.#error?.split("\n").map((line) => notice("bad", prose(line))) ?? [];
    const activity = this.#activity && h("p.activity", { role: "status" }, this.#activity);
    this.#outcome.replaceChildren(...h("div", preview?.content, errors, activity).childNodes);
    /** @type {(text: string, onclick: () => unknown, classes?: string) => Element} */
    const button = (text, onclick, classes = "") =>
      h(`button.${classes}`, { type: "button", "data-key": text, onclick, disabled }, text);
    patch(this.#footer, [
      preview && this.#action.fields && button("Back", () => this.#back(), "back"),
      h("button", { type: "button", onclick: () => this.#element.close() }, "Close"),
      !preview && h("button.primary", { disabled }, this.#action.fields ? "Preview" : "Try again"),
      change && button(change.label, () => this.#carryOut(change), change.isDangerous ? "danger" : "primary"),
    ]);
  }
}
