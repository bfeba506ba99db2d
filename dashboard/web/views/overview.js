// The cluster at a glance.

import { actionButton } from "../actions/dialog.js";
import { addGroup, createCluster } from "../actions/groups.js";
import { checkAndFix } from "../actions/repair.js";
import { rebalance } from "../actions/reshard.js";
import { h } from "../dom.js";
import { brief, count, latency, NOTHING, percent, size, slotCount, sum, whole } from "../format.js";
import { chart, currentSample, spanChoice } from "../parts/chart.js";
import { lag, memory, serversOf, stateBadge } from "../parts/servers.js";
import { slotLegend, slotMap } from "../parts/slot-map.js";
import { address, badge, card, empty, groupLabel, table } from "../parts/widgets.js";
import { isUnfinished } from "../problems.js";
import { eventTable } from "./events.js";
import { jobSummary } from "./jobs.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Series } from "../parts/chart.js" */

const SLOT_MAP_ROWS = 4;
const RECENT_EVENTS = 5;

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
    figures(cluster),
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
    card("Groups", h("a", { href: "#groups" }, "All servers"), groupTable(cluster)),
    card(
      "Latest events",
      h("a", { href: "#events" }, "All events"),
      eventTable(cluster, events.slice(-RECENT_EVENTS)),
    ),
  ];
}

export function welcome() {
  const text = "Start some empty Redis servers or `slotway node`s, and name them to create the cluster.";
  const create = actionButton("Create the cluster", createCluster, { classes: "primary" });
  return h("section.card.welcome", h("h2", "There are no groups yet"), empty(text), create);
}

/** @type {(cluster: Cluster) => Element} */
function figures({ status, traffic }) {
  const now = currentSample(traffic);
  const primaries = status.servers.filter((server) => server.primary);
  const total = (/** @type {"keys" | "used_memory_bytes"} */ field) =>
    sum(primaries.map((server) => server[field] ?? 0));
  const failing = now ? percent(now.errors_per_second / (now.requests_per_second || 1)) : NOTHING;
  const up = status.servers.filter((server) => server.state === "up").length;
  const all = [
    ["Requests a second", brief(now?.requests_per_second), `errors ${failing}`],
    ["Latency, p99", latency(now?.p99_us), `median ${latency(now?.p50_us)}`],
    ["Clients", whole(now?.clients), `on ${count(status.proxies.length, "proxy", "proxies")}`],
    ["Keys", brief(total("keys")), `in ${count(status.groups.length, "group")}`],
    ["Memory", size(total("used_memory_bytes")), "on the primaries"],
    [
      "Servers up",
      `${up} of ${status.servers.length}`,
      count(status.servers.length - primaries.length, "replica"),
    ],
  ];
  return h(
    "dl.figures.card",
    all.map(([label, value, detail]) => h("div", h("dt", label), h("dd.value", value), h("dd", detail))),
  );
}

/** @type {(cluster: Cluster) => Element} */
function groupTable(cluster) {
  const rows = cluster.status.groups.flatMap((group) => {
    const [primary, ...replicas] = serversOf(cluster, group);
    const [slowest] = replicas.toSorted((a, b) => (b.lag?.ms ?? -1) - (a.lag?.ms ?? -1));
    const inSync = replicas.filter((replica) => replica.state === "up").length;
    return primary ? [{ group, primary, replicas, slowest, inSync }] : [];
  });
  return table(rows, ({ group }) => group.name, [
    ["Group", ({ group }) => groupLabel(cluster.status.groups, group.name)],
    ["Primary", ({ primary }) => address(primary.address)],
    ["State", ({ group, primary }) => (group.down ? badge("bad", "down") : stateBadge(primary))],
    [
      "Replicas",
      ({ replicas, inSync }) =>
        replicas.length === 0
          ? h("span.muted", "none")
          : h(inSync < replicas.length ? "strong.warn" : "span", `${inSync} of ${replicas.length} in sync`),
    ],
    ["Lag", ({ group, slowest }) => lag(slowest, group), "number"],
    ["Slots", ({ group }) => whole(slotCount(group.slots)), "number"],
    ["Keys", ({ primary }) => whole(primary.keys), "number"],
    ["Commands/s", ({ primary }) => whole(primary.commands_per_second), "number"],
    ["Memory", ({ primary }) => memory(primary), "number"],
  ]);
}
