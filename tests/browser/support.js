// Drives the dashboard's page in Chromium. tests/control/page.rs starts the cluster and runs these scripts.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { chromium } from "playwright-core";

/** What the Rust side of the test has set up. */
export const given = JSON.parse(process.env.TEST_GIVEN);

// A little less than the harness waits, so that a failure names what was waited for.
const PATIENCE_MS = 50_000;
const FLAGS = ["--disable-gpu", "--disable-quic"];

/** Tells the Rust side how far the script has come. */
export const reached = (step) => console.log(`reached: ${step}`);

/** Runs `scenario`, and fails if the page threw, broke its security policy or called another site. */
export async function browse(scenario) {
  const browser = await chromium.launch({ executablePath: process.env.TEST_CHROMIUM, args: FLAGS });
  const page = await browser.newPage({ viewport: { width: 1400, height: 900 } });
  page.setDefaultTimeout(PATIENCE_MS);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => faults.push(`a script opened a dialog: ${dialog.message()}`));
  page.on("console", (message) => {
    // The API's refusals are logged too, and some are expected.
    const isFromApi = message.location().url.includes("/api/v1/");
    if (message.type() === "error" && !isFromApi) faults.push(`${message.location().url}: ${message.text()}`);
  });
  page.on("request", (request) => {
    if (!request.url().startsWith(`${given.url}/`)) faults.push(`a request for ${request.url()}`);
  });
  try {
    await page.goto(given.url);
    reached("the page");
    await scenario(page);
    assert.deepEqual(faults, []);
  } catch (error) {
    await snapshot(page, "failure");
    console.log(faults, await page.locator("body").innerText());
    throw error;
  } finally {
    await browser.close();
  }
}

/** Saves a picture for people to look at, if SLOTWAY_TEST_SCREENSHOTS names a folder. */
export async function snapshot(page, name) {
  const folder = given.screenshots;
  if (folder)
    await page.screenshot({
      path: `${folder}/${name}.png`,
      fullPage: !(await page.getByRole("dialog").count()),
    });
}

/** Sends an inline command as an application would, and gives the start of the reply. */
export async function send(address, command) {
  const socket = connect(...address.split(":").reverse());
  socket.write(`${command}\r\n`);
  try {
    return String((await once(socket, "data"))[0]);
  } catch (error) {
    return `-${error.code}`;
  } finally {
    socket.destroy();
  }
}

export const button = (scope, name) => scope.getByRole("button", { name, exact: true });
export const region = (page, name) => page.getByRole("region", { name, exact: true });
export const sees = (scope, text) => scope.getByText(text).filter({ visible: true }).first().waitFor();

/** One of the overview's large figures, with its label and its detail. */
export const figure = (page, label) =>
  page.locator(".figures > div").filter({ has: page.getByText(label, { exact: true }) });

export async function visit(page, title) {
  await page.getByRole("navigation").getByRole("link", { name: title }).click();
  await page.getByRole("heading", { name: title, level: 1 }).waitFor();
}

/** Asks the API directly, as the page's user. */
export const api = async (page, path) => (await page.request.get(`${given.url}/api/v1/${path}`)).json();

/** Fills in the open dialog's fields, by their labels. */
export async function fill(page, fields) {
  for (const [label, value] of Object.entries(fields)) {
    const field = page.getByRole("dialog").getByLabel(label).first();
    if (typeof value === "boolean") await field.setChecked(value);
    else if (typeof value === "object") await field.selectOption(value);
    else await field.fill(value);
  }
}

/** What an action may change. The epoch is left out, since it also rises when a proxy is late. */
async function changeable(page) {
  const [{ groups, colocation }, jobs] = [await api(page, "status"), await api(page, "jobs")];
  return { groups, colocation, jobs: jobs.map(({ id, state, rate_limit }) => ({ id, state, rate_limit })) };
}

/** Takes an action through its dialog, and checks that the preview says `shows` and changes nothing. */
export async function act(page, opener, { fields, shows, confirm, says }) {
  await opener.click();
  const [dialog, before] = [page.getByRole("dialog"), await changeable(page)];
  if (fields) {
    await fill(page, fields);
    await button(dialog, "Preview").click();
  }
  await sees(dialog, shows);
  assert.deepEqual(await changeable(page), before);
  await button(dialog, confirm).click();
  await dialog.waitFor({ state: "detached" });
  await sees(page.getByRole("status"), says);
  reached(confirm);
}

/** Waits until the list of earlier jobs has this one in this state. */
export async function jobEnds(page, id, state) {
  await sees(region(page, "Earlier jobs").locator(`tr[data-key="${id}"]`), state);
  reached(`the end of job ${id}`);
}
