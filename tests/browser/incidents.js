// One incident after another, under load. Each time the page must say what an application finds, and its advice must work.

import assert from "node:assert/strict";
import {
  act,
  browse,
  button,
  figure,
  fill,
  given,
  jobEnds,
  reached,
  region,
  sees,
  send,
  snapshot,
  visit,
} from "./support.js";

const [proxy, otherProxy] = given.proxies;
const WELL = "Applications can read and write";

/** How many of `requests` succeed, in the words of the API. */
async function served(requests) {
  const replies = await Promise.all(requests.map(([address, command]) => send(address, command)));
  const successes = replies.filter((reply) => !reply.startsWith("-")).length;
  return successes === replies.length ? "all" : successes > 0 ? "some" : "none";
}

/** Reads and writes a key of each group through each of the proxies. */
async function truth(proxies = [proxy]) {
  const requests = (command) =>
    proxies.flatMap((address) => given.keys.map((key) => [address, command(key)]));
  return Promise.all([served(requests((key) => `GET ${key}`)), served(requests((key) => `SET ${key} v`))]);
}

await browse(async (page) => {
  const [service, dialog] = [region(page, "Service"), page.getByRole("dialog")];
  const problem = (kind) => service.locator(`[data-kind=${kind}]`).first();
  const says = (headline) => service.getByRole("heading", { name: headline, exact: true }).waitFor();
  const row = (group, server) => region(page, `Group ${group}`).getByRole("row", { name: server });
  /** Tells the Rust side to cause the next incident, once the last is over. */
  const next = async (incident) => {
    await service.and(page.locator(".good")).waitFor();
    await says(WELL);
    assert.deepEqual(await truth(), ["all", "all"]);
    reached(`the wait for ${incident}`);
  };

  await next("full servers");
  await says("Applications can read, but cannot write");
  assert.deepEqual(await truth(), ["all", "none"]);
  await sees(problem("writes_refused"), "Writes fail for the keys of g1, which has 50% of the slots");
  await sees(problem("writes_refused"), /^since \d\d:\d\d:\d\d, \d+ m?s$/);
  await snapshot(page, "full");
  await button(problem("writes_refused"), "Runbook").click();
  await sees(dialog, "A group refuses writes");
  await sees(dialog, "$ slotway check");
  await snapshot(page, "runbook");
  await page.keyboard.press("Escape");
  await page.context().grantPermissions(["clipboard-read"]);
  await button(problem("writes_refused"), "Copy slotway bigkeys").click();
  assert.equal(await page.evaluate(() => navigator.clipboard.readText()), "slotway bigkeys");
  await act(page, button(problem("writes_refused"), "Set maxmemory"), {
    fields: { "MiB for each server": "512" },
    shows: "Every server gets 512 MiB",
    confirm: "Set",
    says: "maxmemory is 512 MiB",
  });

  await next("a dead proxy");
  await sees(problem("proxy_vanished"), otherProxy);
  await says("Some reads and writes fail");
  assert.deepEqual(await truth(given.proxies), ["some", "some"]);
  await visit(page, "Proxies");
  await sees(region(page, "Proxies").getByRole("row", { name: otherProxy }), "gone");
  await button(problem("proxy_vanished"), "Check and fix").click();
  await button(dialog, "Preview").click();
  await button(dialog, "Fix").click();
  await dialog.waitFor({ state: "detached" });

  await next("a dead replica");
  await visit(page, "Groups");
  await sees(row("g1", given.replicas[0]), /^down$/);
  await says(WELL);
  await button(region(page, "Group g1"), "Settings").click();
  await fill(page, { "Replicas needed to write": "2" });
  await button(dialog, "Preview").click();
  await sees(dialog.getByRole("alert"), "or lower “Durability” or “Replicas needed to write”");
  await page.keyboard.press("Escape");
  await act(page, button(region(page, "Group g1"), "Settings"), {
    fields: { Durability: { index: 1 } },
    shows: "Every write to g1 will fail",
    confirm: "Apply",
    says: "were changed",
  });
  await says("Applications can read, but some writes fail");
  assert.deepEqual(await truth(), ["all", "some"]);
  await sees(row("g1", "primary"), "refuses writes");
  await act(page, button(problem("writes_refused"), "Settings"), {
    fields: { Durability: { index: 0 } },
    shows: "can then lose acknowledged writes",
    confirm: "Apply",
    says: "were changed",
  });
  await says(WELL);

  reached("the wait for a stranger");
  await sees(row("g1", given.replicas[0]), "in quarantine");
  await says(WELL);
  await snapshot(page, "quarantine");
  await act(page, button(problem("quarantine"), "Overwrite"), {
    shows: "loses 1 key of data without a stamp",
    confirm: "Overwrite",
    says: "is syncing",
  });

  await next("an outage");
  await sees(problem("group"), "group g2 is down");
  await says("Some reads and writes fail");
  assert.deepEqual(await truth(), ["some", "some"]);
  await sees(row("g2", given.primaries[1]), /^down$/);
  await sees(row("g2", given.replicas[1]), "has no primary");
  await visit(page, "Overview");
  await sees(figure(page, "Keys"), "g2 cannot be counted");
  await sees(figure(page, "Keys"), "unknown");
  await sees(figure(page, "Requests a second"), /^errors ([1-9]\d?(\.\d)?|100)%$/);
  await snapshot(page, "outage");
  await page.setViewportSize({ width: 390, height: 800 });
  await page.emulateMedia({ colorScheme: "dark" });
  await snapshot(page, "outage-narrow");
  await page.setViewportSize({ width: 1400, height: 900 });
  await button(problem("group"), "Fail over").click();
  await fill(page, { "Accept the loss of data": true });
  await button(dialog, "Preview").click();
  await sees(dialog, "Whatever it lacks is lost for good");
  await button(dialog, "Fail over and lose data").click();
  await says(WELL);
  await visit(page, "Events");
  await sees(
    region(page, "History").getByRole("row", { name: "+odown" }).getByRole("cell").nth(2),
    given.primaries[1],
  );
  await snapshot(page, "events");
  reached("the wait for the old primary");

  await next("a pause");
  await sees(problem("paused"), "CLIENT PAUSE");
  await says("Applications can read, but cannot write");
  const write = send(proxy, `SET ${given.keys[0]} v`);
  await act(page, button(problem("paused"), "End pause"), {
    shows: "go on at once",
    confirm: "End pause",
    says: "has ended",
  });
  assert.equal(await write, "+OK\r\n");

  await next("a stopped job");
  await visit(page, "Jobs");
  await sees(problem("job"), "job 1 has stopped");
  await sees(region(page, "Job 1").getByRole("cell"), /^stopped$/);
  assert.doesNotMatch(await region(page, "Job 1").innerText(), /done|100%/);
  await snapshot(page, "stopped-job");
  assert.equal(await send(proxy, "CONFIG SET maxmemory 0"), "+OK\r\n");
  await act(page, button(problem("job"), "Resume"), {
    shows: "will stop again unless",
    confirm: "Resume job",
    says: "is running",
  });
  await jobEnds(page, 1, "done");

  await visit(page, "Groups");
  await act(page, button(region(page, "Group g1"), "Maintenance"), {
    shows: "is down until you end the maintenance",
    confirm: "Begin maintenance",
    says: "g1 is in maintenance",
  });
  await sees(region(page, "Group g1"), "in maintenance");
  await service.getByRole("button", { name: /^Show \d warnings$/ }).click();
  await act(page, button(problem("maintenance"), "End maintenance"), {
    fields: {},
    shows: "goes on as it is",
    confirm: "End maintenance",
    says: "g1 is not in maintenance",
  });

  await next("a lost store");
  await sees(problem("store"), "it was lost");
  await says("It is not known whether applications can read and write");
  await act(page, button(problem("store"), "Recover"), {
    fields: { Servers: given.primaries.join("\n") },
    shows: "The servers describe 2 groups",
    confirm: "Recover",
    says: "was recovered",
  });
  await next("the end");
});
