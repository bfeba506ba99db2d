// The actions that start a job.

import { call } from "../api.js";
import { h } from "../dom.js";
import { brief, count, NOTHING, ranges, scope, size, slotCount, sum, whole } from "../format.js";
import { prose } from "../parts/prose.js";
import { afterTransfers, slotLegend, slotMap } from "../parts/slot-map.js";
import { groupLabel, notice, table } from "../parts/widgets.js";
import { showLosses } from "./dialog.js";
import { flagField, optionsOf } from "./fields.js";

/** @import { Child } from "../dom.js" */
/** @import { Group, Job, LoadPlan, Loss, Plan, Rule, SlotRange, Status } from "../types.js" */
/** @import { Action, Change, Preview } from "./dialog.js" */
/** @import { Field, Values } from "./fields.js" */

const EVICTION = flagField("evict", "--accept-eviction", "For a cache. Any key may be lost, old or new.");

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
  bytes_per_second: values.mebibytes("mebibytes"),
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
 * @property {LoadPlan["moves"]} [moves] To be made in place of the task's own.
 * @property {number} [slot] Of a new rule.
 */

/** @type {Pick<Change, "done" | "nextView">} */
const STARTED = {
  done: ({ job }) => (job ? `Job ${job.id} (${job.title}) has started.` : "Done. No key had to move."),
  nextView: ({ job }) => job && "jobs",
};

/** @type {(launch: Launch) => Promise<Preview>} */
export async function previewJob({ label, task, values, remark, isDangerous, isOnlyMoves, moves, slot }) {
  const [request, evicts] = [{ task, rate_limit: rateLimit(values) }, values.isChecked(EVICTION.name)];
  const path = `jobs?accept_eviction=${evicts}${slot === undefined ? "" : `&slot=${slot}`}`;
  /** @type {{plan: Plan, losses: Loss[]}} */
  const { plan, losses } = await call("POST", path, {
    body: { ...request, agreed_moves: moves, dry_run: true },
  });
  /** @type {Status} */
  const { groups } = await call("GET", "status");
  const warning = evicts && notice("warn", "A group that fills up evicts keys, and they are lost.");
  const content = [...showPlan(groups, plan), ...showLosses(losses), warning];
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
      path,
      body: { ...request, agreed_moves, agreed_losses: losses },
      isDangerous: isDangerous || evicts,
      ...STARTED,
    },
  };
}

/** @type {(values: Values) => Promise<Preview>} */
async function previewByLoad(values) {
  const threshold = values.text("threshold") && `?threshold_percent=${values.number("threshold")}`;
  /** @type {LoadPlan} */
  const { groups, moves, note } = await call("GET", `load${threshold}`);
  const loads = table(groups, ({ group }) => group, [
    ["Group", ({ group }) => group, "wide"],
    ["Requests/s now", ({ before }) => brief(before / 60), "number"],
    ["After", ({ after }) => brief(after / 60), "number"],
  ]);
  const content = [loads, note && notice("warn", prose(note))];
  if (moves.length === 0) return { content: [...content, h("p", "Nothing has to move.")] };
  const task = { rebalance: {} };
  return previewJob({ label: "Start rebalancing", task, values, moves, remark: () => content });
}

/** @type {(by?: string) => Action} */
export const rebalance = (by) => ({
  title: "Rebalance",
  fields: [
    {
      name: "by",
      label: "Give each group its weighted share of",
      value: by,
      options: [
        ["slots", "the slots, with the fewest moves"],
        ["memory", "the memory, after measuring every key"],
        ["load", "the requests of the last minute"],
      ],
    },
    ...RATE_FIELDS,
    {
      name: "threshold",
      label: "Threshold (%)",
      type: "number",
      example: "2, or by requests 10",
      max: 100,
      fractional: true,
      hint: "Nothing moves while every group is this close to its share.",
    },
    EVICTION,
  ],
  preview(values) {
    if (values.text("by") === "load") return previewByLoad(values);
    const threshold_percent = values.text("threshold") ? values.number("threshold") : null;
    const task = { rebalance: { by: values.text("by"), threshold_percent } };
    return previewJob({ label: "Start rebalancing", task, values, isOnlyMoves: true });
  },
});

/** @type {(groups: Group[], donor?: string) => Action} */
export const moveSlots = (groups, donor) => ({
  title: "Move slots",
  fields: [
    {
      name: "to",
      label: "To group",
      options: optionsOf(groups.map(({ name }) => name).filter((name) => name !== donor)),
      required: true,
    },
    { name: "slots", label: "These slots", example: "0-999, 5000" },
    { name: "count", label: "Or so many", type: "number", max: 16_384, isHalf: true },
    { name: "from", label: "Taken from the groups", example: "all others", value: donor, isHalf: true },
    ...RATE_FIELDS,
    EVICTION,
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
  fields: [...RATE_FIELDS, EVICTION],
  preview(values) {
    const remark = () => h("p", `The weight of ${name} becomes 0, and stays 0 if the job is cancelled.`);
    return previewJob({ label: "Start draining", task: { drain: { group: name } }, values, remark });
  },
});

/** @type {(suggested?: string, slot?: number) => Action} */
export const addRule = (suggested, slot) => ({
  title: "Add a colocation rule",
  fields: [
    { name: "prefix", label: "Keys with this prefix", example: "bull:", value: suggested },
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
    return previewJob({ label: "Add rule", task: { add_rule: { scope: covered } }, values, remark, slot });
  },
});

/** @type {(rule: Rule) => Action} */
export const removeRule = (rule) => ({
  title: `Remove the rule for ${scope(rule)}`,
  fields: RATE_FIELDS,
  preview(values) {
    const covered = "prefix" in rule ? { prefix: rule.prefix } : { database: rule.database };
    const remark = () =>
      notice("warn", "Transactions and scripts over these keys will cross groups, and be slower.");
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
    flagField("replace", "--replace"),
    flagField("once", "--once"),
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

/** @type {(groups: Group[]) => Action} */
export const exportCluster = (groups) => ({
  title: "Export to one Redis",
  fields: [
    {
      name: "url",
      label: "URL",
      required: true,
      example: "redis://single.example:6379",
      hint: "An empty Redis: redis[s]://[[user]:password@]host[:port]",
    },
    ...RATE_FIELDS,
  ],
  async preview(values) {
    const body = { url: values.text("url"), rate_limit: rateLimit(values) };
    const { plan } = await call("POST", "exports", { body: { ...body, dry_run: true } });
    const text =
      "Every key is copied there, and then every change, until you finish the job. The cluster stays as it is.";
    return {
      content: [...showPlan(groups, plan), h("p", text)],
      change: { label: "Start exporting", method: "POST", path: "exports", body, ...STARTED },
    };
  },
});

/** @type {(slots: SlotRange[], pinned: boolean) => Action} */
export const pin = (slots, pinned) => ({
  title: `${pinned ? "Pin" : "Unpin"} ${ranges(slots)}`,
  async preview() {
    const body = { slots, pinned };
    await call("PUT", "pins", { body: { ...body, dry_run: true } });
    const text = pinned
      ? "No job will move this from its group. Give that group the weight 0 and rebalance, and it has nothing else."
      : "Jobs may move this again. Nothing moves now.";
    const done = () => `${ranges(slots)} is ${pinned ? "pinned" : "no longer pinned"}.`;
    return {
      content: h("p", text),
      change: { label: pinned ? "Pin" : "Unpin", method: "PUT", path: "pins", body, done },
    };
  },
});
