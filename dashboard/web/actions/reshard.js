// The actions that start a job.

import { call } from "../api.js";
import { h } from "../dom.js";
import { count, NOTHING, ranges, scope, size, slotCount, sum, whole } from "../format.js";
import { afterTransfers, slotLegend, slotMap } from "../parts/slot-map.js";
import { groupLabel, notice, table } from "../parts/widgets.js";

/** @import { Child } from "../dom.js" */
/** @import { Group, Job, Plan, Rule, Status } from "../types.js" */
/** @import { Action, Preview } from "./dialog.js" */
/** @import { Field, Values } from "./fields.js" */

export const MEBIBYTE = 1024 * 1024;

/** @type {[Field, Field]} */
export const RATE_FIELDS = [
  {
    name: "mebibytes",
    label: "Most MiB a second",
    type: "number",
    fractional: true,
    example: "no limit",
    isHalf: true,
  },
  { name: "keys", label: "Most keys a second", type: "number", example: "no limit", isHalf: true },
];

/** @type {(values: Values) => Job["rate_limit"]} */
export const rateLimit = (values) => ({
  keys_per_second: values.number("keys"),
  bytes_per_second: Math.ceil(values.number("mebibytes") * MEBIBYTE),
});

/** @type {(limit: Job["rate_limit"]) => string} */
export function describeLimit({ keys_per_second: keys, bytes_per_second: bytes }) {
  const limits = [bytes > 0 && size(bytes), keys > 0 && count(keys, "key")].filter(Boolean);
  return limits.length > 0 ? `at most ${limits.join(" and ")} a second` : "at full speed";
}

/** @type {(groups: Group[], plan: Plan) => Element[]} */
function showPlan(groups, { transfers, estimated }) {
  if (transfers.length === 0) {
    return [h("p", estimated ? "A sample shows no key that has to move." : "Nothing has to move.")];
  }
  const about = estimated ? "~" : "";
  const moves = table(transfers, ({ from, to }) => `${from} ${to}`, [
    ["From", ({ from }) => groupLabel(groups, from)],
    ["To", ({ to }) => groupLabel(groups, to)],
    ["Slots", ({ slots }) => (slots.length > 0 ? whole(slotCount(slots)) : NOTHING), "number"],
    ["Keys", ({ keys }) => about + whole(keys), "number"],
    ["Memory", ({ bytes }) => about + size(bytes), "number"],
    ["Ranges", ({ slots }) => ranges(slots), "wrap"],
  ]);
  if (transfers.every(({ slots }) => slots.length === 0)) return [moves];
  const after = afterTransfers(groups, transfers);
  const maps = [h("small", "Now"), slotMap(groups, 1), h("small", "After"), slotMap(after, 1)];
  return [h("div.comparison", maps, h("span"), slotLegend(after)), moves];
}

/**
 * @typedef {object} Launch
 * @property {string} label
 * @property {Record<string, unknown>} task
 * @property {Values} values
 * @property {(plan: Plan) => Child} [remark]
 * @property {boolean} [isDangerous]
 * @property {boolean} [isOnlyMoves] Whether a plan that moves nothing leaves nothing to do.
 */

/** @type {(launch: Launch) => Promise<Preview>} */
export async function previewJob({ label, task, values, remark, isDangerous, isOnlyMoves }) {
  const request = { task, rate_limit: rateLimit(values) };
  /** @type {{plan: Plan, losses: {server: string, whose: string, keys: number}[]}} */
  const { plan, losses } = await call("POST", "jobs", { body: { ...request, dry_run: true } });
  /** @type {Status} */
  const { groups } = await call("GET", "status");
  const warnings = losses.map(({ server, whose, keys }) =>
    notice("bad", `${server} loses ${keys > 0 ? `${count(keys, "key")} of ` : ""}${whose}.`),
  );
  const content = [...showPlan(groups, plan), ...warnings];
  if (isOnlyMoves && plan.transfers.length === 0) return { content };
  const total = size(sum(plan.transfers.map((transfer) => transfer.bytes)));
  const pace =
    `The job goes through about ${total}, ${describeLimit(request.rate_limit)}. ` +
    "Clients carry on meanwhile, and it can be paused or cancelled.";
  // The dashboard carries out these very moves or refuses, so a plan cannot change behind its preview.
  const agreed_moves = plan.transfers.map(({ from, to, slots }) => ({ from, to, slots }));
  return {
    content: [...content, ...[remark?.(plan)].flat(), plan.transfers.length > 0 && h("p.muted", pace)],
    change: {
      label,
      method: "POST",
      path: "jobs",
      body: { ...request, agreed_moves, agreed_losses: losses },
      isDangerous,
      done(/** @type {{job: Job | null}} */ { job }) {
        if (job) location.hash = "jobs";
        return job ? `Job ${job.id} (${job.title}) has started.` : "Done. No key had to move.";
      },
    },
  };
}

