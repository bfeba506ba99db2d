// Where keys live: the slot map and its load, the colocation rules, and looking up one key.

import { actionButton } from "../actions/dialog.js";
import { Values } from "../actions/fields.js";
import { addRule, moveSlots, removeRule } from "../actions/reshard.js";
import { choose, chosen } from "../choices.js";
import { located } from "../data.js";
import { h } from "../dom.js";
import { scope, sentence } from "../format.js";
import { slotLegend, slotMap } from "../parts/slot-map.js";
import { address, card, empty, groupLabel, keyName, notice, table } from "../parts/widgets.js";
import { crossGroupCard, loadCard, pinCard } from "./load.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Group, Rule } from "../types.js" */

const SLOT_MAP_ROWS = 8;

/** @type {(keyToLocate?: typeof chosen.keyToLocate) => void} */
function ask(keyToLocate) {
  located.clear();
  choose({ keyToLocate });
}

// The form is empty at the next visit.
addEventListener("hashchange", () => document.querySelector("dialog") || ask());

/** @type {(cluster: Cluster) => Child} */
export const actions = ({ status: { groups } }) => [
  groups.length > 0 && actionButton("Move slots", () => moveSlots(groups)),
  actionButton("Add rule", addRule, { classes: "primary" }),
];

/** @type {(cluster: Cluster) => Child} */
export function content(cluster) {
  const { groups, colocation } = cluster.status;
  return [
    card("Slots", slotLegend(groups), slotMap(groups, SLOT_MAP_ROWS)),
    card("Locate a key", null, locateForm(), showLocation(groups)),
    card("Colocation rules", "In the order in which they are tried", ruleTable(groups, colocation)),
    crossGroupCard(cluster),
    pinCard(cluster),
    loadCard(cluster),
  ];
}

/** @type {(groups: Group[], rules: Rule[]) => Element} */
function ruleTable(groups, rules) {
  if (rules.length === 0) {
    return empty(
      "A rule keeps a key prefix or a database in one slot, where transactions and scripts are fastest.",
    );
  }
  const removal = (/** @type {Rule} */ rule) =>
    actionButton("Remove", () => removeRule(rule), {
      classes: "small.quiet",
      label: `Remove ${scope(rule)}`,
    });
  return table(rules, scope, [
    ["Keys", (rule) => ("prefix" in rule ? ["prefix ", keyName(rule.prefix)] : scope(rule)), "wide"],
    ["Group", (rule) => groupLabel(groups, rule.group)],
    ["Slot", (rule) => rule.slot, "number"],
    ["", removal, "number"],
  ]);
}

/** @type {(event: SubmitEvent & {currentTarget: HTMLFormElement}) => void} */
function locate(event) {
  event.preventDefault();
  const values = new Values(event.currentTarget);
  ask({ key: values.exact("key"), database: values.number("database") });
}

const locateForm = () =>
  h(
    "form.inline",
    { onsubmit: locate, oninput: () => ask() },
    h("label.field.grow", "Key", h("input", { name: "key", spellcheck: "false", autocomplete: "off" })),
    h("label.field", "Database", h("input", { name: "database", type: "number", min: 0, max: 15, value: 0 })),
    h("button", "Locate"),
  );

/** @type {(groups: Group[]) => Child} */
function showLocation(groups) {
  const answer = located.value;
  if (typeof answer !== "object") return answer && notice("bad", sentence(answer));
  return table([answer], () => "answer", [
    ["Key", () => keyName(chosen.keyToLocate?.key ?? ""), "wide"],
    ["Placed by", ({ rule }) => (rule ? `the rule for ${scope(rule)}` : "its hash")],
    ["Group", ({ group }) => groupLabel(groups, group)],
    ["Primary", ({ primary }) => address(primary)],
    ["Slot", ({ slot }) => slot, "number"],
  ]);
}
