// Uses the dashboard in headless Chromium, by keyboard alone: node dashboard.js SCENE URL TOKEN ARGUMENT.
// With KINDRED_SCREENSHOTS set to a folder, it leaves a picture of each view there.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import axe from "axe-core";
import { chromium } from "playwright-core";

const VIEWS = ["Plan", "Hosts", "Sharing", "Storage", "Caches", "History"];
const [scene, url, token, argument] = process.argv.slice(2);

const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
const browser = await chromium.launch({
  executablePath,
  args: ["--disable-gpu", "--disable-quic", "--no-proxy-server"],
});
const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
page.setDefaultTimeout(150_000);

const complaints = [];
page.on("pageerror", (error) => complaints.push(error.stack));
page.on("dialog", (dialog) => complaints.push(`a script ran: ${dialog.message()}`));
page.on("request", (request) => request.url().startsWith(url) || complaints.push(`fetched ${request.url()}`));
page.on("console", (message) => /status of 40[19]/.test(message.text()) || complaints.push(message.text()));

/** Tabs to it, and presses Enter. */
async function press(role, name) {
  const target = page.getByRole(role, { name });
  await target.waitFor();
  for (let tabs = 0; !(await target.and(page.locator(":focus")).count()); tabs++) {
    assert(tabs < 60, `Tab does not reach ${name}`);
    await page.keyboard.press("Tab");
  }
  await page.keyboard.press("Enter");
}

async function signIn(typed) {
  await page.locator("#token:focus").fill(typed);
  await page.keyboard.press("Enter");
}

async function picture(name) {
  const folder = process.env.KINDRED_SCREENSHOTS;
  if (folder) await page.screenshot({ path: `${folder}/${name}.png`, fullPage: true });
}

async function checkAccessibility() {
  const { violations } = await page.evaluate(`${axe.source}; axe.run({ runOnly: ["wcag2a", "wcag2aa"] })`);
  complaints.push(...violations.map(({ id, nodes }) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`));
}

async function decide(verb, outcome) {
  await press("button", new RegExp(`^${verb}$`));
  await picture(`${verb.toLowerCase()}-asked`);
  await press("button", `${verb} plan ${argument}`);
  await page.getByRole("heading", { name: new RegExp(`^Plan ${argument} ?${outcome}`) }).waitFor();
  await picture(`${verb.toLowerCase()}-${argument}`);
}

/** Simulated guests have no disks. So a day of 50 datastores, and a curve for every VM, are added to the answers. */
async function simulateStorage() {
  const amend = (path, change) =>
    page.route(`**/api/v1/${path}`, async (route) => {
      const response = await route.fetch();
      const body = await response.json();
      await route.fulfill({ response, json: { ...body, ...change(body) } });
    });
  const series = (length, value) => Array.from({ length }, (_, place) => value(place));
  const end = Date.now();
  const time = (place) => new Date(end - (2880 - place) * 30_000).toISOString();
  await amend("traffic*", () => ({
    interval_seconds: 30,
    times: series(2880, time),
    read_bytes_per_second: series(2880, (at) => (at < 1500 ? 9e8 : 5e8) + 1e8 * Math.sin(at / 40)),
    written_bytes_per_second: series(2880, (at) => 2e8 + 5e7 * Math.sin(at / 90)),
    datastores: series(50, (n) => ({
      name: `san${n}`,
      latency_ms: series(2880, (at) => (n * n) / 100 + 1 + Math.sin(at / 99 + n)),
    })),
    moves: series(1500, (n) => ({
      plan: 1 + Math.floor(n / 500),
      route: `v${n}: h1 → h2`,
      state: "done",
      started_at: time(700 * (1 + Math.floor(n / 500)) + (n % 500) / 5),
      ended_at: time(701 * (1 + Math.floor(n / 500)) + (n % 500) / 5),
    })),
  }));
  await amend("datastores", () => ({
    datastores: series(50, (n) => ({
      datastore: { name: `san${n}`, capacity: 2 ** 42, state: "online" },
      location: `/srv/san${n}`,
      used_bytes: n * 2 ** 36,
      service: { ios_per_second: 90 * n, read_latency_ms: 1 + n / 5, write_latency_ms: 2 },
    })),
  }));
  const curve = (n) => series(12, (step) => ({ cache_size: 2 ** (22 + step), ratio: 1 / (1 + step ** 2 / (1 + n)) }));
  await amend("status", ({ vms }) => ({ vms: vms.map((vm, n) => ({ ...vm, miss_ratios: curve(n % 40) })) }));
}

const scenes = {
  /** Prints every view as a screen reader gets it. */
  async tour() {
    for (const view of VIEWS) {
      await press("link", new RegExp(`^${view}( |pending|running|$)(?!\\d)`));
      await page.locator("[aria-current]", { hasText: view }).waitFor();
      console.log(await page.locator("main").ariaSnapshot(), await page.locator("svg text").allTextContents());
      assert.equal(await page.locator("main img, main script").count(), 0, "a name became markup");
      assert(await page.evaluate("document.body.scrollWidth <= innerWidth"), `${view} is too wide`);
      for (const colorScheme of ["dark", "light"]) {
        await page.emulateMedia({ colorScheme });
        await checkAccessibility();
        await picture(`${argument}-${view.toLowerCase()}-${colorScheme}`);
      }
    }
  },
  /** The tour, and then one group of many. */
  async crowd() {
    await scenes.tour();
    for (const [view, list] of [
      ["Hosts", "Group"],
      ["Sharing", "Show"],
    ]) {
      await press("link", new RegExp(`^${view}$`));
      await page.getByRole("combobox", { name: list }).selectOption("2");
      await page.locator("option[value='2'][selected]").waitFor({ state: "attached" });
      await picture(`${argument}-${view.toLowerCase()}-group`);
    }
    await page.unrouteAll({ behavior: "ignoreErrors" });
  },
  async approve() {
    await page.getByRole("button", { name: "Approve" }).waitFor();
    await picture("small-plan-waiting");
    await decide("Approve", "running");
    await page.getByRole("heading", { name: new RegExp(`^Plan ${argument} ?done`) }).waitFor();
    assert.deepEqual(new Set(await page.locator("#steps .badge").allTextContents()), new Set(["done"]));
    await picture("approve-done");
  },
  reject: () => decide("Reject", "rejected"),
  /** As a viewer. */
  async look() {
    assert(await page.getByRole("button", { name: "Approve" }).isDisabled());
    await press("button", "Sign out");
    await signIn("not a token");
    await page.getByRole("alert").getByText("needs a valid token").waitFor();
    await checkAccessibility();
    await picture("sign-in");
  },
};

try {
  if (scene === "crowd") await simulateStorage();
  await page.goto(url);
  await signIn(token);
  await scenes[scene]();
} catch (error) {
  complaints.push(error.stack, await page.locator("body").innerText());
} finally {
  await browser.close();
}
assert.deepEqual(complaints, []);
