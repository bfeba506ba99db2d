// Steering a move, changing rules, importing, and fixing a stray key.

import assert from "node:assert/strict";
import { act, api, browse, button, fill, given, jobEnds, reached, region, sees, visit } from "./support.js";

await browse(async (page) => {
  const dialog = page.getByRole("dialog");

  await button(page, "Check and fix").click();
  await button(dialog, "Preview").click();
  await sees(dialog, given.stray);
  await button(dialog, "Fix").click();
  await sees(dialog, "These keys go to their owners");
  await button(dialog, "Move stray keys").click();
  await jobEnds(page, 1, "done");

  await button(page, "Move slots").click();
  await fill(page, { "These slots": "9-16384" });
  await button(dialog, "Preview").click();
  await sees(dialog, '"9-16384" is not a slot');
  await button(dialog, "Close").click();

  await act(page, button(page, "Move slots"), {
    fields: { "To group": { label: "g2" }, "These slots": "0–3999, 4000 - 8000,", "Most keys a second": "1" },
    shows: "at most 1 key a second",
    confirm: "Start moving",
    says: "Job 2 (move 0-8000 to g2) has started",
  });
  const job = region(page, "Job 2");
  await job.getByRole("progressbar", { name: "Progress of g1" }).waitFor();
  await act(page, button(job, "Pause"), { shows: "Copying stops", confirm: "Pause job", says: "is paused" });
  await act(page, button(job, "Limit"), {
    fields: { "Most MiB a second": "1.5", "Most keys a second": "2" },
    shows: "at most 1.5 MiB and 2 keys a second",
    confirm: "Set limit",
    says: "Job 2 copies",
  });
  assert.deepEqual((await api(page, "jobs/2")).rate_limit, { keys_per_second: 2, bytes_per_second: 1572864 });
  await act(page, button(job, "Limit"), {
    fields: { "Most MiB a second": "0.01" },
    shows: "at most 10.2 KiB",
    confirm: "Set limit",
    says: "Job 2 copies at most 10.2 KiB",
  });
  await sees(job, "at most 10.2 KiB");
  await button(job, "Limit").click();
  assert.equal(await dialog.getByLabel("Most MiB a second").inputValue(), "0.01");
  await fill(page, { "Most keys a second": "1e30" });
  await button(dialog, "Preview").click();
  await dialog.locator("input:invalid:focus").waitFor();
  await page.goBack();
  await dialog.waitFor({ state: "detached" });
  await page.getByRole("heading", { name: "Jobs", level: 1 }).waitFor();
  assert.match(page.url(), /#jobs$/);

  await button(job, "Cancel").click();
  const preview = await button(dialog, "Preview").boundingBox();
  await page.mouse.click(preview.x + 9, preview.y + 9);
  await button(dialog, "Cancel job").click({ trial: true });
  // What the browser sends for the second half of a double click.
  await button(dialog, "Cancel job").dispatchEvent("click", { detail: 2 });
  await button(dialog, "Close").click();
  assert.equal((await api(page, "jobs/2")).state, "paused");
  reached("careful dialogs");

  await act(page, button(job, "Resume"), { shows: "carries on", confirm: "Resume job", says: "is running" });
  await button(job, "Pause").click();
  await sees(dialog, "copied so far");
  await dialog.getByText(await dialog.getByText("copied so far").innerText()).waitFor({ state: "detached" });
  await button(dialog, "Close").click();
  reached("a preview that follows its job");
  await act(page, button(job, "Cancel"), {
    fields: {},
    shows: "The copies are deleted",
    confirm: "Cancel job",
    says: "is being cancelled",
  });
  await jobEnds(page, 2, "cancelled");

  await act(page, button(page, "Import"), {
    fields: { URL: given.source },
    shows: "stop the source's writers",
    confirm: "Start importing",
    says: "Job 3 (import",
  });
  await act(page, button(region(page, "Job 3"), "Finish"), {
    fields: {},
    shows: "Every key is compared",
    confirm: "Finish import",
    says: "is finishing",
  });
  await jobEnds(page, 3, "done");

  await visit(page, "Placement");
  await act(page, button(page, "Add rule"), {
    fields: { "Keys with this prefix": "<b>queue:" },
    shows: "Every key of prefix <b>queue: will be in slot",
    confirm: "Add rule",
    says: "Job 4",
  });
  await jobEnds(page, 4, "done");
  await visit(page, "Placement");
  await page.getByLabel("Key", { exact: true }).fill("<b>queue:1");
  await button(page, "Locate").click();
  await sees(region(page, "Locate a key"), "the rule for prefix <b>queue:");
  await page.getByLabel("Key", { exact: true }).fill("another");
  await region(page, "Locate a key").getByRole("table").waitFor({ state: "detached" });
  await act(page, button(page, "Remove prefix <b>queue:"), {
    fields: {},
    shows: "will cross groups, and be slower",
    confirm: "Remove rule",
    says: "Job 5",
  });
  await jobEnds(page, 5, "done");
});
