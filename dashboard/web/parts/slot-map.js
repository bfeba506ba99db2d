// Which group owns which slots, in the groups' colours.

import { h } from "../dom.js";
import { count, percent, ranges, SLOT_COUNT, slotCount, whole } from "../format.js";
import { colourOf } from "./widgets.js";

/** @import { Group, SlotRange, Transfer } from "../types.js" */

/** The lines that are drawn over the map. The colours beneath them are exact to the slot. */
const COLUMNS = 64;
const MAX_NAMED_GROUPS = 12;

/**
 * The slots run from left to right, row after row.
 * @type {(groups: Group[], rows: number) => Element}
 */
export function slotMap(groups, rows) {
  const perRow = SLOT_COUNT / rows;
  const strips = (/** @type {SlotRange} */ [first, last]) => {
    let path = "";
    for (let row = Math.floor(first / perRow); row * perRow <= last; row += 1) {
      const [left, right] = [Math.max(first - row * perRow, 0), Math.min(last + 1 - row * perRow, perRow)];
      path += `M${left} ${row}H${right}v1H${left}z`;
    }
    return path;
  };
  const summary = (/** @type {Group} */ group) =>
    `${group.name}: ${count(slotCount(group.slots), "slot")}, ${ranges(group.slots)}`;
  const shapes = groups.map((group) =>
    h(
      `path.owned.${colourOf(group)}.${group.down ? "down" : ""}`,
      { d: group.slots.map(strips).join("") },
      h("title", summary(group)),
    ),
  );
  const columns = Array.from(
    { length: COLUMNS - 1 },
    (_, at) => `M${((at + 1) * perRow) / COLUMNS} 0V${rows}`,
  );
  const lines = Array.from({ length: rows - 1 }, (_, at) => `M0 ${at + 1}H${perRow}`);
  return h(
    `svg.slots.${rows === 1 ? "ribbon" : rows > 4 ? "tall" : ""}`,
    {
      viewBox: `0 0 ${perRow} ${rows}`,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `Slot map. ${groups.slice(0, MAX_NAMED_GROUPS).map(summary).join(". ")}`,
    },
    shapes,
    rows > 1 && h("path.mesh", { d: [...columns, ...lines].join("") }),
  );
}

/** @type {(groups: Group[]) => Element} */
export function slotLegend(groups) {
  const entry = (/** @type {Group} */ group) => {
    const slots = slotCount(group.slots);
    const share = ` ${whole(slots)} · ${percent(slots / SLOT_COUNT)}${group.down ? " · down" : ""}`;
    return h(`span.swatch.${colourOf(group)}`, h("strong", group.name), share);
  };
  const more = groups.length - MAX_NAMED_GROUPS;
  return h("div.legend", groups.slice(0, MAX_NAMED_GROUPS).map(entry), more > 0 && `and ${whole(more)} more`);
}

/**
 * The groups as they will be once the transfers are done.
 * @type {(groups: Group[], transfers: Transfer[]) => Group[]}
 */
export function afterTransfers(groups, transfers) {
  /** @type {(string | undefined)[]} */
  const owners = new Array(SLOT_COUNT);
  for (const { to, slots } of [...groups.map(({ name, slots }) => ({ to: name, slots })), ...transfers]) {
    for (const [first, last] of slots) owners.fill(to, first, last + 1);
  }
  /** @type {Map<string | undefined, SlotRange[]>} */
  const owned = new Map(groups.map((group) => [group.name, []]));
  owners.forEach((owner, slot) => {
    const last = owned.get(owner)?.at(-1);
    if (last?.[1] === slot - 1) last[1] = slot;
    else owned.get(owner)?.push([slot, slot]);
  });
  return groups.map((group) => ({ ...group, slots: owned.get(group.name) ?? [] }));
}
