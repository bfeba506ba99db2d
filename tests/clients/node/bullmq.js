// An ordinary BullMQ application: plain, delayed, prioritised and retried jobs, and a flow over two queues.

import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const { hostname, port } = new URL(process.env.TEST_URL);
const options = { connection: { host: hostname, port: Number(port) } };

/**
 * @param {import("bullmq").Job} job
 * @returns {Promise<number>}
 */
async function work(job) {
  if (job.name === "flaky" && job.attemptsMade === 0) {
    throw new Error("the first attempt fails");
  }
  const children = Object.values(await job.getChildrenValues());
  return children.reduce((sum, value) => sum + value, job.data.number);
}

const [sums, partsName] = ["sums", "parts"].map((name) => `${name}-${process.pid}`);
const queue = new Queue(sums, options);
const jobs = [
  await queue.add("plain", { number: 1 }),
  await queue.add("delayed", { number: 2 }, { delay: 50 }),
  await queue.add("urgent", { number: 3 }, { priority: 1 }),
  await queue.add("flaky", { number: 4 }, { attempts: 2 }),
];
const flows = new FlowProducer(options);
const children = [10, 20].map((number) => ({ name: "child", queueName: partsName, data: { number } }));
jobs.push((await flows.add({ name: "parent", queueName: sums, data: { number: 5 }, children })).job);

const events = new QueueEvents(sums, { ...options, lastEventId: "0" });
const workers = [sums, partsName].map((name) => new Worker(name, work, options));
const parts = [...workers, events, flows, queue];
for (const part of parts) {
  part.on("error", (error) => assert.fail(error));
}

assert.deepEqual(await Promise.all(jobs.map((job) => job.waitUntilFinished(events))), [1, 2, 3, 4, 35]);
assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 5, failed: 0 });
assert.equal(await queue.getWorkersCount(), 1);
await Promise.all(parts.map((part) => part.close()));
