// The browser's half of live-page.sh. It speaks the DevTools protocol over a pipe.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

const [url, ownPid, peerPid, screenshot] = process.argv.slice(2);
// Chromium's sandbox does not start as root.
const flags = ["--headless", "--remote-debugging-pipe", "--user-data-dir=browser", "--disable-background-networking",
  ...process.getuid() === 0 ? ["--no-sandbox"] : []];
const browser = spawn(process.env.CHROMIUM, flags, { stdio: ["ignore", "ignore", "ignore", "pipe", "pipe"] });

const waiting = [], events = [];
let unread = "", sessionId;
browser.stdio[4].setEncoding("utf8").on("data", text => {
  const messages = (unread + text).split("\0");
  unread = messages.pop();
  for (const message of messages.map(one => JSON.parse(one))) {
    message.id ? waiting[message.id - 1](message) : events.push(message);
  }
});

async function call(method, params = {}) {
  const { result, error } = await new Promise(resolve => {
    browser.stdio[3].write(JSON.stringify({ id: waiting.push(resolve), sessionId, method, params }) + "\0");
  });
  assert.equal(error, undefined);
  return result;
}

async function sees(what, expression) {
  const deadline = Date.now() + 60_000;
  while ((await call("Runtime.evaluate", { expression })).result.value !== true) {
    assert(Date.now() < deadline, `the page does not show ${what}`);
    await sleep(200);
  }
  console.log(`ok: ${what}`);
}

const count = selector => `document.querySelectorAll(${JSON.stringify(selector)}).length`;
const resize = (width, height) =>
  call("Emulation.setDeviceMetricsOverride", { width, height, deviceScaleFactor: 1, mobile: false });
const seen = method => events.filter(event => event.method === method).map(event => event.params);

try {
  const { targetId } = await call("Target.createTarget", { url: "about:blank" });
  ({ sessionId } = await call("Target.attachToTarget", { targetId, flatten: true }));
  for (const domain of ["Runtime", "Network", "Log"]) await call(`${domain}.enable`);
  await resize(1120, 640);
  await call("Page.navigate", { url });

  await sees("four healthy replicas", `${count(".state.ok, .state.up")} === 4`);
  await sees("decided slots in four lanes", `${count("#lanes span")} === 4 && ${count("#lanes .batch")} > 10`);
  await sees("throughput and latency", `/[1-9]/.test($("rate").textContent) && /p50 \\d/.test($("p50").textContent)`);
  await sees("new rounds, without a reload", `(window.first ??= $("rounds").textContent) !== $("rounds").textContent`);
  if (screenshot) await sleep(50_000);

  process.kill(peerPid, "SIGKILL");
  await sees("a dead replica", `${count(".state.down")} === 1 && ${count("#lanes .skip")} > 0`);
  if (screenshot) {
    await sleep(10_000);
    writeFileSync(screenshot, (await call("Page.captureScreenshot")).data, "base64");
  }
  await resize(360, 700);
  await sees("all of itself on a phone", "document.documentElement.scrollWidth <= 360");
  await sees("markup as text", `(drawReplicas({ replica: 0, health: "ok", applied_slot: 0, peers: [] }, ["<img>"]),
    ${count("img")} === 0 && $("replicas").textContent.includes("<img>"))`);
  assert.deepEqual([...seen("Runtime.exceptionThrown"), ...seen("Log.entryAdded")], []);

  process.kill(ownPid, "SIGTERM");
  await sees("that its replica has gone", `!$("notice").hidden && ${count(".stale")} === 1`);
  const requests = seen("Network.requestWillBeSent").map(({ request }) => request);
  assert.deepEqual(requests.filter(one => one.method !== "GET" || !one.url.startsWith(url)), []);
  console.log("ok: it only reads, and only from its replica");
} finally {
  sessionId = undefined;
  call("Browser.close");
  await once(browser, "exit");
}