/** @type {() => Action} */
export const rebalance = () => ({
  title: "Rebalance",
  fields: [
    {
      name: "by",
      label: "Give each group its weighted share of",
      options: [
        ["slots", "the slots, with the fewest moves"],
        ["memory", "the memory, after measuring every key"],
      ],
    },
    ...RATE_FIELDS,
    {
      name: "threshold",
      label: "Threshold (%)",
      type: "number",
      value: 2,
      max: 100,
      fractional: true,
      required: true,
      hint: "Nothing moves while every group is this close to its share.",
    },
  ],
  preview(values) {
    const task = { rebalance: { by: values.text("by"), threshold_percent: values.number("threshold") } };
    return previewJob({ label: "Start rebalancing", task, values, isOnlyMoves: true });
  },
});

/** @type {(groups: Group[]) => Action} */
export const moveSlots = (groups) => ({
  title: "Move slots",
  fields: [
    { name: "to", label: "To group", options: groups.map(({ name }) => [name, name]), required: true },
    { name: "slots", label: "These slots", example: "0-999, 5000" },
    { name: "count", label: "Or so many", type: "number", max: 16_384, isHalf: true },
    { name: "from", label: "Taken from the groups", example: "all others", isHalf: true },
    ...RATE_FIELDS,
  ],
  preview(values) {
    const [to, amount, from] = [values.text("to"), values.number("count"), values.words("from")];
    const hasSlots = values.text("slots") !== "";
    if (hasSlots === amount > 0) throw new Error("give either the slots or how many to move");
    if (hasSlots && from.length > 0) throw new Error("named slots are taken from whichever groups own them");
    const task = hasSlots
      ? { move_slots: { slots: values.slots("slots"), to } }
      : { move_count: { count: amount, from, to } };
    return previewJob({ label: "Start moving", task, values, isOnlyMoves: true });
  },
});

/** @type {(group: Group) => Action} */
export const drain = ({ name }) => ({
  title: `Drain ${name}`,
  fields: RATE_FIELDS,
  preview(values) {
    const remark = () => h("p", `The weight of ${name} becomes 0, and stays 0 if the job is cancelled.`);
    return previewJob({ label: "Start draining", task: { drain: { group: name } }, values, remark });
  },
});

/** @type {() => Action} */
export const addRule = () => ({
  title: "Add a colocation rule",
  fields: [
    { name: "prefix", label: "Keys with this prefix", example: "bull:" },
    { name: "database", label: "Or all of this database", type: "number", max: 15 },
    ...RATE_FIELDS,
  ],
  preview(values) {
    const prefix = values.exact("prefix");
    if ((prefix === "") === (values.text("database") === ""))
      throw new Error("give either a prefix or a database");
    const covered = prefix ? { prefix } : { database: values.number("database") };
    const remark = (/** @type {Plan} */ plan) =>
      h("p", `Every key of ${scope(covered)} will be in slot ${plan.rule?.slot}, and so on one group.`);
    return previewJob({ label: "Add rule", task: { add_rule: { scope: covered } }, values, remark });
  },
});

/** @type {(rule: Rule) => Action} */
export const removeRule = (rule) => ({
  title: `Remove the rule for ${scope(rule)}`,
  fields: RATE_FIELDS,
  preview(values) {
    const covered = "prefix" in rule ? { prefix: rule.prefix } : { database: rule.database };
    const remark = () =>
      notice("warn", "Scripts and WATCH transactions over these keys will be refused if they span slots.");
    const task = { remove_rule: { scope: covered } };
    return previewJob({ label: "Remove rule", task, values, remark, isDangerous: true });
  },
});

/** @type {() => Action} */
export const importRedis = () => ({
  title: "Import a running Redis",
  fields: [
    {
      name: "url",
      label: "URL",
      required: true,
      example: "redis://old.example:6379",
      hint: "A Redis, or any server of a Redis Cluster: redis[s]://[[user]:password@]host[:port][/database]",
    },
    { name: "replace", label: "Overwrite keys that the cluster has already", type: "check" },
    { name: "once", label: "Copy once, instead of following the source's changes", type: "check" },
    ...RATE_FIELDS,
  ],
  preview(values) {
    const [url, replace, once] = [values.text("url"), values.isChecked("replace"), values.isChecked("once")];
    const remark = () => [
      !once && h("p", "Once the job has caught up, stop the source's writers and finish the job."),
      replace && notice("warn", "Values that are overwritten do not come back if the job is cancelled."),
    ];
    const task = { import: { url, replace, once } };
    return previewJob({ label: "Start importing", task, values, remark, isDangerous: replace });
  },
});
