// Failing over, and adding and removing replicas.

import { call } from "../api.js";
import { h } from "../dom.js";
import { count } from "../format.js";
import { address, notice } from "../parts/widgets.js";
import { showLosses } from "./dialog.js";
import { flagField, optionsOf } from "./fields.js";
import { groupPath, lookUp, writesWarning } from "./groups.js";

/** @import { Group, Loss } from "../types.js" */
/** @import { Action } from "./dialog.js" */

const ACCEPT_LOSS = flagField(
  "accept_data_loss",
  "--accept-data-loss",
  "Serve from a copy that may be stale or empty, and overwrite the others with it.",
);

/** @type {(group: Group, preferred?: string) => Action} */
export function failOver(group, preferred) {
  const options = optionsOf(group.down ? [group.primary, ...group.replicas] : group.replicas);
  return {
    title: `Fail over ${group.name}`,
    fields: [
      { name: "to", label: "New primary", options: [["", "The best server"], ...options], value: preferred },
      ...(group.down || preferred ? [ACCEPT_LOSS] : []),
    ],
    async preview(values) {
      const [path, isLossy] = [`${groupPath(group)}/failover`, values.isChecked(ACCEPT_LOSS.name)];
      const request = { to: values.text("to") || null, accept_data_loss: isLossy };
      /** @type {{from: string, to: string, keys: number, losses: Loss[]}} */
      const { from, to, keys, losses } = await call("POST", path, { body: { ...request, dry_run: true } });
      const side = (/** @type {string} */ label, /** @type {string} */ server) =>
        h("div", h("small", label), address(server));
      return {
        content: [
          h("div.switch", side("Primary now", from), h("span", "→"), side("Primary after", to)),
          isLossy
            ? notice("bad", `${to} has ${count(keys, "key")}. Whatever it lacks is lost for good.`)
            : h(
                "p",
                `Requests wait for a moment while ${to}, with ${count(keys, "key")}, catches up. ` +
                  `No write is lost, and ${from} becomes its replica.`,
              ),
          ...showLosses(losses),
        ],
        change: {
          label: isLossy ? "Fail over and lose data" : "Fail over",
          method: "POST",
          path,
          // The server that was shown, even if another has become the best meanwhile.
          body: { ...request, to, agreed_losses: losses },
          isDangerous: isLossy,
          done: () => `${to} is now the primary of ${group.name}.`,
        },
      };
    },
  };
}

/** @type {(group: Group) => Action} */
export const addReplica = (group) => ({
  title: `Add a replica to ${group.name}`,
  fields: [
    { name: "address", label: "Server", required: true, example: "10.0.1.4:6379", hint: "An empty server." },
  ],
  async preview(values) {
    const [path, server] = [`${groupPath(group)}/replicas`, values.text("address")];
    /** @type {Group} */
    const after = await call("POST", path, { body: { address: server, dry_run: true } });
    const text =
      `${server} is fit to join. It will copy all the data of ${after.primary}, which takes a snapshot for ` +
      `it. ${group.name} will have ${count(after.replicas.length, "replica")}.`;
    return {
      content: h("p", text),
      change: {
        label: "Add replica",
        method: "POST",
        path,
        body: { address: server, detach: true },
        done: () => `${server} was added to ${group.name}, and is syncing.`,
      },
    };
  },
});

/** @type {(group: Group, server: string) => Action} */
export const removeReplica = (group, server) => ({
  title: `Remove a replica from ${group.name}`,
  async preview() {
    const path = `${groupPath(group)}/replicas/remove`;
    /** @type {Group} */
    const after = await call("POST", path, { body: { address: server, dry_run: true } });
    const left = (await lookUp(group.name)).inSync.filter((replica) => replica !== server).length;
    return {
      content: [
        h("p", `${server} stops following ${after.primary}. It keeps running, with the data that it has.`),
        left === 0
          ? notice("warn", `${group.name} will have no replica in sync, so it cannot fail over.`)
          : h("p", `${group.name} will have ${count(left, "replica")} in sync.`),
        writesWarning(after, left),
      ],
      change: {
        label: "Remove replica",
        method: "POST",
        path,
        body: { address: server },
        isDangerous: true,
        done: () => `${server} was removed from ${group.name}.`,
      },
    };
  },
});
