// Each group with its servers.

import { actionButton } from "../actions/dialog.js";
import { addGroup, removeGroup, setOptions } from "../actions/groups.js";
import { beginMaintenance, endMaintenance, moveServer } from "../actions/recovery.js";
import { drain, moveSlots, rebalance } from "../actions/reshard.js";
import { addReplica, failOver, removeReplica } from "../actions/roles.js";
import { choose, chosen } from "../choices.js";
import { h } from "../dom.js";
import { count, NOTHING, ranges, slotCount, whole } from "../format.js";
import { groupsByUrgency, keyCount, lag, memory, serversOf, stateBadge } from "../parts/servers.js";
import { address, badge, empty, groupLabel, searchBox, table } from "../parts/widgets.js";
import { welcome } from "./overview.js";

/** @import { Action } from "../actions/dialog.js" */
/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Group } from "../types.js" */

/** @import { FullServer } from "../parts/servers.js" */

const PAGE_GROUPS = 20;

/** @type {(cluster: Cluster) => Child} */
export function actions({ status: { groups } }) {
  if (groups.length === 0) return null;
  const isLong = groups.length > PAGE_GROUPS || chosen.groupFilter !== "";
  return [
    isLong && searchBox("Filter groups", chosen.groupFilter, (groupFilter) => choose({ groupFilter })),
    actionButton("Add group", () => addGroup(groups)),
    actionButton("Move slots", () => moveSlots(groups)),
    actionButton("Rebalance", rebalance, { classes: "primary" }),
  ];
}

/** @type {(cluster: Cluster) => Child} */
export function content(cluster) {
  if (cluster.status.groups.length === 0) return welcome();
  const wanted = chosen.groupFilter.trim().toLowerCase();
  const isMatch = (/** @type {Group} */ { name, primary, replicas }) =>
    [name, primary, ...replicas].join(" ").toLowerCase().includes(wanted);
  const matching = groupsByUrgency(cluster, PAGE_GROUPS).filter(isMatch);
  const more = matching.length - chosen.shownGroups;
  const onclick = () => choose({ shownGroups: chosen.shownGroups + PAGE_GROUPS });
  return [
    ...matching.slice(0, chosen.shownGroups).map((group) => groupCard(cluster, group)),
    matching.length === 0 && h("div.card", empty("No group has such a name or server.")),
    more > 0 && h("button.more", { onclick }, `Show more of the other ${whole(more)}`),
  ];
}

/** @type {(cluster: Cluster, group: Group) => Element} */
function groupCard(cluster, group) {
  const slots = slotCount(group.slots);
  const facts = [
    slots > 0 ? `${count(slots, "slot")}: ${ranges(group.slots)}` : "no slots",
    `weight ${group.weight}`,
    group.durability,
    group.replica_reads && "reads from replicas",
  ];
  /** @type {(text: string, action: (group: Group) => Action) => Element | false} */
  const button = (text, action) => actionButton(text, () => action(group), { classes: "small" });
  const quiet = (/** @type {string} */ label) => ({ classes: "small.quiet", label });
  const controls = (/** @type {FullServer} */ { address, primary, state }) => [
    state === "down" &&
      actionButton("New address", () => moveServer(address), quiet(`New address for ${address}`)),
    !primary && actionButton("Remove", () => removeReplica(group, address), quiet(`Remove ${address}`)),
  ];
  const isInMaintenance = cluster.status.problems.some(
    (it) => it.kind === "maintenance" && it.group === group.name,
  );
  return h(
    "section.card.servers",
    { "data-key": group.name, "aria-label": `Group ${group.name}` },
    h(
      "header",
      h("h2", groupLabel(cluster.status.groups, group.name)),
      group.down && badge("bad", "down"),
      isInMaintenance && badge("warn", "in maintenance"),
      h("span.muted", facts.filter(Boolean).join(" · ")),
      h(
        "div.buttons",
        (group.replicas.length > 0 || group.down) && button("Fail over", failOver),
        button("Add replica", addReplica),
        button("Settings", setOptions),
        isInMaintenance ? button("End maintenance", endMaintenance) : button("Maintenance", beginMaintenance),
        slots > 0 ? button("Drain", drain) : button("Remove group", removeGroup),
      ),
    ),
    table(serversOf(cluster, group), (server) => server.address, [
      ["Server", ({ address: server, zone }) => [address(server), zone && h("span.muted", ` in ${zone}`)]],
      ["Role", (server) => (server.primary ? h("strong", "primary") : "replica")],
      ["State", stateBadge],
      ["Version", (server) => server.version ?? NOTHING],
      ["Lag", (server) => lag(server, group), "number"],
      ["Keys on it", keyCount, "number"],
      ["Commands/s", (server) => whole(server.commands_per_second), "number"],
      ["Memory", memory, "number"],
      ["", controls, "number"],
    ]),
  );
}
