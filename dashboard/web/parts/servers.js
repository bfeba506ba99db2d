// How a data server's figures are shown, wherever it is listed.

import { h } from "../dom.js";
import { duration, NOTHING, size, UNKNOWN, whole } from "../format.js";
import { badge, bar } from "./widgets.js";

/** @import { Child } from "../dom.js" */
/** @import { Cluster } from "../data.js" */
/** @import { Group, Problem, Server, ServerTraffic } from "../types.js" */
/** @import { Tone } from "./widgets.js" */
/** @typedef {Server & Partial<ServerTraffic> & {condition: [Tone, string], zone?: string}} FullServer */

const NEARLY_FULL = 0.9;

/**
 * A group's servers, the primary first. What a silent one last said is left out.
 * @type {(cluster: Cluster, group: Group) => FullServer[]}
 */
export function serversOf({ status, overview, traffic }, group) {
  const servers = status.servers.filter((server) => server.group === group.name);
  const problems = status.problems.filter((problem) => problem.group === group.name);
  return servers.map((server) => ({
    ...traffic.servers.find((one) => one.address === server.address),
    ...server,
    ...(!isAnswering(server) && { keys: null, used_memory_bytes: null }),
    condition: conditionOf(server, servers, problems),
    zone: overview.zones.servers[server.address],
  }));
}

/** @type {(server: Server) => boolean} */
export const isAnswering = ({ state }) => state === "up" || state === "syncing";

/** @type {(server: Server, group: Server[], problems: Problem[]) => [Tone, string]} */
function conditionOf({ state, address, primary }, group, problems) {
  const own = problems.filter((problem) => problem.address === address);
  if (own.some(({ kind }) => kind === "quarantine")) return ["bad", "in quarantine"];
  if (state === "syncing" && group[0]?.state !== "up") return ["warn", "has no primary"];
  if (state !== "up") return [state === "down" || state === "refusing" ? "bad" : "warn", state];
  if (primary && problems.some(({ kind }) => kind === "writes_refused")) return ["bad", "refuses writes"];
  if (primary && problems.some(({ stops }) => stops !== "nothing")) return ["warn", "in trouble"];
  return own.some(({ severity }) => severity !== "warning") ? ["warn", "in trouble"] : ["good", "up"];
}

/** @type {(server: FullServer) => Element} */
export const stateBadge = ({ condition }) => badge(...condition);

/** @type {(server: FullServer) => string} */
export const keyCount = ({ keys }) => (keys === null ? UNKNOWN : whole(keys));

/**
 * Those with the worst problems first, where they are too many to take in.
 * @type {(cluster: Cluster, limit: number) => Group[]}
 */
export function groupsByUrgency({ status: { groups, problems } }, limit) {
  if (groups.length <= limit) return groups;
  const troubled = problems.filter(({ kind }) => !kind.startsWith("shared_")).map(({ group }) => group);
  const rank = (/** @type {Group} */ { name }) =>
    troubled.includes(name) ? troubled.indexOf(name) : troubled.length;
  return groups.toSorted((a, b) => rank(a) - rank(b));
}

/** @type {(server: FullServer) => Child} */
export function memory({ used_memory_bytes: used, max_memory_bytes: limit }) {
  if (used == null) return UNKNOWN;
  if (!limit) return size(used);
  const classes = used / limit > NEARLY_FULL ? "bad" : "";
  const text = h("span", size(used), h("span.muted", ` of ${size(limit)}`));
  return h("span.gauge", text, bar(used / limit, "Share of maxmemory in use", classes));
}

/** @type {(server: FullServer | undefined, group: Group) => Child} */
export function lag(server, group) {
  if (!server?.lag) return NOTHING;
  const { bytes, ms } = server.lag;
  const text = bytes === 0 ? "0" : `${duration(ms)} · ${size(bytes)}`;
  return h(ms > group.max_replica_lag_ms ? "strong.warn" : "span", text);
}
