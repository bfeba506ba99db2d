// Where keys live: the slot map, the colocation rules, and looking up one key.

import { actionButton } from "../actions/dialog.js";
import { Values } from "../actions/fields.js";
import { addRule, moveSlots, removeRule } from "../actions/reshard.js";
import { call, messageOf, QUICK_MS } from "../api.js";
import { h } from "../dom.js";
import { changed } from "../feed.js";
import { scope, sentence } from "../format.js";
import { slotLegend, slotMap } from "../parts/slot-map.js";
import { address, card, empty, groupLabel, keyName, notice, table } from "../parts/widgets.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Group, KeyLocation, Rule } from "../types.js" */

const SLOT_MAP_ROWS = 8;

/** @type {(KeyLocation & {key: string}) | string | undefined} The latest look-up, or why it failed. */
let located;

// An answer is not kept up to date, so it is not kept for a later visit either.
addEventListener("hashchange", () => {
  located = undefined;
});

/** @type {(cluster: Cluster) => Child} */
export const actions = ({ status: { groups } }) => [
  groups.length > 0 && actionButton("Move slots", () => moveSlots(groups)),
  actionButton("Add rule", addRule, { classes: "primary" }),
];

/** @type {(cluster: Cluster) => Child} */
export const content = ({ status: { groups, colocation } }) => [
  card("Slots", slotLegend(groups), slotMap(groups, SLOT_MAP_ROWS)),
  card("Colocation rules", "In the order in which they are tried", ruleTable(groups, colocation)),
  card("Locate a key", null, locateForm(), showLocation(groups)),
];

/** @type {(groups: Group[], rules: Rule[]) => Element} */
function ruleTable(groups, rules) {
  if (rules.length === 0) {
    return empty("A rule keeps a key prefix or a database in one slot, so that scripts can span its keys.");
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

/** @type {(event: SubmitEvent & {currentTarget: HTMLFormElement}) => Promise<void>} */
async function locate(event) {
  event.preventDefault();
  const values = new Values(event.currentTarget);
  const body = { key: values.exact("key"), database: values.number("database") };
  const answer = call("POST", "locate", { body, timeoutMs: QUICK_MS });
  located = await answer.then((location) => ({ ...location, key: body.key }), messageOf);
  changed();
}

const locateForm = () =>
  h(
    "form.inline",
    { onsubmit: locate },
    h("label.field.grow", "Key", h("input", { name: "key", spellcheck: "false", autocomplete: "off" })),
    h("label.field", "Database", h("input", { name: "database", type: "number", min: 0, max: 15, value: 0 })),
    h("button", "Locate"),
  );

/** @type {(groups: Group[]) => Child} */
function showLocation(groups) {
  if (typeof located !== "object") return located && notice("bad", sentence(located));
  return table([located], () => "answer", [
    ["Key", ({ key }) => keyName(key), "wide"],
    ["Placed by", ({ rule }) => (rule ? `the rule for ${scope(rule)}` : "its hash")],
    ["Group", ({ group }) => groupLabel(groups, group)],
    ["Primary", ({ primary }) => address(primary)],
    ["Slot", ({ slot }) => slot, "number"],
  ]);
}
