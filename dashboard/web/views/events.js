// What has happened to the cluster, and who asked for it.

import { h } from "../dom.js";
import { changed } from "../feed.js";
import { count, sentence, time } from "../format.js";
import { address, card, empty, groupLabel, searchBox, table } from "../parts/widgets.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { ClusterEvent, Group } from "../types.js" */

const PAGE_EVENTS = 100;
const BAD = /^(\+odown|\+accept-data-loss|\+job-stopped|-failover-abort.*)$/;
const WORRYING = /^(\+sdown|\+tilt|\+fence|\+reboot|\+try-failover|\+switch-master)$/;

let filter = "";
let shownEvents = PAGE_EVENTS;

/** @type {() => Child} */
export const actions = () =>
  searchBox("Filter events", filter, (text) => {
    filter = text;
    changed();
  });

/** @type {(cluster: Cluster) => Child} */
export function content(cluster) {
  const words = (/** @type {ClusterEvent} */ { name, text, actor, subject }) =>
    [name, text, actor, ...Object.values(subject)].join(" ").toLowerCase();
  const matching = cluster.events.filter((event) => words(event).includes(filter.trim().toLowerCase()));
  const onclick = () => {
    shownEvents += PAGE_EVENTS;
    changed();
  };
  return card(
    "History",
    `${count(matching.length, "event")}, newest first`,
    eventTable(cluster, matching.slice(-shownEvents)),
    matching.length > shownEvents && h("button.more", { onclick }, "Show earlier events"),
  );
}

/** @type {(groups: Group[], subject: ClusterEvent["subject"]) => Child} */
function showSubject(groups, { type, group, address: server, id }) {
  return [group ? groupLabel(groups, group) : type, " ", id, server && address(server)];
}

/** @type {(cluster: Cluster, events: ClusterEvent[]) => Element} */
export function eventTable({ status }, events) {
  if (events.length === 0) return empty("There is no such event.");
  const tone = (/** @type {string} */ name) => (BAD.test(name) ? "bad" : WORRYING.test(name) ? "warn" : "");
  return table(events.toReversed(), (event) => event.id, [
    ["Time", (event) => time(event.time_unix_ms), "muted"],
    ["Event", (event) => h(`code.${tone(event.name)}`, event.name)],
    ["Subject", (event) => showSubject(status.groups, event.subject)],
    ["What happened", (event) => sentence(event.text), "wide"],
    ["By", (event) => event.actor],
  ]);
}
