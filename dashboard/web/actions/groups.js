// Creating the cluster, and adding, changing and removing groups.

import { call } from "../api.js";
import { h } from "../dom.js";
import { count, ranges } from "../format.js";
import { slotMap } from "../parts/slot-map.js";
import { address, groupLabel, table } from "../parts/widgets.js";

/** @import { Group } from "../types.js" */
/** @import { Action } from "./dialog.js" */
/** @import { Field } from "./fields.js" */

/** @type {(group: Group) => string} */
export const groupPath = (group) => `groups/${encodeURIComponent(group.name)}`;

/** @type {(groups: Group[]) => Element} */
const newGroups = (groups) =>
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
    {
      name: "adopt",
      label: "Keep the first server's data",
      type: "check",
      hint: "It becomes the primary of the only group. Otherwise every server must be empty.",
    },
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
  preview(values) {
    const read = (/** @type {Field} */ { name, type }) =>
      type === "check" ? values.isChecked(name) : type === "number" ? values.number(name) : values.text(name);
    const all = OPTIONS.map((option) => ({ ...option, from: group[option.name] ?? 0, to: read(option) }));
    const changes = all.filter(({ from, to }) => from !== to);
    if (changes.length === 0) return { content: h("p", "Nothing would change.") };
    /** @type {(option: Field, value: unknown) => string} */
    const shown = ({ example }, value) =>
      typeof value === "boolean" ? (value ? "on" : "off") : String(value || (example ?? value));
    return {
      content: table(changes, (change) => change.name, [
        ["Setting", (change) => change.label],
        ["Now", (change) => shown(change, change.from)],
        ["After", (change) => h("strong", shown(change, change.to))],
        ["Effect", (change) => change.effect, "wrap"],
      ]),
      change: {
        label: "Apply",
        method: "PATCH",
        path: groupPath(group),
        body: Object.fromEntries(changes.map(({ name, to }) => [name, to])),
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
