// For when a server, an address or the store is not what it was.

import { call } from "../api.js";
import { h } from "../dom.js";
import { count } from "../format.js";
import { FLAG_LABELS, prose } from "../parts/prose.js";
import { notice } from "../parts/widgets.js";
import { showLosses } from "./dialog.js";
import { flagField, optionsOf } from "./fields.js";
import { groupPath, newGroups } from "./groups.js";

/** @import { Child } from "../dom.js" */
/** @import { Group } from "../types.js" */
/** @import { Action, Change, Preview } from "./dialog.js" */

/**
 * Shows a dry run of `change` with its losses, and agrees to no more than those.
 * @type {(change: Change & {body: object}, describe: (answer: any) => Child) => Promise<Preview>}
 */
async function rehearse(change, describe) {
  const answer = await call(change.method, change.path, { body: { ...change.body, dry_run: true } });
  const agreed = answer.losses && { agreed_losses: answer.losses };
  return {
    content: [...[describe(answer)].flat(), ...showLosses(answer.losses)],
    change: { isDangerous: answer.losses?.length > 0, ...change, body: { ...change.body, ...agreed } },
  };
}

/** @type {(group: Group) => Action} */
export const beginMaintenance = (group) => ({
  title: `Begin maintenance of ${group.name}`,
  preview() {
    const [path, done] = [`${groupPath(group)}/maintenance`, () => `${group.name} is in maintenance.`];
    return rehearse({ label: "Begin maintenance", method: "PUT", path, body: { on: true }, done }, () => [
      h("p", "No server of the group is promoted, repointed or overwritten, so you can change their files."),
      notice("warn", `If the primary stops, ${group.name} is down until you end the maintenance.`),
    ]);
  },
});

/** @type {(group: Group) => Action} */
export const endMaintenance = (group) => ({
  title: `End maintenance of ${group.name}`,
  fields: [
    {
      name: "primary",
      label: FLAG_LABELS["--primary"] ?? "",
      options: [["", "the primary"], ...optionsOf(group.replicas)],
    },
  ],
  preview(values) {
    const [path, done] = [`${groupPath(group)}/maintenance`, () => `${group.name} is not in maintenance.`];
    const body = { on: false, primary: values.text("primary") || null };
    return rehearse({ label: "End maintenance", method: "PUT", path, body, done }, ({ chosen, keys }) =>
      h(
        "p",
        chosen
          ? `${chosen}, with ${count(keys, "key")}, will be the primary, and the others will copy it.`
          : `${group.name} goes on as it is, and can fail over again.`,
      ),
    );
  },
});

/** @type {(address: string) => Action} */
export const wipe = (address) => ({
  title: `Overwrite ${address}`,
  preview() {
    const [body, done] = [{ address, detach: true }, () => `${address} is syncing.`];
    return rehearse({ label: "Overwrite", method: "POST", path: "servers/wipe", body, done }, () =>
      h("p", `${address} leaves quarantine, and copies its primary in place of all that it has.`),
    );
  },
});

/** @type {(from?: string, to?: string) => Action} */
export const moveServer = (from, to) => ({
  title: "Change a server's address",
  fields: [
    { name: "from", label: "Listed at", value: from, required: true, isHalf: true },
    { name: "to", label: "Its data is now at", value: to, required: true, isHalf: true },
  ],
  preview(values) {
    const body = { from: values.text("from"), to: values.text("to") };
    const done = () => `The server that was at ${body.from} is now known as ${body.to}.`;
    return rehearse(
      { label: "Change address", method: "POST", path: "servers/move", body, done },
      ({ groups }) => [
        h("p", `${body.to} has the right data. No data is copied or deleted.`),
        newGroups(groups),
      ],
    );
  },
});

/** @type {(groups: Group[]) => Action} */
export const recover = (groups) => ({
  title: "Recover the cluster",
  fields: [
    {
      name: "servers",
      label: "Servers",
      type: "lines",
      required: true,
      value: groups.map((group) => group.primary).join(" "),
      hint: "At least one of every group, in any order.",
    },
    flagField("lose", "--accept-data-loss", "Go on without a group that is missing. Its slots start empty."),
  ],
  preview(values) {
    const body = { servers: values.words("servers"), accept_data_loss: values.isChecked("lose") };
    const done = () => "The cluster was recovered.";
    return rehearse(
      { label: "Recover", method: "POST", path: "recover", body, done },
      ({ groups, notes }) => [
        h("p", `The servers describe ${count(groups.length, "group")}.`),
        newGroups(groups),
        ...notes.map((/** @type {string} */ note) => notice("warn", prose(note))),
      ],
    );
  },
});
