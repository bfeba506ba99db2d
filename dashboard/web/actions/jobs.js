// Steering a job. The preview says what the order means for the job as it stands, and follows it while it is open.

import { cluster, isUnfinished } from "../data.js";
import { h } from "../dom.js";
import { count, sum } from "../format.js";
import { prose } from "../parts/prose.js";
import { notice } from "../parts/widgets.js";
import { flagField, inMebibytes } from "./fields.js";
import { describeLimit, RATE_FIELDS, rateLimit } from "./reshard.js";

/** @import { Job } from "../types.js" */
/** @import { Action, Change, Preview } from "./dialog.js" */
/** @import { Field, Values } from "./fields.js" */

/** @type {(job: Job) => boolean} */
const isImport = (job) => job.title.startsWith("import ");
/** @type {(job: Job) => boolean} */
const isExport = (job) => job.title.startsWith("export ");

/** @type {(verb: string, job: Job, fields: Field[] | undefined, preview: (job: Job, values: Values) => Preview) => Action} */
const steer = (verb, { id, title }, fields, preview) => ({
  title: `${verb} job ${id}: ${title}`,
  fields,
  isLive: true,
  preview(values) {
    const job = cluster.value?.jobs.find((one) => one.id === id);
    if (job && isUnfinished(job)) return preview(job, values);
    return { content: h("p", `Job ${id} is ${job?.state ?? "over"} already.`) };
  },
});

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
export const pause = (job) =>
  steer("Pause", job, undefined, (job) => ({
    content: h(
      "p",
      `Copying stops, and the ${copied(job)} copied so far are kept. A cut-over that is under way is completed.`,
    ),
    change: order(job, "Pause job", { action: "pause" }, "is paused"),
  }));

/** @type {(job: Job) => Action} */
export const resume = (job) =>
  steer("Resume", job, undefined, (job) => ({
    content: [
      h("p", `The job carries on ${describeLimit(job.rate_limit)}.`),
      job.state === "stopped" &&
        notice("warn", prose(`it will stop again unless this was put right: ${job.note}`)),
    ],
    change: order(job, "Resume job", { action: "resume" }, "is running"),
  }));

/** @type {(job: Job) => Action} */
export function limit(job) {
  const fields = [
    { ...RATE_FIELDS[0], value: inMebibytes(job.rate_limit.bytes_per_second) },
    { ...RATE_FIELDS[1], value: job.rate_limit.keys_per_second || null },
  ];
  return steer("Limit", job, fields, (job, values) => {
    const [before, after] = [describeLimit(job.rate_limit), describeLimit(rateLimit(values))];
    return {
      content: h("p", `The job will copy ${after}, instead of ${before}. A cut-over is never slowed.`),
      change: order(job, "Set limit", rateLimit(values), `copies ${after}`),
    };
  });
}

/** @type {(job: Job) => string} */
function outcomeOfCancel(job) {
  if (isImport(job)) {
    return `The ${copied(job)} imported so far are deleted from the cluster, unless they differ from the source's.`;
  }
  if (isExport(job)) {
    return "The target keeps what was copied so far, and gets no more changes. The cluster stays as it is.";
  }
  const moved = sum(job.parts.map((part) => part.slots_moved));
  const cutOver = job.parts.some((part) => part.slots_total > 0) ? ` (${count(moved, "slot")})` : "";
  return `The copies are deleted, and their keys stay where they are. What was cut over${cutOver} stays moved.`;
}

/** @type {(job: Job) => Action} */
export const cancel = (job) =>
  steer("Cancel", job, [flagField("force", "--force")], (job, values) => {
    const force = values.isChecked("force");
    const warning = "A group that is passed over keeps stray keys: discard them when it returns.";
    const change = order(job, "Cancel job", { action: "cancel", force }, "is being cancelled");
    return {
      content: [h("p", outcomeOfCancel(job)), force && notice("warn", warning)],
      change: { ...change, isDangerous: true },
    };
  });

/** @type {(job: Job) => Action} */
export const finish = (job) =>
  steer(
    "Finish",
    job,
    [{ name: "force", label: "Do not compare both sides", type: "check" }],
    (job, values) => {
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
  );
