// The cluster at a glance.

import { actionButton } from "../actions/dialog.js";
import { addGroup, createCluster } from "../actions/groups.js";
import { recover } from "../actions/recovery.js";
import { checkAndFix } from "../actions/repair.js";
import { rebalance } from "../actions/reshard.js";
import { isUnfinished } from "../data.js";
import { h } from "../dom.js";
import { brief, count, latency, percent, size, slotCount, sum, UNKNOWN, whole } from "../format.js";
import { chart, currentSample, spanChoice } from "../parts/chart.js";
import {
  groupsByUrgency,
  isAnswering,
  keyCount,
  lag,
  memory,
  serversOf,
  stateBadge,
} from "../parts/servers.js";
import { slotLegend, slotMap } from "../parts/slot-map.js";
import { address, card, empty, figures, groupLabel, table } from "../parts/widgets.js";
import { backupAge } from "./backups.js";
import { eventTable } from "./events.js";
import { jobSummary } from "./jobs.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Series } from "../parts/chart.js" */

const SLOT_MAP_ROWS = 4;
const RECENT_EVENTS = 5;
const MAX_LISTED_GROUPS = 12;

/** @type {Series[]} */
const THROUGHPUT = [
  { label: "requests/s", colour: "series-main", value: (sample) => sample.requests_per_second },
  { label: "errors/s", colour: "series-bad", value: (sample) => sample.errors_per_second },
];

/** @type {Series[]} */
const LATENCY = [
  { label: "p99", colour: "series-tail", value: (sample) => sample.p99_us },
  { label: "median", colour: "series-main", value: (sample) => sample.p50_us },
];

/** @type {(cluster: Cluster) => Child} */
export function actions({ status: { groups } }) {
  if (groups.length === 0) return null;
  return [
    spanChoice(),
    actionButton("Check and fix", checkAndFix),
    actionButton("Add group", () => addGroup(groups)),
    actionButton("Rebalance", rebalance, { classes: "primary" }),
  ];
}

/** @type {(cluster: Cluster) => Child} */
export function content(cluster) {
  const { status, traffic, jobs, events } = cluster;
  if (status.groups.length === 0) return welcome();
  const unfinished = jobs.filter(isUnfinished);
  return [
    figures([...trafficFigures(cluster), ...dataFigures(cluster)], "card"),
    h(
      "div.pair",
      chart("Throughput", traffic, THROUGHPUT, brief),
      chart("Latency", traffic, LATENCY, latency),
    ),
    card(
      "Slots",
      slotLegend(status.groups),
      slotMap(status.groups, SLOT_MAP_ROWS),
      unfinished.map(jobSummary),
    ),
    card(
      "Groups",
      h(
        "a",
        { href: "#groups" },
        status.groups.length > MAX_LISTED_GROUPS
          ? `All ${whole(status.groups.length)} groups`
          : "All servers",
      ),
      groupTable(cluster),
    ),
    card(
      "Latest events",
      h("a", { href: "#events" }, "All events"),
      eventTable(cluster, events.slice(-RECENT_EVENTS)),
    ),
  ];
}

export function welcome() {
  const text =
    "Start some empty Redis servers or `slotway node`s, and name them to create the cluster. If its store was lost, recover it instead.";
  const create = actionButton("Create the cluster", createCluster, { classes: "primary" });
  const rebuild = actionButton("Recover", () => recover([]));
  return h(
    "section.card.welcome",
    h("h2", "There are no groups yet"),
    empty(text),
    h("div.remedies", create, rebuild),
  );
}

/** @type {(cluster: Cluster) => [string, string, string][]} */
function trafficFigures({ status, traffic }) {
  const now = currentSample(traffic);
  const rate = now?.requests_per_second;
  const failing = now && rate ? `errors ${percent(now.errors_per_second / rate)}` : "none was answered";
  const timed = (/** @type {number | null | undefined} */ time) => (time == null ? UNKNOWN : latency(time));
  return [
    ["Requests a second", now ? brief(rate) : UNKNOWN, now ? failing : "no proxy reports"],
    ["Latency, p99", timed(now?.p99_us), `median ${timed(now?.p50_us)}`],
    [
      "Clients",
      now ? whole(now.clients) : UNKNOWN,
      `on ${count(traffic.proxies.length, "proxy", "proxies")}${traffic.proxies.length < status.proxies.length ? ` of ${status.proxies.length}` : ""}`,
    ],
  ];
}

/** @type {(cluster: Cluster) => [string, string, string][]} */
function dataFigures(cluster) {
  const { groups, servers } = cluster.status;
  const { total, uncounted_groups: missing } = cluster.overview.keys;
  const primaries = servers.filter((server) => server.primary);
  const used = sum(primaries.map((server) => server.used_memory_bytes ?? 0));
  const up = servers.filter((server) => server.state === "up").length;
  const uncounted = missing.length === 1 ? missing[0] : count(missing.length, "group");
  const age = backupAge(cluster);
  return [
    [
      "Keys",
      total === null ? UNKNOWN : brief(total),
      missing.length > 0 ? `${uncounted} cannot be counted` : `in ${count(groups.length, "group")}`,
    ],
    ["Memory", primaries.every(isAnswering) ? size(used) : UNKNOWN, "on the primaries"],
    ["Servers up", `${up} of ${servers.length}`, count(servers.length - primaries.length, "replica")],
    ["Latest backup", age ?? "none", age ? "ago" : "has been made"],
  ];
}

/** @type {(cluster: Cluster) => Element} */
function groupTable(cluster) {
  const rows = groupsByUrgency(cluster, MAX_LISTED_GROUPS)
    .slice(0, MAX_LISTED_GROUPS)
    .flatMap((group) => {
      const [primary, ...replicas] = serversOf(cluster, group);
      const [slowest] = replicas.toSorted((a, b) => (b.lag?.ms ?? -1) - (a.lag?.ms ?? -1));
      const inSync = replicas.filter((replica) => replica.state === "up").length;
      return primary ? [{ group, primary, replicas, slowest, inSync }] : [];
    });
  return table(rows, ({ group }) => group.name, [
    ["Group", ({ group }) => groupLabel(cluster.status.groups, group.name)],
    ["Primary", ({ primary }) => address(primary.address)],
    ["State", ({ primary }) => stateBadge(primary)],
    [
      "Replicas",
      ({ replicas, inSync }) =>
        replicas.length === 0
          ? h("span.muted", "none")
          : h(inSync < replicas.length ? "strong.warn" : "span", `${inSync} of ${replicas.length} in sync`),
    ],
    ["Lag", ({ group, slowest }) => lag(slowest, group), "number"],
    ["Slots", ({ group }) => whole(slotCount(group.slots)), "number"],
    ["Keys on it", ({ primary }) => keyCount(primary), "number"],
    ["Commands/s", ({ primary }) => whole(primary.commands_per_second), "number"],
    ["Memory", ({ primary }) => memory(primary), "number"],
  ]);
}
