// Where the requests go: to which slots, and across which groups.

import { actionButton } from "../actions/dialog.js";
import { addRule, pin, rebalance } from "../actions/reshard.js";
import { slotLoad } from "../data.js";
import { h } from "../dom.js";
import { brief, percent, ranges, SLOT_COUNT, sum, whole } from "../format.js";
import { command, prose } from "../parts/prose.js";
import { card, colourOf, empty, gauge, groupLabel, keyName, notice, table } from "../parts/widgets.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Group, SlotRange } from "../types.js" */

/** @type {(slots: SlotRange[], slot: number) => boolean} */
const has = (slots, slot) => slots.some(([first, last]) => first <= slot && slot <= last);

/** @type {(groups: Group[], slot: number) => Group | undefined} */
const ownerOf = (groups, slot) => groups.find((group) => has(group.slots, slot));

/**
 * A bar for each run of slots, in the colour of the group that has its first.
 * @type {(groups: Group[], blocks: number[]) => Element}
 */
function bars(groups, blocks) {
  const [highest, width] = [Math.max(...blocks, 1), SLOT_COUNT / blocks.length];
  const bar = (/** @type {number} */ requests, /** @type {number} */ at) => {
    const [owner, height] = [ownerOf(groups, at * width), requests / highest];
    const title = h(
      "title",
      `Slots ${ranges([[at * width, (at + 1) * width - 1]])}: ${brief(requests / 60)} a second`,
    );
    return h(
      `rect.owned.${owner ? colourOf(owner) : ""}`,
      { x: at, y: 1 - height, width: 0.85, height },
      title,
    );
  };
  const label = `Requests for the slots 0 to ${SLOT_COUNT - 1}, from left to right`;
  const frame = {
    viewBox: `0 0 ${blocks.length} 1`,
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": label,
  };
  return h("svg.slots", frame, blocks.map(bar));
}

/** @type {(cluster: Cluster) => Element} */
export function loadCard({ status: { groups }, overview: { pins } }) {
  const load = slotLoad.value;
  if (typeof load !== "object")
    return card("Load", null, load ? notice("warn", prose(load)) : empty("Asking the proxies…"));
  if (load.busiest_slots.length === 0) return card("Load", null, empty(prose(load.note ?? "")));
  const total = sum(load.blocks);
  const control = (/** @type {number} */ slot) =>
    pins.some(({ slots }) => has(slots, slot))
      ? h("span.muted", "pinned")
      : actionButton("Pin", () => pin([[slot, slot]], true), {
          classes: "small.quiet",
          label: `Pin slot ${slot}`,
        });
  return card(
    "Load",
    [
      "Sampled over the last minute",
      actionButton("Balance by load", () => rebalance("load"), { classes: "small" }),
    ],
    bars(groups, load.blocks),
    load.note && notice("warn", prose(load.note)),
    table(load.busiest_slots, ([slot]) => slot, [
      ["Busiest slots", ([slot]) => slot],
      ["Group", ([slot]) => groupLabel(groups, ownerOf(groups, slot)?.name), "wide"],
      ["Requests/s", ([, requests]) => brief(requests / 60), "number"],
      [
        "Share",
        ([, requests]) => gauge(percent(requests / total), requests / total, "Share of all requests"),
        "number",
      ],
      ["", ([slot]) => control(slot), "number"],
    ]),
  );
}

/** @type {(cluster: Cluster) => Element | false} */
export function pinCard({ status: { groups }, overview: { pins } }) {
  /** @type {(pin: {group: string, slots: SlotRange[]}) => Child} */
  const control = ({ group, slots }) =>
    actionButton("Unpin", () => pin(slots, false), {
      classes: "small.quiet",
      label: `Unpin the slots of ${group}`,
    });
  const list = table(pins, ({ group }) => group, [
    ["Slots", ({ slots }) => ranges(slots), "wide"],
    ["Group", ({ group }) => groupLabel(groups, group)],
    ["", control, "number"],
  ]);
  return pins.length > 0 && card("Pinned slots", "No job moves them", list);
}

/** @type {(cluster: Cluster) => Element} */
export function crossGroupCard({ status: { colocation }, overview }) {
  const rows = Object.entries(overview.across_groups).toSorted(([, a], [, b]) => b.commands - a.commands);
  const slotOf = (/** @type {string} */ prefix) =>
    colocation.find((rule) => "prefix" in rule && rule.prefix === prefix)?.slot;
  /** @type {(label: string) => Child} */
  const suggestion = (label) => {
    if (label === "other") return h("span.muted", "Their keys have no prefixes that a rule could cover");
    const prefixes = label.split(" ");
    const [next, slots] = [prefixes.find((one) => slotOf(one) === undefined), prefixes.map(slotOf)];
    if (!next)
      return h(
        "span.muted",
        new Set(slots).size > 1 ? "Their rules have different slots" : "They have a rule now",
      );
    const add = () =>
      addRule(
        next,
        slots.find((slot) => slot !== undefined),
      );
    return [
      command(`slotway colocate add ${prefixes.map((one) => `--prefix '${one}'`).join(" ")}`),
      actionButton("Add rule", add, { classes: "small.quiet", label: `Add a rule for ${next}` }),
    ];
  };
  const list = table(rows, ([label]) => label, [
    ["Prefixes", ([label]) => keyName(label)],
    ["Commands/s", ([, traffic]) => brief(traffic.commands_per_second), "number"],
    ["In all", ([, traffic]) => whole(traffic.commands), "number"],
    ["The rule that would keep them on one group", ([label]) => suggestion(label), "wide"],
  ]);
  const none = empty("No proxy has had to lock slots on several groups.");
  return card("Across groups", "Atomic, but slower than on one group", rows.length > 0 ? list : none);
}
