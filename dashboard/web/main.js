// Starts the page: polling, drawing and the keyboard.

import { cluster, viewFeeds } from "./data.js";
import { byId, h, patch } from "./dom.js";
import { changed, whenChanged } from "./feed.js";
import { sentence } from "./format.js";
import { currentView, frame, VIEWS } from "./frame.js";
import { logo, notice } from "./parts/widgets.js";
import { loginForm, needsLogin, session } from "./session.js";
import { nextTheme } from "./theme.js";

const POLL_INTERVAL_MS = 100;
/** Ages go on rising when nothing arrives. */
const REDRAW_INTERVAL_MS = 1000;

function draw() {
  const hadLoginForm = document.querySelector(".login form") !== null;
  if (needsLogin()) {
    patch(byId("page"), loginForm());
    if (!hadLoginForm) document.querySelector("input")?.focus();
  } else if (session.value && cluster.value) {
    patch(byId("page"), frame(cluster.value));
  } else {
    const cause = session.staleness ?? cluster.staleness;
    const word = cause ? notice("bad", `${sentence(cause)} Trying again…`) : h("p.muted", "Loading…");
    patch(byId("page"), h("main.login", { "data-key": "waiting" }, h("div.card", h("h1", logo()), word)));
  }
}

function poll() {
  if (document.hidden) return;
  session.poll();
  if (!session.value || needsLogin()) return;
  for (const feed of [cluster, ...currentView().feeds]) feed.poll();
}

/** @type {(event: KeyboardEvent) => void} */
function onKey(event) {
  const isTyping = event.target instanceof Element && event.target.matches("input, select, textarea");
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey || document.querySelector("dialog")) return;
  const view = VIEWS[Number(event.key) - 1];
  const search = document.querySelector("main input:is([type=search], [name])");
  if (view) location.hash = view.id;
  else if (event.key === "t") nextTheme();
  else if (event.key === "/" && search instanceof HTMLElement) search.focus();
  else return;
  event.preventDefault();
}

let isDrawDue = false;
whenChanged(() => {
  if (isDrawDue) return;
  isDrawDue = true;
  requestAnimationFrame(() => {
    isDrawDue = false;
    draw();
  });
});
addEventListener("keydown", onKey);
addEventListener("hashchange", (event) => {
  // Back closes a dialog, and leaves the view behind it as it is.
  const dialog = document.querySelector("dialog[open]");
  if (dialog instanceof HTMLDialogElement) {
    history.pushState(null, "", event.oldURL);
    dialog.close();
    return;
  }
  // What a view showed at an earlier visit would pass for current.
  for (const feed of viewFeeds) feed.clear();
  draw();
  scrollTo(0, 0);
  document.getElementById("title")?.focus({ preventScroll: true });
});
setInterval(poll, POLL_INTERVAL_MS);
setInterval(changed, REDRAW_INTERVAL_MS);
poll();
draw();
