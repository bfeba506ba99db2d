// How a data server's figures are shown, wherever it is listed.

import { h } from "../dom.js";
import { duration, NOTHING, size } from "../format.js";
import { badge, bar } from "./widgets.js";

/** @import { Child } from "../dom.js" */
/** @import { Cluster } from "../data.js" */
/** @import { Group, Server, ServerTraffic } from "../types.js" */
/** @typedef {Server & Partial<ServerTraffic>} FullServer */

const NEARLY_FULL = 0.9;

/**
 * A group's servers, the primary first.
 * @type {(cluster: Cluster, group: Group) => FullServer[]}
 */
export function serversOf({ status, traffic }, group) {
  const servers = status.servers.filter((server) => server.group === group.name);
  return servers.map((server) => ({
    ...traffic.servers.find((one) => one.address === server.address),
    ...server,
  }));
}

/** @type {(server: Server) => Element} */
export function stateBadge({ state }) {
  return badge(state === "up" ? "good" : state === "down" || state === "refusing" ? "bad" : "warn", state);
}

/** @type {(server: FullServer) => Child} */
export function memory({ used_memory_bytes: used, max_memory_bytes: limit }) {
  if (used == null || !limit) return size(used);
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
