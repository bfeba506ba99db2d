// What the page knows of the cluster.

import { call, QUICK_MS } from "./api.js";
import { Feed } from "./feed.js";

/** @import { BigKeys, ClusterEvent, HotKeys, Job, SlowLog, Status, Traffic } from "./types.js" */
/** @typedef {{status: Status, jobs: Job[], traffic: Traffic, events: ClusterEvent[]}} Cluster */

const MAX_EVENTS = 1000;
const HISTORY_MS = 3_600_000;
/** For what the dashboard has to ask the servers. */
const SERVERS_TIMEOUT_MS = 20_000;

/** @type {(path: string, timeoutMs?: number) => Promise<any>} */
const get = (path, timeoutMs = QUICK_MS) => call("GET", path, { timeoutMs });

/**
 * Only the samples and events that are new are fetched.
 * @type {(previous: Cluster | undefined) => Promise<Cluster>}
 */
async function loadCluster(previous) {
  const [samples, events] = [previous?.traffic.samples ?? [], previous?.events ?? []];
  const lastEvent = events.at(-1);
  /** @type {[Status, Job[], Traffic, {events: ClusterEvent[]}]} */
  const [status, jobs, traffic, news] = await Promise.all([
    get("status"),
    get("jobs"),
    get(`traffic?after_unix_ms=${samples.at(-1)?.time_unix_ms ?? 0}`),
    get(`events?limit=${MAX_EVENTS}${lastEvent ? `&after=${lastEvent.id}` : ""}`),
  ]);
  if (previous && previous.status.cluster_id !== status.cluster_id) return loadCluster(undefined);
  const isKept = (/** @type {number} */ timeMs) =>
    timeMs > traffic.time_unix_ms - HISTORY_MS && timeMs <= traffic.time_unix_ms;
  traffic.samples = [...samples, ...traffic.samples].filter((sample) => isKept(sample.time_unix_ms));
  return { status, jobs, traffic, events: [...events, ...news.events].slice(-MAX_EVENTS) };
}

export const cluster = new Feed(loadCluster, () => 1000);

/** @type {Feed<SlowLog>} */
export const slowLog = new Feed(
  () => get("slow-log?limit=200", SERVERS_TIMEOUT_MS),
  () => 5000,
);

/** @type {Feed<HotKeys>} */
export const hotKeys = new Feed(
  () => get("hot-keys"),
  () => 2000,
);

/**
 * A scan goes on only while it is asked for, so leaving the view pauses it. Once it is complete it is not
 * repeated until the user says so.
 * @type {Feed<BigKeys>}
 */
export const bigKeys = new Feed(
  (previous) => get(`big-keys?restart=${previous?.complete ?? false}`, SERVERS_TIMEOUT_MS),
  (scan) => (scan.complete ? Number.POSITIVE_INFINITY : 0),
);

export const feeds = [cluster, slowLog, hotKeys, bigKeys];
