// ioredis with its default settings: `plain`, or `cluster` against the port for cluster clients.

import assert from "node:assert/strict";
import { once } from "node:events";
import { Cluster, Redis } from "ioredis";

const url = process.env.TEST_URL;
const keys = Array.from({ length: 60 }, (_, number) => `key:${number}`);

/** @param {Redis | Cluster} client */
async function commandsOnSingleSlots(client) {
  await Promise.all(keys.map((key) => client.set(key, key)));
  assert.deepEqual(await Promise.all(keys.map((key) => client.get(key))), keys);
  assert.equal(await client.hset("hash", { a: 1 }), 1);
  assert.deepEqual(await client.hgetall("hash"), { a: "1" });
  assert.deepEqual(await client.multi().incr("{user}:a").incr("{user}:b").exec(), [
    [null, 1],
    [null, 1],
  ]);
  // After its first use, ioredis sends only a script's digest.
  client.defineCommand("measure", { numberOfKeys: 1, lua: "return redis.call('STRLEN', KEYS[1])" });
  for (const key of keys) {
    assert.equal(await client.measure(key), key.length);
  }
}

/** @param {Redis | Cluster} client */
async function messages(client) {
  const subscriber = client.duplicate();
  await subscriber.subscribe("news");
  const received = once(subscriber, "message");
  assert.equal(await client.publish("news", "hello"), 1);
  assert.deepEqual(await received, ["news", "hello"]);
  await subscriber.quit();
}

/** @param {Redis} client */
async function commandsAcrossSlots(client) {
  assert.deepEqual(await client.mget(keys), keys);
  const lengths = keys.map((key) => [null, key.length]);
  for (const batch of [client.pipeline(), client.multi()]) {
    assert.deepEqual(await keys.reduce((queued, key) => queued.strlen(key), batch).exec(), lengths);
  }
}

/**
 * @param {Redis[]} servers
 * @returns {Promise<string[]>}
 */
async function scan(servers) {
  const pages = await Promise.all(servers.map((server) => server.scanStream({ match: "key:*" }).toArray()));
  return pages.flat(2).sort();
}

const isCluster = process.argv[2] === "cluster";
const client = isCluster ? new Cluster([url]) : new Redis(url);
client.on("error", (error) => assert.fail(error));
await commandsOnSingleSlots(client);
await messages(client);
assert.deepEqual(await scan(isCluster ? client.nodes("master") : [client]), keys.toSorted());
if (isCluster) {
  assert.equal(client.nodes("master").length, 2);
} else {
  await commandsAcrossSlots(client);
}
await client.quit();
