// The latest backup, and any backup or restore that is under way.

import { h } from "../dom.js";
import { duration, size, time } from "../format.js";
import { command } from "../parts/prose.js";
import { badge, card, notice, progress } from "../parts/widgets.js";

/** @import { Cluster } from "../data.js" */

/** @type {(cluster: Cluster) => string | null} */
export function backupAge({ overview: { backups }, traffic }) {
  return backups.last_unix_ms === null ? null : duration(traffic.time_unix_ms - backups.last_unix_ms);
}

/** @type {(cluster: Cluster) => Element} */
export function backupCard(cluster) {
  const { last_unix_ms, fetched_bytes, restore, has_unfinished_restore } = cluster.overview.backups;
  const broken = "A restore was interrupted, and some of its keys are missing. Run the same command again.";
  return card(
    "Backups",
    last_unix_ms === null
      ? "None has been made"
      : `The latest is of ${time(last_unix_ms)}, ${backupAge(cluster)} ago`,
    fetched_bytes !== null && h("div.job-line", badge("busy", "backing up"), `${size(fetched_bytes)} so far`),
    restore &&
      h(
        "div.job-line",
        badge("busy", restore.is_writing ? "restoring" : "checking a restore"),
        progress(restore.bytes / restore.total_bytes, "Progress of the restore"),
        `${size(restore.bytes)} of ${size(restore.total_bytes)}`,
      ),
    has_unfinished_restore && !restore && notice("warn", broken),
    h(
      "p.muted",
      "The files are kept where the command runs: ",
      command("slotway backup DIR"),
      " ",
      command("slotway restore DIR"),
    ),
  );
}
