// What the page shows: live figures, hostile names, the keyboard, the themes, and a dashboard that freezes.

import assert from "node:assert/strict";
import { browse, button, reached, region, sees } from "./support.js";

const WELL = /^Applications can read and write$/;
const MARKUP = "<img/src=x/onerror=alert(1)>";

await browse(async (page) => {
  await sees(page, WELL);
  await sees(region(page, "Throughput"), /^requests\/s [1-9]/);
  await sees(region(page, "Latency"), /^p99 \d.* [µm]?s$/);
  await region(page, "Latency").locator("path.line[d*=L]").first().waitFor({ state: "attached" });
  await sees(region(page, "Groups"), "1 of 1 in sync");
  reached("live figures");

  const hasFocus = (locator) => locator.and(page.locator(":focus")).waitFor();
  await page.keyboard.press("Tab");
  await hasFocus(button(page, "Skip to the content"));
  await page.keyboard.press("2");
  await hasFocus(page.getByRole("heading", { name: "Groups", level: 1 }));
  for (const _ of ["Add group", "Move slots", "Rebalance"]) await page.keyboard.press("Tab");
  await page.keyboard.press("Enter");
  await page.getByLabel("Threshold").press("Enter");
  await sees(page.getByRole("dialog"), "Nothing has to move");
  await page.keyboard.press("Escape");
  await hasFocus(button(page, "Rebalance"));
  reached("the keyboard");

  await page.keyboard.press("7");
  await sees(region(page, "Hot keys"), `${MARKUP}\\x1b[2J\\u{202e}`);
  await sees(region(page, "Big keys"), `${MARKUP}\\x1b[2J\\u{202e}`);
  await sees(region(page, "Big keys"), "</code>\\xff\\x00\\n");
  await page.keyboard.press("6");
  await page.getByRole("searchbox").waitFor();
  await page.keyboard.press("/");
  await page.keyboard.type("script 1");
  // What was typed outlasts the redrawing, and its digit and its t were no shortcuts.
  await page.waitForResponse(/traffic/);
  await page.waitForResponse(/traffic/);
  await hasFocus(page.getByRole("searchbox"));
  assert.equal(await page.getByRole("searchbox").inputValue(), "script 1");
  await page.getByRole("searchbox").fill("<script>");
  await sees(page.getByRole("cell"), "<script>alert(2)</script>");
  await sees(page.getByRole("cell"), `"${MARKUP}\\r\\n"`);
  await page.getByRole("searchbox").fill("broken");
  await sees(page.getByRole("cell"), "键键\\xe9\\x94... (");
  assert.equal(await page.getByText("the end").count(), 0, "a long command is folded");
  await button(page, "More").click();
  await sees(page.getByRole("cell"), "the end");
  assert.equal(await page.locator("main :is(img, script)").count(), 0);

  await page.getByRole("link", { name: "Overview" }).click();
  await button(page, "Add group").click();
  await page.getByLabel("Name").fill(MARKUP);
  await page.getByLabel("Primary").fill("127.0.0.1:1");
  await button(page, "Preview").click();
  await sees(page.getByRole("dialog"), `"${MARKUP}" is not a group name`);
  assert.equal(await page.locator("dialog img").count(), 0);
  await page.keyboard.press("Escape");
  await page.getByRole("dialog").waitFor({ state: "detached" });
  reached("hostile names");

  const isDark = () =>
    page.evaluate(() => getComputedStyle(document.body).backgroundColor.match(/\d+/)[0] < 128);
  assert.equal(await isDark(), false);
  await page.emulateMedia({ colorScheme: "dark" });
  assert.equal(await isDark(), true);
  await page.keyboard.press("t");
  await page.reload();
  await sees(page, "Theme: light");
  assert.equal(await isDark(), false);

  await sees(page, WELL);
  reached("the wait for stale data");
  const notice = page.getByRole("alert").filter({ hasText: "The data is stale" });
  await sees(notice, /This is how things stood at .*, ([6-9]|\d\d) s ago/);
  assert.equal(await page.getByText(WELL).count(), 0);
  await sees(region(page, "Groups"), "g1");
  reached("stale data");
  await notice.waitFor({ state: "detached" });
});
