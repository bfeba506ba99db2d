// The commands that the servers found slow.

import { slowLog } from "../data.js";
import { h } from "../dom.js";
import { changed } from "../feed.js";
import { commandLine, count, latency, name, time } from "../format.js";
import {
  address,
  bar,
  card,
  choice,
  empty,
  groupLabel,
  keyName,
  searchBox,
  shortfalls,
  table,
} from "../parts/widgets.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { SlowCommand } from "../types.js" */

/** @type {[string, "time_unix_ms" | "duration_us"][]} */
const ORDERS = [
  ["Newest", "time_unix_ms"],
  ["Slowest", "duration_us"],
];

/** @type {"time_unix_ms" | "duration_us"} */
let order = "time_unix_ms";
let filter = "";

/** @type {() => Child} */
export const actions = () => [
  choice("Order", ORDERS, order, (chosen) => {
    order = chosen;
    changed();
  }),
  searchBox("Filter commands", filter, (text) => {
    filter = text;
    changed();
  }),
];

/** @type {(command: SlowCommand) => Child} */
function client({ internal, client_name, client_address }) {
  if (internal) return h("span.muted", "the dashboard");
  return client_name.length > 0 ? keyName(client_name) : address(client_address);
}

/** @type {(cluster: Cluster) => Child} */
export function content({ status }) {
  if (!slowLog.value) return h("div.card", empty("Asking the servers…"));
  const words = (/** @type {SlowCommand} */ command) =>
    [commandLine(command.arguments), command.group, command.server, name(command.client_name)].join(" ");
  const commands = slowLog.value.commands
    .filter((command) => words(command).toLowerCase().includes(filter.trim().toLowerCase()))
    .sort((a, b) => b[order] - a[order]);
  const longest = Math.max(...commands.map((command) => command.duration_us));
  const took = (/** @type {SlowCommand} */ { duration_us }) =>
    h("span.gauge", h("span", latency(duration_us)), bar(duration_us / longest, "Compared with the slowest"));
  const list = table(commands, ({ server, id }) => `${server} ${id}`, [
    ["Time", (command) => time(command.time_unix_ms), "muted"],
    ["Took", took, "number"],
    ["Command", (command) => h("code.name", commandLine(command.arguments)), "wide"],
    ["Group", (command) => groupLabel(status.groups, command.group)],
    ["Server", (command) => address(command.server)],
    ["Client", client],
  ]);
  const none = filter
    ? "No slow command matches."
    : "No command was slow. CONFIG SET slowlog-log-slower-than sets the threshold, in microseconds.";
  return card(
    "Slow commands",
    `${count(commands.length, "command")}, timed on the servers`,
    shortfalls(slowLog.value.problems),
    commands.length > 0 ? list : empty(none),
  );
}
