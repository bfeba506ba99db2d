// Prints how many empty jobs a second BullMQ adds and finishes, for bench/proxy/queues.py.

import { Queue, Worker } from "bullmq";

const JOBS = 2000;
const CONCURRENCY = 16;
const { hostname, port } = new URL(process.env.TEST_URL);
const connection = { host: hostname, port: Number(port) };

const queue = new Queue("rate", { connection });
const worker = new Worker("rate", async () => {}, { connection, concurrency: CONCURRENCY });
await Promise.all([queue.waitUntilReady(), worker.waitUntilReady()]);
let completed = 0;
const finished = new Promise((resolve) => worker.on("completed", () => ++completed === JOBS && resolve()));

async function produce() {
  for (let count = 0; count < JOBS / CONCURRENCY; count++) {
    await queue.add("empty", {});
  }
}

const began = performance.now();
await Promise.all([finished, ...Array.from({ length: CONCURRENCY }, produce)]);
console.log(JOBS / ((performance.now() - began) / 1000));
await Promise.all([worker.close(), queue.close()]);
