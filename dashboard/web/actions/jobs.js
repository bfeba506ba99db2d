// Steering a job. The preview says what the order means for this job as it stands.

import { h } from "../dom.js";
import { count, sum } from "../format.js";
import { notice } from "../parts/widgets.js";
import { describeLimit, MEBIBYTE, RATE_FIELDS, rateLimit } from "./reshard.js";

/** @import { Job } from "../types.js" */
/** @import { Action, Change } from "./dialog.js" */

/** @type {(job: Job) => boolean} */
export const isImport = (job) => job.title.startsWith("import ");
/** @type {(job: Job) => boolean} */
export const isExport = (job) => job.title.startsWith("export ");

/** @type {(job: Job, label: string, body: object, outcome: string) => Change} */
const order = (job, label, body, outcome) => ({
  label,
  method: "PATCH",
  path: `jobs/${job.id}`,
  body,
  done: () => `Job ${job.id} ${outcome}.`,
});

/** @type {(job: Job) => string} */
const copied = (job) => count(sum(job.parts.map((part) => part.keys_copied)), "key");

/** @type {(job: Job) => Action} */
export const pause = (job) => ({
  title: `Pause job ${job.id}: ${job.title}`,
  preview: () => ({
    content: h(
      "p",
      `Copying stops, and the ${copied(job)} copied so far are kept. A cut-over that is under way is completed.`,
    ),
    change: order(job, "Pause job", { action: "pause" }, "is paused"),
  }),
});

/** @type {(job: Job) => Action} */
export const resume = (job) => ({
  title: `Resume job ${job.id}: ${job.title}`,
  preview: () => ({
    content: [
      h("p", `The job carries on ${describeLimit(job.rate_limit)}.`),
      job.state === "stopped" && notice("warn", `It will stop again unless this was put right: ${job.note}.`),
    ],
    change: order(job, "Resume job", { action: "resume" }, "is running"),
  }),
});

/** @type {(job: Job) => Action} */
export const limit = (job) => ({
  title: `Limit job ${job.id}: ${job.title}`,
  fields: [
    { ...RATE_FIELDS[0], value: job.rate_limit.bytes_per_second / MEBIBYTE || null },
    { ...RATE_FIELDS[1], value: job.rate_limit.keys_per_second || null },
  ],
  preview(values) {
    const [before, after] = [describeLimit(job.rate_limit), describeLimit(rateLimit(values))];
    return {
      content: h("p", `The job will copy ${after}, instead of ${before}. A cut-over is never slowed.`),
      change: order(job, "Set limit", rateLimit(values), `copies ${after}`),
    };
  },
});

/** @type {(job: Job) => Action} */
export const cancel = (job) => ({
  title: `Cancel job ${job.id}: ${job.title}`,
  fields: [{ name: "force", label: "Pass over groups that cannot be cleaned", type: "check" }],
  preview(values) {
    const force = values.isChecked("force");
    const moved = count(sum(job.parts.map((part) => part.slots_moved)), "slot");
    let text = `The copies are deleted, and their keys stay where they are. What was cut over (${moved}) stays moved.`;
    if (isImport(job)) {
      text = `The ${copied(job)} imported so far are deleted from the cluster, unless they differ from the source's.`;
    } else if (isExport(job)) {
      text = "The target keeps what was copied so far, and gets no more changes. The cluster stays as it is.";
    }
    const warning = "A group that is passed over keeps stray keys: discard them when it returns.";
    const change = order(job, "Cancel job", { action: "cancel", force }, "is being cancelled");
    return {
      content: [h("p", text), force && notice("warn", warning)],
      change: { ...change, isDangerous: true },
    };
  },
});

/** @type {(job: Job) => Action} */
export const finish = (job) => ({
  title: `Finish job ${job.id}: ${job.title}`,
  fields: [{ name: "force", label: "Do not compare both sides", type: "check" }],
  preview(values) {
    const force = values.isChecked("force");
    const behind = sum(job.parts.map((part) => part.lag_keys));
    const noun = isExport(job) ? "export" : "import";
    const text = force
      ? `The ${noun} ends without a comparison. Later writes to the source are not copied.`
      : `Every key is compared with the source, and the ${noun} ends if none differs. Otherwise it keeps following.`;
    const warning = `The job is ${count(behind, "key")} behind. Stop the source's writers first.`;
    const change = order(job, `Finish ${noun}`, { action: "finish", force }, "is finishing");
    return {
      content: [h("p", text), behind > 0 && notice("warn", warning)],
      change: { ...change, isDangerous: force },
    };
  },
});
