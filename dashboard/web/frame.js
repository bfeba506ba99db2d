// What surrounds every view: the navigation, the heading and the notices.

import {
  bigKeys,
  clients,
  cluster,
  hotKeys,
  isUnfinished,
  located,
  slotLoad,
  slowLog,
  tenants,
} from "./data.js";
import { byId, h } from "./dom.js";
import { duration, sentence, time } from "./format.js";
import { headline, isPressing } from "./headline.js";
import { icon } from "./parts/icons.js";
import { logo, notice } from "./parts/widgets.js";
import { isAdmin, logOut, session } from "./session.js";
import { nextTheme, theme } from "./theme.js";
import * as events from "./views/events.js";
import * as groups from "./views/groups.js";
import * as jobs from "./views/jobs.js";
import * as keys from "./views/keys.js";
import * as overview from "./views/overview.js";
import * as placement from "./views/placement.js";
import * as proxies from "./views/proxies.js";
import * as slow from "./views/slow-log.js";

/** @import { Cluster } from "./data.js" */
/** @import { Child } from "./dom.js" */
/** @import { Feed } from "./feed.js" */

/**
 * @typedef {object} View
 * @property {string} id
 * @property {string} title
 * @property {Feed<any>[]} feeds What it shows besides the cluster. They are polled only while it is open.
 * @property {{content: (cluster: Cluster) => Child, actions?: (cluster: Cluster) => Child}} module
 */

/** @type {[View, ...View[]]} */
export const VIEWS = [
  { id: "overview", title: "Overview", feeds: [], module: overview },
  { id: "groups", title: "Groups", feeds: [], module: groups },
  { id: "proxies", title: "Proxies and clients", feeds: [tenants, clients], module: proxies },
  { id: "jobs", title: "Jobs and backups", feeds: [], module: jobs },
  { id: "events", title: "Events", feeds: [], module: events },
  { id: "slow-log", title: "Slow log", feeds: [slowLog], module: slow },
  { id: "keys", title: "Hot and big keys", feeds: [hotKeys, bigKeys], module: keys },
  { id: "placement", title: "Placement", feeds: [slotLoad, located], module: placement },
];

export const currentView = () => VIEWS.find((view) => `#${view.id}` === location.hash) ?? VIEWS[0];

/** @type {(data: Cluster) => Element} */
export function frame(data) {
  const view = currentView();
  const stale = [cluster, ...view.feeds].find((feed) => feed.staleness);
  const found = data.status.problems.filter(isPressing);
  const mark = stale ? "Stale · " : found.length > 0 ? `(${found.length}) ` : "";
  document.title = `${mark}${view.title} · Slotway`;
  return h(
    "div.frame",
    { "data-key": "frame" },
    h("button.skip", { onclick: () => byId("title").focus() }, "Skip to the content"),
    sidebar(data, view),
    h(
      "main",
      h(
        "header",
        h("h1", { id: "title", tabindex: -1 }, view.title),
        h("div.buttons", { "data-key": view.id }, view.module.actions?.(data)),
      ),
      stale && staleNotice(stale),
      !cluster.staleness && headline(data),
      h(`div.view.${stale ? "stale" : ""}`, { "data-key": view.id }, view.module.content(data)),
    ),
  );
}

/** @type {(feed: Feed<any>) => Element} */
function staleNotice(feed) {
  const since = `This is how things stood at ${time(feed.updatedMs)}`;
  // A screen reader would read out the whole alert again each time that the age rose.
  const age = h("span", { "aria-hidden": "true" }, `, ${duration(Date.now() - feed.updatedMs)} ago`);
  return notice("warn", [
    h("strong", "The data is stale. "),
    feed === cluster &&
      "It is not known whether applications can read and write. Proxies need no dashboard to serve. ",
    `${sentence(feed.staleness ?? "")} `,
    feed.value !== undefined && h("span", since, age, ". "),
    "Trying again…",
  ]);
}

/** @type {(data: Cluster, current: View) => Element} */
function sidebar({ status, jobs }, current) {
  const unfinished = jobs.filter(isUnfinished).length;
  const link = (/** @type {View} */ view, /** @type {number} */ index) =>
    h(
      "a",
      { href: `#${view.id}`, "aria-current": view === current && "page", "aria-keyshortcuts": index + 1 },
      icon(view.id),
      h("span", view.title),
      view.id === "jobs" && unfinished > 0 && h("span.tally", unfinished),
      h("kbd", { "aria-hidden": "true" }, index + 1),
    );
  const user = session.value?.name;
  return h(
    "aside",
    logo(),
    h("nav", { "aria-label": "Views" }, VIEWS.map(link)),
    h(
      "footer",
      h(
        "button",
        { onclick: nextTheme, "aria-keyshortcuts": "t" },
        icon("theme"),
        h("span", `Theme: ${theme()}`),
        h("kbd", { "aria-hidden": "true" }, "t"),
      ),
      user && h("button", { onclick: logOut }, icon("leave"), h("span", `Log out ${user}`)),
      h(
        "p",
        { title: `Cluster ${status.cluster_id}` },
        `${status.cluster_name} · epoch ${status.epoch}`,
        !isAdmin() && " · read-only",
      ),
    ),
  );
}
