// What has happened to the cluster, and who asked for it.

import { choose, chosen } from "../choices.js";
import { MAX_EVENTS } from "../data.js";
import { h } from "../dom.js";
import { count, sentence, time, whole } from "../format.js";
import { address, card, empty, groupLabel, searchBox, table } from "../parts/widgets.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { ClusterEvent, Group } from "../types.js" */

const PAGE_EVENTS = 100;
const BAD = /^(\+odown|\+accept-data-loss|\+job-stopped|-failover-abort.*)$/;
const WORRYING = /^(\+sdown|\+tilt|\+fence|\+reboot|\+try-failover|\+switch-master|\+problem|-dashboard)$/;

/** @type {() => Child} */
export const actions = () =>
  searchBox("Filter events", chosen.eventFilter, (eventFilter) => choose({ eventFilter }));

/** @type {(cluster: Cluster) => Child} */
export function content(cluster) {
  const [{ events }, wanted] = [cluster, chosen.eventFilter.trim().toLowerCase()];
  const words = (/** @type {ClusterEvent} */ { name, text, actor, actor_address, subject }) =>
    [name, text, actor, actor_address, ...Object.values(subject)].join(" ").toLowerCase();
  const matching = events.filter((event) => words(event).includes(wanted));
  const onclick = () => choose({ shownEvents: chosen.shownEvents + PAGE_EVENTS });
  const reach =
    events[0] && `The history goes back to ${time(events[0].time_unix_ms)}, and keeps ${whole(MAX_EVENTS)}`;
  return card(
    "History",
    [h("span", `${count(matching.length, "event")}, newest first`), h("span", reach)],
    eventTable(cluster, matching.slice(-chosen.shownEvents)),
    matching.length > chosen.shownEvents && h("button.more", { onclick }, "Show earlier events"),
  );
}

/** @type {(groups: Group[], subject: ClusterEvent["subject"]) => Child} */
function showSubject(groups, { type, group, address: server, primary, to, id }) {
  const named = server ?? to ?? primary;
  return [group ? groupLabel(groups, group) : type, " ", id, named && address(named)];
}

/** @type {(event: ClusterEvent) => Child} */
const showActor = ({ actor, actor_address }) =>
  actor
    ? [actor, actor_address && h("span.muted", ` from ${actor_address}`)]
    : h("span.muted", "the dashboard");

/** @type {(cluster: Cluster, events: ClusterEvent[]) => Element} */
export function eventTable({ status }, events) {
  if (events.length === 0) return empty("There is no such event.");
  const tone = (/** @type {string} */ name) => (BAD.test(name) ? "bad" : WORRYING.test(name) ? "warn" : "");
  return table(events.toReversed(), (event) => event.id, [
    ["Time", (event) => time(event.time_unix_ms), "muted"],
    ["Event", (event) => h(`code.${tone(event.name)}`, event.name)],
    ["Subject", (event) => showSubject(status.groups, event.subject)],
    ["What happened", (event) => sentence(event.text), "wide"],
    ["By", showActor],
  ]);
}
