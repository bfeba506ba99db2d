// Checking the cluster, and putting right what stands in its way.

import { call } from "../api.js";
import { cluster } from "../data.js";
import { h } from "../dom.js";
import { count, size } from "../format.js";
import { prose } from "../parts/prose.js";
import { badge, notice, table } from "../parts/widgets.js";
import { previewJob } from "./reshard.js";

/** @import { CheckReport } from "../types.js" */
/** @import { Action } from "./dialog.js" */
/** @import { Values } from "./fields.js" */

/** @type {(report: CheckReport) => Element[]} */
function showFaults({ epoch, faults }) {
  if (faults.length === 0) return [notice("good", `No fault in epoch ${epoch}.`)];
  const list = table(faults, (fault) => fault.message, [
    ["Kind", (fault) => badge("warn", fault.kind.replace("_", " "))],
    ["Fault", (fault) => prose(fault.message), "wrap"],
  ]);
  return [h("p", `${count(faults.length, "fault")} in epoch ${epoch}:`), list];
}

/** @type {(values: Values) => ReturnType<typeof previewJob>} */
function previewStrays(values) {
  const discard = values.text("strays") === "discard";
  const remark = () =>
    discard
      ? notice("bad", "These keys will be deleted instead of being copied.")
      : h("p", "These keys go to their owners. Where the name is taken, both stay.");
  const label = discard ? "Delete stray keys" : "Move stray keys";
  return previewJob({ label, task: { strays: { discard } }, values, remark, isDangerous: discard });
}

/** @type {() => Action} */
export const checkAndFix = () => ({
  title: "Check and fix",
  fields: [
    {
      name: "strays",
      label: "If keys are on the wrong group, offer to",
      options: [
        ["move", "take them to their owners"],
        ["discard", "delete them"],
      ],
      hint: "The preview is the check. It reads every key's name and changes nothing.",
    },
  ],
  async preview(values) {
    /** @type {CheckReport} */
    const report = await call("GET", "check");
    const hasStrays = (/** @type {CheckReport} */ { faults }) =>
      faults.some(({ kind }) => kind === "stray_keys");
    const text =
      "Fixing gives every server its role, users, settings and scripts anew, and takes note of what is past. It loses no data.";
    return {
      content: [
        ...showFaults(report),
        h("p", text, hasStrays(report) && " Stray keys get a preview of their own."),
      ],
      change: {
        label: "Fix",
        method: "POST",
        path: "fix",
        async done(/** @type {CheckReport} */ left) {
          if (left.faults.length === 0) return `No fault is left in epoch ${left.epoch}.`;
          const next = hasStrays(left) ? await previewStrays(values) : { content: [] };
          return { ...next, content: [...showFaults(left), ...[next.content].flat()] };
        },
      },
    };
  },
});

/** @type {() => Action} */
export const setMaxmemory = () => ({
  title: "Set maxmemory",
  fields: [
    { name: "size", label: "MiB for each server", type: "number", required: true, hint: "0 is no limit." },
  ],
  preview(values) {
    const bytes = values.mebibytes("size");
    const limit = bytes > 0 ? size(bytes) : "no limit";
    const fullest = Math.max(
      ...(cluster.value?.status.servers ?? []).map((one) => one.used_memory_bytes ?? 0),
    );
    const isTooLow = bytes > 0 && bytes < fullest;
    return {
      content: [
        h("p", `Every server gets ${limit}, now and later. Its machine must have that much to spare.`),
        isTooLow && notice("bad", `A server uses ${size(fullest)}, and will evict keys or refuse writes.`),
      ],
      change: {
        label: "Set",
        method: "PUT",
        path: "settings",
        body: { values: [["maxmemory", String(bytes)]] },
        isDangerous: isTooLow,
        done: () => `Every server's maxmemory is ${limit}.`,
      },
    };
  },
});

/** @type {() => Action} */
export const endPause = () => ({
  title: "End the pause",
  preview: () => ({
    content: h("p", "Requests go on at once. Whoever paused them may rely on the data standing still."),
    change: { label: "End pause", method: "DELETE", path: "pause", done: () => "The pause has ended." },
  }),
});
