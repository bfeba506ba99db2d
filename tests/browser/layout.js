// Two hundred groups, one of them down and one with a long name, on a telephone in dark mode.

import assert from "node:assert/strict";
import { browse, button, given, reached, region, sees, snapshot, visit } from "./support.js";

const [WIDTH, HEIGHT] = [390, 800];

await browse(async (page) => {
  await sees(region(page, "Service"), "group g150 is down");
  await sees(region(page, "Groups").getByRole("row").nth(1), "g150");
  await snapshot(page, "many");
  await page.setViewportSize({ width: WIDTH, height: HEIGHT });
  await page.emulateMedia({ colorScheme: "dark" });
  assert.ok((await page.locator("aside").boundingBox()).height < HEIGHT / 8);

  const overflowing = () =>
    page.$$eval(
      ":is(main, dialog) :is(td, button, input, select, h2, p)",
      (all, width) =>
        all.filter((one) => one.getBoundingClientRect().right > width).map((one) => one.outerHTML),
      WIDTH,
    );
  const views = {
    Overview: "Latest events",
    Groups: "g150",
    Proxies: "Mean latency",
    Jobs: "Backups",
    Events: "+odown",
    "Slow log": "as the server saw it",
    "Hot and big keys": "Scan again",
    Placement: "Across groups",
  };
  for (const [title, text] of Object.entries(views)) {
    await visit(page, title);
    await page.locator(".view").getByText(text).first().waitFor({ state: "attached" });
    assert.deepEqual(await overflowing(), [], title);
    await snapshot(page, `narrow-${title}`);
    reached(title);
  }

  await visit(page, "Groups");
  await page.getByRole("searchbox").fill(given.long_name);
  await page.getByRole("region", { name: "Group g150" }).waitFor({ state: "detached" });
  const table = region(page, `Group ${given.long_name}`).getByRole("group");
  await table.focus();
  await table.and(page.locator(":focus")).waitFor();
  await button(page, "Move slots").click();
  await page.getByLabel("To group").selectOption(given.long_name);
  assert.deepEqual(await overflowing(), []);
  await snapshot(page, "narrow-dialog");
});
