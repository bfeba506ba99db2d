// What an operator should know at once, whichever view is open.

import { count, SLOT_COUNT, slotCount } from "./format.js";

/** @import { Cluster } from "./data.js" */
/** @import { Job } from "./types.js" */

/** @type {(job: Job) => boolean} */
export const isUnfinished = (job) => job.state !== "done" && job.state !== "cancelled";

/**
 * Those that make requests fail come first.
 * @type {(cluster: Cluster) => {tone: "bad" | "warn", text: string}[]}
 */
export function problems({ status, jobs }) {
  /** @type {[string[], string[]]} */
  const [bad, warn] = [[], []];
  const unowned = SLOT_COUNT - slotCount(status.groups.flatMap((group) => group.slots));
  if (status.groups.length === 0) warn.push("the cluster has no groups yet");
  else if (unowned > 0) bad.push(`no group owns ${count(unowned, "slot")}`);
  for (const { group, obstacle, in_progress, observers, quorum } of status.health) {
    if (obstacle) bad.push(`group ${group} is down: ${obstacle}`);
    else if (in_progress) warn.push(`a failover of group ${group} is in progress`);
    else if (observers < quorum) {
      warn.push(`group ${group} has a quorum of ${quorum}, but only ${count(observers, "observer")}`);
    }
  }
  for (const server of status.servers) {
    const who = `${server.address}, ${server.primary ? "primary" : "replica"} of ${server.group},`;
    const list = server.primary && server.state !== "up" ? bad : warn;
    list.push(...server.problems.map((problem) => `${who} ${problem}`));
  }
  if (status.proxies.length === 0) warn.push("no proxy is live: start one with `slotway proxy`");
  for (const job of jobs.filter((one) => one.state === "stopped")) {
    warn.push(`job ${job.id} has stopped: ${job.note}`);
  }
  if (status.pause)
    warn.push(`${status.pause.writes_only ? "writes" : "clients"} are paused by CLIENT PAUSE`);
  return [
    ...bad.map((text) => ({ tone: /** @type {const} */ ("bad"), text })),
    ...warn.map((text) => ({ tone: /** @type {const} */ ("warn"), text })),
  ];
}
