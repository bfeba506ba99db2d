// From an empty dashboard: create a cluster, add a group, rebalance, fail over, and take it all back.

import assert from "node:assert/strict";
import { act, api, browse, button, fill, given, jobEnds, region, sees, visit } from "./support.js";

const [first, second, third] = given.servers;

await browse(async (page) => {
  const group = (name) => region(page, `Group ${name}`);
  const groups = async () => (await api(page, "status")).groups;

  await act(page, button(region(page, "Service"), "Create the cluster"), {
    fields: { Servers: first },
    shows: "0–16383",
    confirm: "Create",
    says: "The cluster was created",
  });

  await button(page, "Add group").click();
  await fill(page, { Primary: first });
  await button(page, "Preview").click();
  await sees(page.getByRole("dialog").getByRole("alert"), first);
  assert.equal(await page.getByLabel("Primary").inputValue(), first, "a refusal keeps what was typed");
  await page.keyboard.press("Escape");

  await act(page, button(page, "Add group"), {
    fields: { Primary: second },
    shows: "owns no slots",
    confirm: "Add group",
    says: "Group g2 was added",
  });
  await act(page, button(page, "Rebalance"), {
    fields: {},
    shows: "8192–16383",
    confirm: "Start rebalancing",
    says: "Job 1 (rebalance) has started",
  });
  await jobEnds(page, 1, "done");
  await visit(page, "Overview");
  await page.getByRole("img", { name: /g1: 8,192 slots, 0–8191\. g2: 8,192 slots/ }).waitFor();

  await visit(page, "Groups");
  await act(page, button(group("g2"), "Add replica"), {
    fields: { Server: third },
    shows: "g2 will have 1 replica",
    confirm: "Add replica",
    says: "is syncing",
  });
  // The page would refuse a failover, with the reason, until the replica is on record as in sync.
  await sees(group("g2").getByRole("row", { name: third }), /^up$/);
  while (!(await (await page.request.get(`${given.url}/metrics`)).text()).includes('in_sync{group="g2"} 1')) {
    await page.waitForTimeout(50);
  }
  await act(page, button(group("g2"), "Fail over"), {
    fields: {},
    shows: `${second} becomes its replica`,
    confirm: "Fail over",
    says: `${third} is now the primary of g2`,
  });
  await sees(group("g2").getByRole("row", { name: third }), "primary");
  assert.equal((await groups())[1].primary, third);

  await act(page, button(group("g1"), "Settings"), {
    fields: { Weight: "2.5", "Read from replicas": true },
    shows: "No slot moves until the next rebalance",
    confirm: "Apply",
    says: "The settings of g1 were changed",
  });
  await sees(group("g1"), "weight 2.5 · async · reads from replicas");
  await act(page, button(page, `Remove ${second}`), {
    shows: "it cannot fail over",
    confirm: "Remove replica",
    says: `${second} was removed`,
  });
  await act(page, button(group("g2"), "Drain"), {
    fields: {},
    shows: "The weight of g2 becomes 0",
    confirm: "Start draining",
    says: "Job 2 (drain g2) has started",
  });
  await jobEnds(page, 2, "done");
  await visit(page, "Groups");
  await act(page, button(group("g2"), "Remove group"), {
    shows: "Its servers keep running",
    confirm: "Remove group",
    says: "Group g2 was removed",
  });
  const left = (await groups()).map(({ name, slots }) => ({ name, slots }));
  assert.deepEqual(left, [{ name: "g1", slots: [[0, 16383]] }]);

  await visit(page, "Events");
  await page.getByRole("searchbox").fill("+switch-master");
  await sees(page, "1 event, newest first");
});
