// The keys that get the most requests, and those that take the most memory.

import { bigKeys, hotKeys } from "../data.js";
import { h } from "../dom.js";
import { count, name, percent, size, time, whole } from "../format.js";
import { bar, card, empty, gauge, groupLabel, keyName, shortfalls, table } from "../parts/widgets.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { BigKeys, Bytes, Group, HotKeys, Overview } from "../types.js" */

/** @type {(entry: {database: number, key: Bytes}) => string} */
const identity = ({ database, key }) => `${database} ${name(key)}`;

/** @type {(cluster: Cluster) => Child} */
export function content({ status: { groups }, overview }) {
  const [hot, big] = [hotKeys.value, bigKeys.value];
  return [
    card(
      "Hot keys",
      "Estimated from a sample of the last seconds' requests",
      // Its height stays the same, so that nothing below it jumps.
      h("div.pane", hot ? hotTable(groups, hot) : empty("Loading…")),
      h("p.muted", describeCache(overview.cache)),
    ),
    card("Big keys", big && scanState(big), big ? bigTable(groups, big) : empty("Scanning…")),
  ];
}

/** @type {(cache: Overview["cache"]) => string} */
function describeCache(cache) {
  if (!cache) return "No proxy reports on its cache.";
  const { hits_per_second: hits, misses_per_second: misses, bytes } = cache;
  if (hits + misses === 0)
    return "The proxies' cache is not in use. Their setting cache_hot_keys_above turns it on.";
  const share = percent(hits / (hits + misses));
  return `The proxies' cache answers ${whole(hits)} reads a second, ${share} of those of its keys, and takes ${size(bytes)}.`;
}

/** @type {(groups: Group[], hot: HotKeys) => Element} */
function hotTable(groups, { keys, requests_per_second }) {
  if (keys.length === 0) return empty("No key stands out.");
  const total = Math.max(requests_per_second, ...keys.map((key) => key.requests_per_second));
  const share = (/** @type {number} */ fraction) =>
    gauge(percent(fraction), fraction, "Share of all requests");
  return table(keys, identity, [
    ["Key", ({ key }) => keyName(key), "wide"],
    ["Group", ({ group }) => groupLabel(groups, group)],
    ["Database", ({ database }) => database, "number"],
    ["Slot", ({ slot }) => slot, "number"],
    ["Requests/s", (key) => whole(key.requests_per_second), "number"],
    ["Share", (key) => share(key.requests_per_second / total), "number"],
  ]);
}

/** @type {(scan: BigKeys) => Child} */
function scanState({ complete, keys_scanned, keys_total, started_unix_ms }) {
  if (!complete) {
    const text = `Scanning while this view is open: ${whole(keys_scanned)} of ${count(keys_total, "key")}`;
    return [text, bar(keys_scanned / keys_total, "Progress of the scan")];
  }
  return [
    `${whole(keys_scanned)} of ${count(keys_total, "key")} scanned at ${time(started_unix_ms)}`,
    h("button.small", { onclick: () => bigKeys.expire() }, "Scan again"),
  ];
}

/** @type {(groups: Group[], scan: BigKeys) => Child} */
function bigTable(groups, { keys, problems }) {
  const largest = keys[0]?.bytes ?? 0;
  const taken = (/** @type {number} */ bytes) =>
    gauge(size(bytes), bytes / largest, "Compared with the largest");
  const list = table(keys, identity, [
    ["Key", ({ key }) => keyName(key), "wide"],
    ["Group", ({ group }) => groupLabel(groups, group)],
    ["Database", ({ database }) => database, "number"],
    ["Type", ({ type }) => type],
    ["Length", ({ length }) => whole(length), "number"],
    ["Memory", ({ bytes }) => taken(bytes), "number"],
  ]);
  return [shortfalls(problems), keys.length > 0 ? list : empty("No key was found.")];
}
