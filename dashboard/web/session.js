// Who is using the page, and the form for logging in.

import { call, messageOf, QUICK_MS, sessionEvents } from "./api.js";
import { feeds } from "./data.js";
import { h } from "./dom.js";
import { changed, Feed } from "./feed.js";
import { sentence } from "./format.js";
import { logo, notice, toast } from "./parts/widgets.js";

/** @import { Session } from "./types.js" */

/** @type {Feed<Session>} */
export const session = new Feed(
  () => call("GET", "session", { timeoutMs: QUICK_MS }),
  () => 30_000,
);

/** @type {string | undefined} */
let refusal;

/** The dashboard decides what is allowed. This only keeps the page from offering what it would refuse. */
export const isAdmin = () => session.value?.role === "admin";

export const needsLogin = () => session.value?.role === null;

/** Drops all that was shown to the last user, and asks who is here now. */
function startOver() {
  document.querySelector("dialog")?.remove();
  for (const feed of [session, ...feeds]) feed.clear();
  session.poll();
  changed();
}

sessionEvents.addEventListener("ended", () => {
  refusal = "your session has ended: log in again";
  startOver();
});

/** @type {(event: SubmitEvent & {currentTarget: HTMLFormElement}) => Promise<void>} */
async function logIn(event) {
  event.preventDefault();
  const body = Object.fromEntries(new FormData(event.currentTarget));
  try {
    await call("POST", "session", { body, timeoutMs: QUICK_MS * 4 });
    refusal = undefined;
    startOver();
  } catch (error) {
    refusal = messageOf(error);
    changed();
  }
}

export async function logOut() {
  try {
    await call("DELETE", "session", { timeoutMs: QUICK_MS });
    startOver();
  } catch (error) {
    toast(`You are still logged in: ${messageOf(error)}.`);
  }
}

export function loginForm() {
  const password = { name: "password", type: "password", autocomplete: "current-password", required: true };
  return h(
    "main.login",
    { "data-key": "login" },
    h(
      "form.card",
      { method: "post", onsubmit: logIn },
      h("h1", logo()),
      refusal && notice("bad", sentence(refusal)),
      h("label.field", "Name", h("input", { name: "name", autocomplete: "username", required: true })),
      h("label.field", "Password", h("input", password)),
      h("button.primary", "Log in"),
    ),
  );
}
