// The jobs that move data, and how far they have come.

import { actionButton } from "../actions/dialog.js";
import { cancel, finish, limit, pause, resume } from "../actions/jobs.js";
import { describeLimit, exportCluster, importRedis, moveSlots, rebalance } from "../actions/reshard.js";
import { isUnfinished } from "../data.js";
import { h } from "../dom.js";
import { count, duration, NOTHING, sentence, size, sum, time, whole } from "../format.js";
import { prose } from "../parts/prose.js";
import { badge, card, empty, groupLabel, progress, table } from "../parts/widgets.js";
import { backupCard } from "./backups.js";

/** @import { Action } from "../actions/dialog.js" */
/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Tone } from "../parts/widgets.js" */
/** @import { Job, JobPart } from "../types.js" */

/** @type {Record<Job["state"], Tone>} */
const TONES = {
  running: "busy",
  finishing: "busy",
  cancelling: "warn",
  paused: "warn",
  stopped: "bad",
  done: "good",
  cancelled: "plain",
};

/** @type {(cluster: Cluster) => Child} */
export function actions({ status: { groups } }) {
  if (groups.length === 0) return null;
  return [
    actionButton("Import", importRedis),
    actionButton("Export", () => exportCluster(groups)),
    actionButton("Move slots", () => moveSlots(groups)),
    actionButton("Rebalance", rebalance, { classes: "primary" }),
  ];
}

/** @type {(cluster: Cluster) => Child} */
export function content(cluster) {
  const newestFirst = cluster.jobs.toReversed();
  const [unfinished, over] = [
    newestFirst.filter(isUnfinished),
    newestFirst.filter((job) => !isUnfinished(job)),
  ];
  return [
    ...unfinished.map((job) => jobCard(cluster, job)),
    unfinished.length === 0 &&
      h("div.card", empty("No job is at work. Moving slots, importing or exporting starts one.")),
    backupCard(cluster),
    over.length > 0 && card("Earlier jobs", null, history(over)),
  ];
}

/**
 * The totals are the plan's estimates, so the step has the last word.
 * @type {(part: JobPart) => number}
 */
function fraction({ step, keys_copied, keys_total }) {
  if (step === "done" || step === "follow") return 1;
  if (step === "prepare" || step === "stopped") return 0;
  return step === "copy" ? Math.min(keys_copied / Math.max(keys_total, 1), 0.99) : 0.99;
}

/**
 * A job that has stopped or is being cancelled is clearing its copies away, which is no progress.
 * @type {(job: Job, share: number, label: string) => Child}
 */
const progressOf = ({ state }, share, label) =>
  state === "stopped" || state === "cancelling" ? NOTHING : progress(share, label);

/** @type {(job: Job, field: "keys_copied" | "keys_total" | "bytes_copied") => number} */
const total = (job, field) => sum(job.parts.map((part) => part[field]));

/**
 * One line for the overview.
 * @type {(job: Job) => Element}
 */
export function jobSummary(job) {
  const weight = (/** @type {JobPart} */ part) => part.keys_total + 1;
  const share = sum(job.parts.map((part) => fraction(part) * weight(part))) / sum(job.parts.map(weight));
  return h(
    "div.job-line",
    { "data-key": job.id },
    h("a", { href: "#jobs" }, `Job ${job.id}: ${job.title}`),
    badge(TONES[job.state], job.state),
    progressOf(job, share, `Progress of job ${job.id}`),
    h("span.muted", `${count(total(job, "keys_copied"), "key")} copied`),
  );
}

/** @type {(cluster: Cluster, job: Job) => Element} */
function jobCard({ status, traffic }, job) {
  /** @type {(text: string, action: (job: Job) => Action) => Element | false} */
  const button = (text, action) => actionButton(text, () => action(job), { classes: "small" });
  const isHalted = job.state === "paused" || job.state === "stopped";
  const age = duration(traffic.time_unix_ms - job.started_unix_ms);
  const slots = (/** @type {JobPart} */ part) => `${whole(part.slots_moved)} of ${whole(part.slots_total)}`;
  return h(
    "section.card",
    { "data-key": job.id, "aria-label": `Job ${job.id}` },
    h(
      "header",
      h("h2", `Job ${job.id}: ${job.title}`),
      badge(TONES[job.state], job.state),
      h("span.muted", `started ${age} ago · ${describeLimit(job.rate_limit)}`),
      h(
        "div.buttons",
        job.parts.some((part) => part.step === "follow") &&
          job.state !== "finishing" &&
          button("Finish", finish),
        isHalted ? button("Resume", resume) : job.state === "running" && button("Pause", pause),
        button("Limit", limit),
        button("Cancel", cancel),
      ),
    ),
    job.note && h(`p.notice.${job.state === "stopped" ? "bad" : "warn"}`, prose(job.note)),
    table(job.parts, (part) => part.source, [
      ["Source", (part) => groupLabel(status.groups, part.source)],
      ["Step", (part) => part.step.replace("_", " ")],
      ["Progress", (part) => progressOf(job, fraction(part), `Progress of ${part.source}`), "wide"],
      ["Keys", (part) => `${whole(part.keys_copied)} of ~${whole(part.keys_total)}`, "number"],
      ["Copied", (part) => size(part.bytes_copied), "number"],
      ["Behind", (part) => count(part.lag_keys, "key"), "number"],
      ["Slots cut over", (part) => (part.slots_total > 0 ? slots(part) : NOTHING), "number"],
    ]),
  );
}

/** @type {(jobs: Job[]) => Element} */
const history = (jobs) =>
  table(jobs, (job) => job.id, [
    ["Job", (job) => job.id],
    ["Task", (job) => [job.title, job.note && h("small", sentence(job.note))], "wide"],
    ["State", (job) => badge(TONES[job.state], job.state)],
    ["Started", (job) => time(job.started_unix_ms), "number"],
    ["Took", (job) => duration((job.ended_unix_ms ?? 0) - job.started_unix_ms), "number"],
    ["Keys copied", (job) => whole(total(job, "keys_copied")), "number"],
    ["Copied", (job) => size(total(job, "bytes_copied")), "number"],
  ]);
