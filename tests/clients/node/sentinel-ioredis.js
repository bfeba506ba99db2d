// Counts through ioredis's Sentinel client, and prints each proxy that answers. TEST_URL is a Sentinel port.

import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { Redis } from "ioredis";

const { hostname, port } = new URL(process.env.TEST_URL);
const client = new Redis({ name: "slotway", sentinels: [{ host: hostname, port: Number(port) }] });
// It reconnects by itself, and a command that it gives up on ends the program.
client.on("error", () => {});

let [lastPort, lastCount] = [undefined, 0];
for (;;) {
  const count = await client.incr("count");
  assert.ok(count > lastCount);
  lastCount = count;
  if (client.stream.remotePort !== lastPort) {
    lastPort = client.stream.remotePort;
    console.log(`served by port ${lastPort}`);
  }
  await setTimeout(10);
}
