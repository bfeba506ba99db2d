// Users and clients, the cache, the load on slots, work across groups, zones, backups and an export.

import assert from "node:assert/strict";
import {
  act,
  api,
  browse,
  button,
  figure,
  given,
  jobEnds,
  reached,
  region,
  sees,
  snapshot,
  visit,
} from "./support.js";

await browse(async (page) => {
  await sees(figure(page, "Latest backup"), /^\d+ m?s$/);
  await snapshot(page, "overview");
  await visit(page, "Groups");
  await sees(region(page, "Group g1"), "in east");

  await visit(page, "Proxies");
  await sees(region(page, "Proxies"), "in west");
  const user = region(page, "Users").getByRole("row", { name: "default" });
  await sees(user.locator("[data-label='Requests/s']"), /^[1-9]/);
  await act(page, button(user, "Limit default"), {
    fields: { Connections: "500", "MiB a second": "99.9" },
    shows: "500 connections, 99.9 MiB/s",
    confirm: "Set limits",
    says: "The limits of default were set",
  });
  await sees(user, "500 connections");
  await page.getByLabel("Client's name").fill("<b>idle");
  await page.keyboard.press("Enter");
  await sees(region(page, "Clients"), "1 of 1 client");
  await snapshot(page, "proxies");
  await act(page, region(page, "Clients").getByRole("button", { name: /^Close / }), {
    shows: "subscriptions end",
    confirm: "Close 1 connection",
    says: "Closed 1 connection",
  });
  await sees(region(page, "Clients"), "0 of 0 clients");

  await visit(page, "Hot and big keys");
  await sees(region(page, "Hot keys"), /cache answers [1-9][\d,]* reads a second/);
  await sees(region(page, "Big keys"), "Scan again");
  await snapshot(page, "keys");
  await visit(page, "Overview");
  reached("the wait for a big key");
  await sees(figure(page, "Keys"), given.keys_with_big_one);
  await visit(page, "Hot and big keys");
  await sees(region(page, "Big keys"), "newcomer");

  await visit(page, "Placement");
  await sees(region(page, "Across groups"), "slotway colocate add --prefix 'job:' --prefix 'queue:'");
  await act(page, button(region(page, "Load"), `Pin slot ${given.busy_slot}`), {
    shows: "No job will move",
    confirm: "Pin",
    says: "is pinned",
  });
  await sees(region(page, "Pinned slots"), given.busy_slot);
  await snapshot(page, "placement");
  await button(page, "Balance by load").click();
  await page.getByRole("dialog").getByLabel("Threshold").press("Enter");
  await sees(page.getByRole("dialog"), "moving it cannot help");
  await page.keyboard.press("Escape");
  await act(page, button(page, "Unpin the slots of g1"), {
    shows: "may move this again",
    confirm: "Unpin",
    says: "no longer pinned",
  });
  for (const [job, prefix] of ["job:", "queue:"].entries()) {
    await visit(page, "Placement");
    await act(page, button(page, `Add a rule for ${prefix}`), {
      fields: {},
      shows: "will be in slot",
      confirm: "Add rule",
      says: `Job ${job + 1}`,
    });
    await jobEnds(page, job + 1, "done");
  }
  assert.equal(new Set((await api(page, "status")).colocation.map(({ slot }) => slot)).size, 1);

  await sees(region(page, "Backups"), "The latest is of");
  await act(page, button(page, "Export"), {
    fields: { URL: given.target },
    shows: "The cluster stays as it is",
    confirm: "Start exporting",
    says: "Job 3 (export",
  });
  await sees(region(page, "Job 3"), "100%");
  await snapshot(page, "jobs");
});
