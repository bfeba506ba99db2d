// Creating the cluster, and adding, changing and removing groups.

import { call } from "../api.js";
import { h } from "../dom.js";
import { count, ranges } from "../format.js";
import { slotMap } from "../parts/slot-map.js";
import { address, groupLabel, notice, table } from "../parts/widgets.js";
import { flagField } from "./fields.js";

/** @import { Group, Status } from "../types.js" */
/** @import { Action } from "./dialog.js" */
/** @import { Field } from "./fields.js" */

/** @type {(group: Group) => string} */
export const groupPath = (group) => `groups/${encodeURIComponent(group.name)}`;

/**
 * The group as it is now, with its replicas that are in sync.
 * @type {(name: string) => Promise<{group: Group, inSync: string[]}>}
 */
export async function lookUp(name) {
  /** @type {Status} */
  const { groups, servers } = await call("GET", "status");
  const group = groups.find((one) => one.name === name);
  if (!group) throw new Error(`the group ${name} has been removed`);
  const inSync = servers.filter(
    (server) => server.group === name && !server.primary && server.state === "up",
  );
  return { group, inSync: inSync.map((server) => server.address) };
}

/**
 * Says so if `group` would refuse writes with so many replicas in sync.
 * @type {(group: Group, inSync: number) => Element | false}
 */
export function writesWarning({ name, durability, min_replicas_to_write }, inSync) {
  const needed = Math.max(min_replicas_to_write, durability === "replicated" ? 1 : 0);
  const text = `Every write to ${name} will fail: it needs ${count(needed, "replica")} in sync, and will have ${inSync}.`;
  return inSync < needed && notice("bad", text);
}

/** @type {(groups: Group[]) => Element} */
export const newGroups = (groups) =>
  table(groups, (group) => group.name, [
    ["Group", (group) => groupLabel(groups, group.name)],
    ["Primary", (group) => address(group.primary)],
    ["Replicas", (group) => address(group.replicas.join(" ") || null), "wrap"],
    ["Slots", (group) => ranges(group.slots)],
  ]);

/** @type {() => Action} */
export const createCluster = () => ({
  title: "Create the cluster",
  fields: [
    {
      name: "servers",
      label: "Servers",
      type: "lines",
      required: true,
      example: "10.0.0.1:6379\n10.0.0.2:6379",
      hint: "The primaries first, then the replicas, which are dealt out in turn.",
    },
    { name: "replicas", label: "Replicas in each group", type: "number", value: 0, required: true },
    flagField(
      "adopt",
      "--adopt",
      "It becomes the primary of the only group. Otherwise every server must be empty.",
    ),
  ],
  async preview(values) {
    const [servers, replicas] = [values.words("servers"), values.number("replicas")];
    const body = { servers, replicas, adopt: values.isChecked("adopt") };
    /** @type {{groups: Group[]}} */
    const { groups } = await call("POST", "cluster", { body: { ...body, dry_run: true } });
    const text = `Every server is fit to join. The cluster will have ${count(groups.length, "group")}.`;
    return {
      content: [h("p", text), slotMap(groups, 1), newGroups(groups)],
      change: {
        label: "Create",
        method: "POST",
        path: "cluster",
        body,
        done: () => "The cluster was created.",
      },
    };
  },
});

/** @type {(groups: Group[]) => string} */
function freeName(groups) {
  let number = groups.length + 1;
  while (groups.some((group) => group.name === `g${number}`)) number += 1;
  return `g${number}`;
}

/** @type {(groups: Group[]) => Action} */
export const addGroup = (groups) => ({
  title: "Add a group",
  fields: [
    { name: "name", label: "Name", value: freeName(groups), required: true },
    { name: "primary", label: "Primary", required: true, example: "10.0.0.4:6379", hint: "An empty server." },
    { name: "replicas", label: "Replicas", hint: "Empty servers, with spaces or commas between them." },
  ],
  async preview(values) {
    const name = values.text("name");
    const body = { name, primary: values.text("primary"), replicas: values.words("replicas") };
    const plan = await call("POST", "groups", { body: { ...body, dry_run: true } });
    const text =
      "Every server is fit to join. The group gets the cluster's settings, scripts and functions, " +
      "and owns no slots until you rebalance or move some to it.";
    return {
      content: [h("p", text), newGroups(plan.groups)],
      change: {
        label: "Add group",
        method: "POST",
        path: "groups",
        body,
        done: () => `Group ${name} was added.`,
      },
    };
  },
});

