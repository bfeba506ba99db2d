// The controls that do what the commands in a problem's next step would.

import { commandsIn } from "../parts/prose.js";
import { actionButton } from "./dialog.js";
import { createCluster, setOptions } from "./groups.js";
import { cancel, resume } from "./jobs.js";
import { beginMaintenance, endMaintenance, moveServer, recover, wipe } from "./recovery.js";
import { checkAndFix, endPause, setMaxmemory } from "./repair.js";
import { moveSlots } from "./reshard.js";
import { addReplica, failOver, removeReplica } from "./roles.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Group, Job } from "../types.js" */
/** @import { Action } from "./dialog.js" */

/** @typedef {{group: Group, job: Job, groups: Group[], a?: string, b?: string}} Subject */

/**
 * Each command's pattern, and its button. One that names a group or a job which is gone gets none.
 * @type {[RegExp, string, (subject: Subject) => Action][]}
 */
const REMEDIES = [
  [/^slotway failover (?<group>\S+)(?: --to (?<a>\S+))?/, "Fail over", ({ group, a }) => failOver(group, a)],
  [/^slotway (fix|check)$/, "Check and fix", checkAndFix],
  [/^slotway create/, "Create the cluster", createCluster],
  [/^slotway recover/, "Recover", ({ groups }) => recover(groups)],
  [/^slotway maintenance (?<group>\S+) on/, "Begin maintenance", ({ group }) => beginMaintenance(group)],
  [/^slotway maintenance (?<group>\S+) off/, "End maintenance", ({ group }) => endMaintenance(group)],
  [
    /^slotway server move(?: (?:OLD|(?<a>\S+)) (?:NEW|(?<b>\S+)))?/,
    "Change address",
    ({ a, b }) => moveServer(a, b),
  ],
  [/^slotway server wipe (?<a>\S+)/, "Overwrite", ({ a = "" }) => wipe(a)],
  [/^slotway replica add (?<group>\S+)/, "Add replica", ({ group }) => addReplica(group)],
  [
    /^slotway replica remove (?<group>\S+) (?<a>\S+)/,
    "Remove replica",
    ({ group, a = "" }) => removeReplica(group, a),
  ],
  [/^slotway group set (?<group>\S+)/, "Settings", ({ group }) => setOptions(group)],
  [/^slotway move --from (?<group>\S+)/, "Move slots", ({ groups, group }) => moveSlots(groups, group.name)],
  [/^slotway jobs resume (?<job>\d+)/, "Resume", ({ job }) => resume(job)],
  [/^slotway jobs cancel (?<job>\d+)/, "Cancel", ({ job }) => cancel(job)],
  [/^CONFIG SET maxmemory/, "Set maxmemory", setMaxmemory],
  [/^CLIENT UNPAUSE/, "End pause", endPause],
];

/** @type {(cluster: Cluster, nextStep: string) => Child} */
export function remedies({ status: { groups }, jobs }, nextStep) {
  const commands = commandsIn(nextStep);
  return REMEDIES.flatMap(([pattern, label, action]) => {
    const match = commands.map((command) => pattern.exec(command)).find(Boolean);
    const words = match?.groups ?? {};
    const group = groups.find(({ name }) => name === words.group);
    const job = jobs.find(({ id }) => String(id) === words.job);
    if (!match || (words.group && !group) || (words.job && !job)) return [];
    const subject = /** @type {Subject} */ ({ ...words, group, job, groups });
    return [actionButton(label, () => action(subject), { classes: "small" })];
  });
}
