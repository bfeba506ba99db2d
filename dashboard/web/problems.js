// What an operator should know at once, whichever view is open.

/** @import { Cluster } from "./data.js" */
/** @import { Job } from "./types.js" */

/** @type {(job: Job) => boolean} */
export const isUnfinished = (job) => job.state !== "done" && job.state !== "cancelled";

/**
 * Those that make requests fail come first.
 * @type {(cluster: Cluster) => {tone: "bad" | "warn", text: string}[]}
 */
export function problems({ status }) {
  /** @type {[string[], string[]]} */
  const [bad, warn] = [[], []];
  // `slotway up` puts every server on one host, and its page would never be clear.
  for (const { severity, cause, next_step } of status.problems.filter(({ kind }) => kind !== "shared_host")) {
    (severity === "critical" ? bad : warn).push(`${cause}. ${next_step}`);
  }
  if (status.proxies.length === 0) warn.push("no proxy is live: start one with `slotway proxy`");
  if (status.pause)
    warn.push(`${status.pause.writes_only ? "writes" : "clients"} are paused by CLIENT PAUSE`);
  return [
    ...bad.map((text) => ({ tone: /** @type {const} */ ("bad"), text })),
    ...warn.map((text) => ({ tone: /** @type {const} */ ("warn"), text })),
  ];
}