/** @type {(Field & {name: keyof Group, effect: string})[]} */
const OPTIONS = [
  {
    name: "durability",
    label: "Durability",
    options: [
      ["async", "async: a crash can lose the last writes"],
      ["replicated", "replicated: replies wait for a replica"],
    ],
    effect: "It decides whether the reply to a write waits until a replica has the write.",
  },
  {
    name: "weight",
    label: "Weight",
    type: "number",
    fractional: true,
    required: true,
    effect: "No slot moves until the next rebalance.",
  },
  {
    name: "min_replicas_to_write",
    label: "Replicas needed to write",
    type: "number",
    max: 255,
    required: true,
    effect: "Writes are refused while fewer replicas are in touch.",
  },
  {
    name: "down_after_ms",
    label: "Down after (ms)",
    type: "number",
    example: "as the dashboard",
    effect: "A primary that is silent for this long is suspected.",
  },
  {
    name: "quorum",
    label: "Quorum",
    type: "number",
    max: 65_535,
    example: "as the dashboard",
    effect: "So many observers must agree before the primary is replaced.",
  },
  {
    name: "parallel_syncs",
    label: "Parallel syncs",
    type: "number",
    max: 255,
    required: true,
    effect: "So many replicas may sync with a new primary at one time.",
  },
  {
    name: "max_replica_lag_ms",
    label: "Most lag for reads (ms)",
    type: "number",
    required: true,
    effect: "A replica that is further behind serves no reads.",
  },
  {
    name: "replica_reads",
    label: "Read from replicas",
    type: "check",
    effect: "A read from a replica may miss a recent write.",
  },
];

/** @type {(group: Group) => Action} */
export const setOptions = (group) => ({
  title: `Settings of ${group.name}`,
  fields: OPTIONS.map((option) => ({
    ...option,
    isHalf: option.type === "number",
    value: /** @type {Field["value"]} */ (group[option.name]),
  })),
  async preview(values) {
    const read = (/** @type {Field} */ { name, type }) =>
      type === "check" ? values.isChecked(name) : type === "number" ? values.number(name) : values.text(name);
    const { group: now, inSync } = await lookUp(group.name);
    // A field that was left alone does not undo what somebody else has changed meanwhile.
    const edited = OPTIONS.filter((option) => read(option) !== (group[option.name] ?? 0));
    const all = edited.map((option) => ({ ...option, from: now[option.name] ?? 0, to: read(option) }));
    const changes = all.filter(({ from, to }) => from !== to);
    if (changes.length === 0) return { content: h("p", "Nothing would change.") };
    const body = Object.fromEntries(changes.map(({ name, to }) => [name, to]));
    /** @type {Group} */
    const after = await call("PATCH", `${groupPath(group)}?dry_run=true`, { body });
    const refusal = writesWarning(after, inSync.length);
    const isLessSafe = now.durability === "replicated" && after.durability === "async";
    /** @type {(option: Field, value: unknown) => string} */
    const shown = ({ example }, value) =>
      typeof value === "boolean" ? (value ? "on" : "off") : String(value || (example ?? value));
    return {
      content: [
        table(changes, (change) => change.name, [
          ["Setting", (change) => change.label],
          ["Now", (change) => shown(change, change.from)],
          ["After", (change) => h("strong", shown(change, change.to))],
          ["Effect", (change) => change.effect, "wrap"],
        ]),
        refusal,
        isLessSafe &&
          notice("warn", `A crash of the primary of ${group.name} can then lose acknowledged writes.`),
      ],
      change: {
        label: "Apply",
        method: "PATCH",
        path: groupPath(group),
        body,
        isDangerous: refusal !== false,
        done: () => `The settings of ${group.name} were changed.`,
      },
    };
  },
});

/** @type {(group: Group) => Action} */
export const removeGroup = (group) => ({
  title: `Remove ${group.name}`,
  async preview() {
    await call("DELETE", `${groupPath(group)}?dry_run=true`);
    const text = `${group.name} owns no slots. Its servers keep running, but proxies can no longer use them.`;
    return {
      content: [h("p", text), newGroups([group])],
      change: {
        label: "Remove group",
        method: "DELETE",
        path: groupPath(group),
        isDangerous: true,
        done: () => `Group ${group.name} was removed.`,
      },
    };
  },
});
