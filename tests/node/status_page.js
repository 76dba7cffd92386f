// Uses the status page as an operator would. tests/e2e/operations/status_page.rs starts the proxy:
//   node status_page.js SCENARIO URL [ARGUMENT...]

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { chromium } from "playwright-core";

const [scenario, url, ...scenarioArguments] = process.argv.slice(2);

const browser = await chromium.launch({
  executablePath: process.env.CHROMIUM ?? execSync("command -v chromium").toString().trim(),
  // Nothing may leave this machine.
  args: [
    "--no-proxy-server",
    "--disable-quic",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ],
});
const page = await browser.newPage({ viewport: { width: 1400, height: 800 }, locale: "en-GB" });

/** Script errors, breaches of the policy, and requests to anywhere else. @type {string[]} */
const faults = [];
page.on("pageerror", (error) => faults.push(error.message));
page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
page.on(
  "console",
  (message) =>
    message.type() !== "error" ||
    message.text().startsWith("Failed to load resource") ||
    faults.push(message.text()),
);

/** @param {string} selector @param {string | RegExp} hasText */
async function shows(selector, hasText) {
  await page.locator(selector, { hasText }).first().waitFor();
}

/** @param {string} command @param {string} key */
async function explain(command, key) {
  await page.fill("#command", command);
  await page.fill("#key", key);
  await page.press("#key", "Enter");
}

async function traffic() {
  await shows("#totals > div", /^Keys\/s[1-9]/);
  await shows("#totals > div", /^Hit ratio[1-9]\d\.\d%/);
  await shows("#totals > div", /^p99 latency[1-9][\d.]* (µs|ms|s)$/);
  await shows("#routes summary", /^"session:"route sessions: replicate[1-9].*%/);
  await shows("#routes summary", /^primarypool objects2 of 3 up/);
  await shows("#servers tr:nth-child(2)", /^objects127\.0\.0\.1:\d+down/);
  await shows("#servers tr", /^counters.*up[1-9].*%.* (µs|ms)/);
  await shows("#events tr", /^guardedgutter[1-9]/);
  await shows("#backlog td.number", /^[1-9]/);
  await shows("#reload", /Applied at .* Generation 2 is serving/);

  await explain("gte", "a");
  await shows("#explanation", "did you mean `get`?");
  await explain("set", "session:42");
  await shows("#explanation", /route sessions[^]*servers: 127/);

  if (process.env.STATUS_SCREENSHOT) {
    await shows("#about", /up (\d\d s|.* min)/);
    await page.screenshot({ path: process.env.STATUS_SCREENSHOT, fullPage: true });
  }

  // What the reader unfolds stays so through the next polls.
  await page.locator("#routes summary", { hasText: "pool logins" }).click();
  await page.waitForResponse("**/status");
  await page.waitForResponse("**/status");
  assert.equal(await page.locator("#routes div.row:visible", { hasText: "server 127" }).count(), 2);

  await page.route("**/status", (route) => route.abort());
  await shows("#readiness", "unreachable");
  await page.unroute("**/status");
  await shows("body:not(.stale) #readiness", /^ready/);
}

async function markup() {
  const [awkward, token, configFile] = scenarioArguments;
  for (const kind of ["listener", "route", "pool"]) await shows("#routes", awkward + kind);
  await shows("#servers", `${awkward}pool`);

  for (const [typed, answer] of [
    ["", "Enter the admin token"],
    ["wrong", "The admin token is wrong"],
    [token, "servers: 127.0.0.1"],
  ]) {
    if (typed) {
      await page.fill("#token", typed);
      await page.press("#token", "Enter");
    }
    await explain("get", `${awkward}&key=b`);
    await shows("#explanation", answer);
  }
  await shows("#explanation", `get ${JSON.stringify(`${awkward}&key=b`)}`);

  const hot = { key: awkward, per_second: 12345, listener: "<b>", server: "<i>", promoted: true };
  await page.route("**/hot-keys", async (route) => {
    const isAllowed = route.request().headers().authorization?.startsWith("Bearer ");
    await route.fulfill(isAllowed ? { json: { keys: [hot] } } : { status: 401 });
  });
  await shows("#hot-keys tr", `${awkward} promoted<b><i>12,345`);
  await page.route("**/hot-keys", (route) => route.fulfill({ status: 404 }));
  await shows("#hot-keys", /^none$/);

  const config = readFileSync(configFile, "utf8");
  writeFileSync(configFile, `${config}"<img src=x>": 1\n`);
  await shows("#reload", /Refused at[^]*<img src=x>/);
  await shows("#problems", "was refused");
  assert.equal(await page.locator("img").count(), 0);

  writeFileSync(configFile, config.replaceAll("#route", "#renamed"));
  await shows("#routes", `${awkward}renamed`);
  // The routes can be a poll ahead of the reload's result.
  await page.locator("#problems:empty").waitFor({ state: "attached" });
}

try {
  const run = { traffic, markup }[scenario];
  assert.ok(run, `there is no scenario ${scenario}`);
  await page.goto(url);
  await run();
  assert.deepEqual(faults, []);
  console.log("all checks passed");
} catch (error) {
  console.error(faults, await page.innerText("body"));
  throw error;
} finally {
  // The page goes on polling, and a handler that outlived it would throw.
  await page.unrouteAll({ behavior: "ignoreErrors" });
  await browser.close();
}
