// Logging in and out, as an admin and as a read-only user.

import assert from "node:assert/strict";
import { act, api, browse, button, given, reached, region, sees, visit } from "./support.js";

const VIEWS = [
  "Overview",
  "Groups",
  "Proxies",
  "Jobs",
  "Events",
  "Slow log",
  "Hot and big keys",
  "Placement",
];

await browse(async (page) => {
  const logIn = async (name, password) => {
    await page.getByLabel("Name").fill(name);
    await page.getByLabel("Password").fill(password);
    await page.keyboard.press("Enter");
  };
  const actions = page.locator("button.action");

  await logIn("admin", "not the password");
  await page.getByRole("alert").waitFor();
  assert.equal(await page.getByRole("navigation").count(), 0);

  await page.getByLabel("Password").fill(given.admin_password);
  await page.getByRole("alert").waitFor({ state: "detached" });
  await button(page, "Log in").dblclick();
  await visit(page, "Groups");
  assert.notEqual(await actions.count(), 0);
  assert.equal(await page.evaluate(() => document.cookie), "");
  await act(page, button(page, "Settings"), {
    fields: { Weight: "3" },
    shows: "No slot moves",
    confirm: "Apply",
    says: "were changed",
  });
  await visit(page, "Events");
  await sees(region(page, "History").getByRole("row", { name: "+set" }), /admin from 127\.0\.0\.1/);
  await page.getByRole("searchbox").fill("+login");
  await sees(page, "1 event, newest first");

  const login = { data: { name: "admin", password: given.admin_password } };
  assert.equal((await page.request.post(`${given.other_url}/api/v1/session`, login)).status(), 200);
  assert.equal((await api(page, "session")).name, "admin", "a login to another cluster ends none here");
  await page.request.patch(`${given.url}/api/v1/accounts/viewer`, { data: { role: "admin" } });
  await button(page, "Log out admin").click();

  await logIn("viewer", given.viewer_password);
  assert.equal(await page.getByRole("searchbox").inputValue(), "", "a filter outlasts no session");
  await visit(page, "Groups");
  await actions.first().waitFor();
  await page.request.patch(`${given.url}/api/v1/accounts/viewer`, { data: { role: "read-only" } });
  await sees(page, "read-only");
  for (const title of VIEWS) {
    await visit(page, title);
    await page.locator(".view .card").first().waitFor();
    assert.equal(await actions.count(), 0, `${title} offers an action`);
  }
  reached("read-only views");

  await page.context().clearCookies();
  await button(page, "Log in").waitFor();
  assert.doesNotMatch(await page.locator("body").innerText(), /127\.0\.0\.1/);
});
