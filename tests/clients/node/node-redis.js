// node-redis with its default settings, then with its client-side cache.

import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { createClient, WatchError } from "redis";

const url = process.env.TEST_URL;
const keys = Array.from({ length: 60 }, (_, number) => `key:${number}`);
const client = await createClient({ url }).connect();
const other = await client.duplicate().connect();

await Promise.all(keys.map((key) => client.set(key, key)));
assert.deepEqual(await client.mGet(keys), keys);
assert.equal(await client.hSet("hash", { a: 1 }), 1);
assert.deepEqual({ ...(await client.hGetAll("hash")) }, { a: "1" });

const found = [];
for await (const page of client.scanIterator({ MATCH: "key:*" })) {
  found.push(...page);
}
assert.deepEqual(found.sort(), keys.toSorted());

const lengths = keys.map((key) => key.length);
assert.deepEqual(await keys.reduce((queued, key) => queued.strLen(key), client.multi()).exec(), lengths);
await client.watch("watched");
await other.set("watched", "changed");
await assert.rejects(client.multi().set("watched", "lost").exec(), WatchError);

const popped = other.brPop(["first", "second"], 0);
await client.lPush("second", "job");
assert.deepEqual(await popped, { key: "second", element: "job" });

let deliver;
const delivered = new Promise((resolve) => {
  deliver = resolve;
});
await other.subscribe("news", deliver);
assert.equal(await client.publish("news", "hello"), 1);
assert.equal(await delivered, "hello");

const cached = await createClient({ url, RESP: 3, clientSideCache: { ttl: 0 } }).connect();
for (const key of keys.slice(0, 10)) {
  assert.deepEqual([await cached.get(key), await cached.get(key)], [key, key]);
  await client.set(key, "changed");
  // The test's own time limit ends this if the invalidation never comes.
  while ((await cached.get(key)) !== "changed") {
    await setTimeout(5);
  }
}
assert.ok(cached.clientSideCache.stats().hitCount >= 10);

await Promise.all([client, other, cached].map((connection) => connection.close()));
