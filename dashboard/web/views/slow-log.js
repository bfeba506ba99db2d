// The commands that the servers and the proxies found slow.

import { choose, chosen } from "../choices.js";
import { slowLog, slowLogQuery } from "../data.js";
import { h } from "../dom.js";
import { commandLine, count, latency, time, whole } from "../format.js";
import {
  address,
  card,
  choice,
  empty,
  gauge,
  groupLabel,
  keyName,
  searchBox,
  shortfalls,
  table,
} from "../parts/widgets.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { SlowCommand, SlowLog } from "../types.js" */

const FOLDED_CHARACTERS = 160;

/** @type {[string, boolean][]} */
const ORDERS = [
  ["Newest", false],
  ["Slowest", true],
];

/** @type {typeof choose} */
function search(changes) {
  choose(changes);
  slowLog.expire();
}

/** @type {() => Child} */
export const actions = () => [
  choice("Order", ORDERS, chosen.isSlowestFirst, (isSlowestFirst) => search({ isSlowestFirst })),
  searchBox("Filter commands", chosen.slowFilter, (slowFilter) => search({ slowFilter })),
];

/** @type {(command: SlowCommand) => string} */
const identity = ({ server, id }) => `${server} ${id}`;

/** @type {(command: SlowCommand) => Child} */
function client({ internal, client_name, client_address, proxy, other_clients }) {
  if (internal) return h("span.muted", "the dashboard");
  const isNamed = client_name.length > 0;
  const doubt = other_clients > 0 ? `or one of ${whole(other_clients)} more, ` : "";
  const way = proxy ? `${doubt}through ${proxy}` : !isNamed && "as the server saw it";
  return [isNamed && keyName(client_name), address(client_address), h("small", way)];
}

/** @type {(command: SlowCommand) => Child} */
function words(command) {
  const [characters, id] = [[...commandLine(command.arguments)], identity(command)];
  if (characters.length <= FOLDED_CHARACTERS) return h("code.name", characters.join(""));
  const isUnfolded = chosen.unfolded.includes(id);
  const onclick = () => choose({ unfolded: isUnfolded ? [] : [id] });
  return [
    h("code.name", isUnfolded ? characters.join("") : `${characters.slice(0, FOLDED_CHARACTERS).join("")}…`),
    h("button.small.quiet", { onclick, "aria-expanded": String(isUnfolded) }, isUnfolded ? "Less" : "More"),
  ];
}

/** @type {(log: SlowLog) => string} */
function reach({ commands, matched, searched, oldest_unix_ms, unread }) {
  const shown =
    commands.length < matched
      ? `${whole(commands.length)} of ${count(matched, "match", "matches")}`
      : count(matched, "match", "matches");
  const since = oldest_unix_ms === null ? "" : `, back to ${time(oldest_unix_ms)}`;
  const left = unread > 0 ? `. ${whole(unread)} older ones were too many to read` : "";
  return `${shown} among ${count(searched, "command")}${since}${left}`;
}

/** @type {(cluster: Cluster) => Child} */
export function content({ status }) {
  const log = slowLog.value;
  if (!log) return h("div.card", empty("Asking the servers…"));
  const longest = Math.max(...log.commands.map((command) => command.duration_us));
  const list = table(log.commands, identity, [
    ["Time", (command) => time(command.time_unix_ms), "muted"],
    [
      "Took",
      ({ duration_us }) => gauge(latency(duration_us), duration_us / longest, "Compared with the slowest"),
      "number",
    ],
    ["Command", words, "wide"],
    ["Group", ({ group }) => groupLabel(status.groups, group || "several")],
    ["Server", (command) => address(command.server)],
    ["Client", client],
  ]);
  const isCurrent = log.query === slowLogQuery();
  const none =
    log.searched > 0
      ? "No slow command matches."
      : "No command was slow. CONFIG SET slowlog-log-slower-than sets the threshold, in microseconds.";
  return card(
    "Slow commands",
    isCurrent ? reach(log) : "Searching…",
    shortfalls(log.problems),
    log.commands.length > 0 ? list : isCurrent && empty(none),
  );
}
