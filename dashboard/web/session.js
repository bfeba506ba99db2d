// Who is using the page, and the form for logging in.

import { call, messageOf, QUICK_MS, sessionEvents } from "./api.js";
import { forgetChoices } from "./choices.js";
import { cluster, viewFeeds } from "./data.js";
import { byId, h } from "./dom.js";
import { changed, Feed } from "./feed.js";
import { sentence } from "./format.js";
import { logo, notice, toast } from "./parts/widgets.js";

/** @import { Session } from "./types.js" */

/** @type {Feed<Session>} */
export const session = new Feed(
  async (previous) => {
    /** @type {Session} */
    const now = await call("GET", "session", { timeoutMs: QUICK_MS });
    if (previous?.role && !now.role) endSession();
    else if (previous && previous.name !== now.name) startOver();
    if (now.role) refusal = undefined;
    return now;
  },
  () => 1000,
);

/** @type {string | undefined} */
let refusal;
let isLoggingIn = false;

/** The dashboard decides what is allowed. This only keeps the page from offering what it would refuse. */
export const isAdmin = () => session.value?.role === "admin";

export const needsLogin = () => session.value?.role === null;

/** Drops all that was shown to the last user, and asks who is here now. */
function startOver() {
  document.querySelector("dialog")?.remove();
  byId("toasts").replaceChildren();
  for (const feed of [session, cluster, ...viewFeeds]) feed.clear();
  session.poll();
  forgetChoices();
}

function endSession() {
  refusal = "your session has ended: log in again";
  startOver();
}

sessionEvents.addEventListener("ended", endSession);

function forgetRefusal() {
  refusal = undefined;
  changed();
}

/** @type {(event: SubmitEvent & {currentTarget: HTMLFormElement}) => Promise<void>} */
async function logIn(event) {
  event.preventDefault();
  if (isLoggingIn) return;
  const form = event.currentTarget;
  const body = Object.fromEntries(new FormData(form));
  isLoggingIn = true;
  forgetRefusal();
  try {
    await call("POST", "session", { body, timeoutMs: QUICK_MS * 4 });
    // The form stays until the next frame, and could be sent again.
    form.reset();
    startOver();
  } catch (error) {
    refusal = messageOf(error);
  }
  isLoggingIn = false;
  changed();
}

export async function logOut() {
  try {
    await call("DELETE", "session", { timeoutMs: QUICK_MS });
    refusal = undefined;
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
      { method: "post", onsubmit: logIn, oninput: forgetRefusal },
      h("h1", logo()),
      refusal && notice("bad", sentence(refusal)),
      h("label.field", "Name", h("input", { name: "name", autocomplete: "username", required: true })),
      h("label.field", "Password", h("input", password)),
      h("button.primary", "Log in"),
    ),
  );
}
