// What the page knows of the cluster.

import { ApiError, call, messageOf, QUICK_MS } from "./api.js";
import { chosen } from "./choices.js";
import { Feed } from "./feed.js";

/** @import { BigKeys, ClientList, ClusterEvent, HotKeys, Job, KeyLocation, LoadPlan } from "./types.js" */
/** @import { Overview, SlowLog, Status, Tenants, Traffic } from "./types.js" */
/** @typedef {{status: Status, overview: Overview, jobs: Job[], traffic: Traffic, events: ClusterEvent[]}} Cluster */

/** As many as the dashboard keeps. */
export const MAX_EVENTS = 2048;
const LISTED_SLOW_COMMANDS = 200;
const HISTORY_MS = 3_600_000;
/** For what the dashboard has to ask the servers or the proxies. */
const SERVERS_TIMEOUT_MS = 20_000;
const NEVER = Number.POSITIVE_INFINITY;

/** @type {(path: string, timeoutMs?: number) => Promise<any>} */
const get = (path, timeoutMs = QUICK_MS) => call("GET", path, { timeoutMs });

/**
 * A refusal is an answer, and does not make the page stale.
 * @type {(error: unknown) => string}
 */
function refusal(error) {
  if (error instanceof ApiError && error.code !== "no_answer") return messageOf(error);
  throw error;
}

/** @type {(job: Job) => boolean} */
export const isUnfinished = (job) => job.state !== "done" && job.state !== "cancelled";

/**
 * Only the samples and events that are new are fetched.
 * @type {(previous: Cluster | undefined) => Promise<Cluster>}
 */
async function loadCluster(previous) {
  const [samples, events] = [previous?.traffic.samples ?? [], previous?.events ?? []];
  const lastEvent = events.at(-1);
  /** @type {[Status, Overview, Job[], Traffic, {events: ClusterEvent[]}]} */
  const [status, overview, jobs, traffic, news] = await Promise.all([
    get("status"),
    get("overview"),
    get("jobs"),
    get(`traffic?after_unix_ms=${samples.at(-1)?.time_unix_ms ?? 0}`),
    get(`events${lastEvent ? `?after=${lastEvent.id}` : ""}`),
  ]);
  if (previous && previous.status.cluster_id !== status.cluster_id) return loadCluster(undefined);
  const isKept = (/** @type {number} */ timeMs) =>
    timeMs > traffic.time_unix_ms - HISTORY_MS && timeMs <= traffic.time_unix_ms;
  traffic.samples = [...samples, ...traffic.samples].filter((sample) => isKept(sample.time_unix_ms));
  return { status, overview, jobs, traffic, events: [...events, ...news.events].slice(-MAX_EVENTS) };
}

export const cluster = new Feed(loadCluster, () => 1000);

export const slowLogQuery = () =>
  `limit=${LISTED_SLOW_COMMANDS}&slowest=${chosen.isSlowestFirst}&${new URLSearchParams({ filter: chosen.slowFilter })}`;

/** @type {Feed<SlowLog & {query: string}>} */
export const slowLog = new Feed(
  async () => {
    const query = slowLogQuery();
    return { ...(await get(`slow-log?${query}`, SERVERS_TIMEOUT_MS)), query };
  },
  () => 5000,
);

/** @type {Feed<HotKeys>} */
export const hotKeys = new Feed(
  () => get("hot-keys"),
  () => 2000,
);

/**
 * Each visit starts a scan, which goes on only while it is asked for. Once it is complete it is not repeated until the
 * user says so.
 * @type {Feed<BigKeys>}
 */
export const bigKeys = new Feed(
  (previous) => get(`big-keys?restart=${previous?.complete ?? true}`, SERVERS_TIMEOUT_MS),
  (scan) => (scan.complete ? NEVER : 0),
);

/** @type {Feed<LoadPlan | string>} */
export const slotLoad = new Feed(
  () => get("load", SERVERS_TIMEOUT_MS).catch(refusal),
  () => 5000,
);

/** @type {Feed<KeyLocation | string | undefined>} It is asked again and again, since the key may move. */
export const located = new Feed(
  async () =>
    chosen.keyToLocate &&
    call("POST", "locate", { body: chosen.keyToLocate, timeoutMs: QUICK_MS }).catch(refusal),
  () => 1000,
);

/** @type {Feed<{now: Tenants, atMs: number, before?: {now: Tenants, atMs: number}}>} Two readings make rates. */
export const tenants = new Feed(
  async (previous) => ({
    now: await get("tenants", SERVERS_TIMEOUT_MS),
    atMs: performance.now(),
    before: previous && { now: previous.now, atMs: previous.atMs },
  }),
  () => 2000,
);

/** @type {Feed<ClientList | string | undefined>} Every proxy looks at all its clients, so only the user asks. */
export const clients = new Feed(
  async () => {
    const body = { filter: chosen.clientFilter };
    return (
      body.filter && call("POST", "clients/list", { body, timeoutMs: SERVERS_TIMEOUT_MS }).catch(refusal)
    );
  },
  () => NEVER,
);

/** Those that belong to one view. */
export const viewFeeds = [slowLog, hotKeys, bigKeys, slotLoad, located, tenants, clients];
