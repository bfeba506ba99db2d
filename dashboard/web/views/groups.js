// Each group with its servers.

import { actionButton } from "../actions/dialog.js";
import { addGroup, removeGroup, setOptions } from "../actions/groups.js";
import { drain, moveSlots, rebalance } from "../actions/reshard.js";
import { addReplica, failOver, removeReplica } from "../actions/roles.js";
import { h } from "../dom.js";
import { count, NOTHING, ranges, slotCount, whole } from "../format.js";
import { lag, memory, serversOf, stateBadge } from "../parts/servers.js";
import { address, badge, groupLabel, table } from "../parts/widgets.js";
import { welcome } from "./overview.js";

/** @import { Action } from "../actions/dialog.js" */
/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Group, Server } from "../types.js" */

/** @type {(cluster: Cluster) => Child} */
export function actions({ status: { groups } }) {
  if (groups.length === 0) return null;
  return [
    actionButton("Add group", () => addGroup(groups)),
    actionButton("Move slots", () => moveSlots(groups)),
    actionButton("Rebalance", rebalance, { classes: "primary" }),
  ];
}

/** @type {(cluster: Cluster) => Child} */
export function content(cluster) {
  const { groups } = cluster.status;
  return groups.length === 0 ? welcome() : groups.map((group) => groupCard(cluster, group));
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
  const removal = (/** @type {Server} */ server) =>
    !server.primary &&
    actionButton("Remove", () => removeReplica(group, server.address), {
      classes: "small.quiet",
      label: `Remove ${server.address}`,
    });
  return h(
    "section.card.servers",
    { "data-key": group.name, "aria-label": `Group ${group.name}` },
    h(
      "header",
      h("h2", groupLabel(cluster.status.groups, group.name)),
      group.down && badge("bad", "down"),
      h("span.muted", facts.filter(Boolean).join(" · ")),
      h(
        "div.buttons",
        (group.replicas.length > 0 || group.down) && button("Fail over", failOver),
        button("Add replica", addReplica),
        button("Settings", setOptions),
        slots > 0 ? button("Drain", drain) : button("Remove group", removeGroup),
      ),
    ),
    table(serversOf(cluster, group), (server) => server.address, [
      ["Server", (server) => address(server.address)],
      ["Role", (server) => (server.primary ? h("strong", "primary") : "replica")],
      ["State", stateBadge],
      ["Version", (server) => server.version ?? NOTHING],
      ["Lag", (server) => lag(server, group), "number"],
      ["Keys", (server) => whole(server.keys), "number"],
      ["Commands/s", (server) => whole(server.commands_per_second), "number"],
      ["Memory", memory, "number"],
      ["", removal, "number"],
    ]),
  );
}
