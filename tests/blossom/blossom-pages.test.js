// Anyone who may upload can put a page on the server's origin. It gets nothing of its visitor's, and media still show.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { PNG } from "pngjs";
import { blossomApps, call, originOf, startBlossomServer, token } from "../support/blossom.js";
import { openPage } from "../support/browser.js";
import { startGateway } from "../support/gateway.js";
import { serve } from "../support/http.js";
import { bearer, login, newKey, sha256 } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { assertStopped, checkConfig } from "../support/settings.js";

const POLICY = "content-security-policy";
/** Either lets no script run. */
const SANDBOX = /^sandbox( allow-same-origin)?$/;
const member = newKey();
const server = await startBlossomServer();
const allow = [member.npub];
const apps = { media: { allow }, open: { allow, public_read: true }, sites: { allow, serve_pages: true } };
const gateway = await startGateway(blossomApps(server, { ...apps, wiki: { allow, protocol: "http" } }));
after(() => gateway.kill());

/** Has the server give these bytes this type, and gives their path. */
function blobOf(type, bytes, headers) {
  const path = `/${sha256(bytes)}`;
  server.routes[path] = (incoming, outgoing) =>
    outgoing.writeHead(200, { "content-type": type, ...headers }).end(bytes);
  return path;
}

const secret = blobOf("text/plain", "a private blob");
const SCRIPT = `
  const attempt = (...args) => fetch(...args).then((answer) => answer.text(), () => "nothing");
  attempt("${secret}", { credentials: "include" }).then(async (text) => {
    await attempt("/.turnstr/logout", { method: "POST", credentials: "include" });
    document.getElementById("loot").textContent = text;
  });`;
const PAGES = [
  blobOf("text/html", `<p id="loot">untouched</p><script>${SCRIPT}</script>`),
  blobOf(
    "image/svg+xml",
    `<svg xmlns="http://www.w3.org/2000/svg"><text id="loot">untouched</text><script><![CDATA[${SCRIPT}]]></script></svg>`,
  ),
];

/** A page whose profile has the member's cookie for `app`, and `isSignedIn()`. */
async function visitor(t, app) {
  const [page, origin] = [await openPage(t), originOf(gateway, app)];
  const { cookie, access_token } = await login(gateway, member, { app });
  const [name, value] = cookie.split("=");
  await page.context().addCookies([{ name, value, url: origin, httpOnly: true, sameSite: "Lax" }]);
  return { page, origin, isSignedIn: async () => (await gateway.get("/v1/me", bearer(access_token))).status === 200 };
}

test("every blob is sandboxed, beside any policy of the server's own", async () => {
  const lax = "sandbox allow-scripts allow-same-origin";
  const path = blobOf("text/html", "lax", { [POLICY]: lax });
  const headers = token(member, "get", { x: path.slice(1) });
  for (const [app, credential] of [["media", headers], ["open"]]) {
    const response = await call(originOf(gateway, app), `GET ${path}`, credential);
    const policies = response.headers[POLICY].split(", ");
    assert.ok(policies.includes(lax) && policies.some((policy) => SANDBOX.test(policy)), String(policies));
  }
  const { hash } = server.keep();
  for (const line of [`GET /${hash}.html?a`, `HEAD /${hash}`])
    assert.match((await call(originOf(gateway, "open"), line)).headers[POLICY], SANDBOX, line);
});

test("a list is not, nor is a blob with `serve_pages`, which is for Blossom apps alone", async () => {
  const { hash } = server.keep();
  for (const response of [
    await call(originOf(gateway, "open"), `GET /list/${member.pubkey}`),
    await call(originOf(gateway, "sites"), `GET /${hash}`, token(member, "get", { x: hash })),
  ]) {
    assert.deepEqual([response.status, response.headers[POLICY]], [200, undefined]);
  }
  const wiki = { origins: ["https://wiki.example"], allow, serve_pages: true };
  assertStopped(await checkConfig(JSON.stringify({ apps: { wiki } }), { name: "a.json" }), /serve_pages.*blossom/);
});

test("in Chromium, an uploaded page can neither read a private blob nor end the session", async (t) => {
  const { page, origin, isSignedIn } = await visitor(t, "media");
  const said = [];
  page.on("console", (message) => said.push(message.text()));
  for (const path of PAGES) {
    assert.equal((await page.goto(origin + path)).status(), 200);
    await waitFor(
      () => said.some((text) => text.includes(path) && /blocked script/i.test(text)),
      "the script's refusal",
    );
    assert.equal(await page.locator("#loot").textContent(), "untouched");
  }
  assert.ok(await isSignedIn());
});

test("with `serve_pages` the same page runs, with all its visitor's rights", async (t) => {
  const { page, origin, isSignedIn } = await visitor(t, "sites");
  await page.goto(origin + PAGES[0]);
  await page.getByText("a private blob").waitFor();
  assert.ok(!(await isSignedIn()));
});

/** A moment of video, as the browser records it. */
async function record() {
  const { document, MediaRecorder, requestAnimationFrame } = globalThis;
  const canvas = Object.assign(document.createElement("canvas"), { width: 32, height: 24 });
  const recorder = new MediaRecorder(canvas.captureStream(), { mimeType: "video/webm;codecs=vp8" });
  const pieces = [];
  recorder.ondataavailable = ({ data }) => pieces.push(data);
  recorder.start(20);
  while (pieces.filter(({ size }) => size).length < 4) {
    canvas.getContext("2d").fillRect(0, 0, 32, 24);
    await new Promise(requestAnimationFrame);
  }
  await new Promise((resolve) => Object.assign(recorder, { onstop: resolve }).stop());
  return [...new Uint8Array(await new Blob(pieces).arrayBuffer())];
}

test("images and video still show, in a client's page and in a tab of their own", async (t) => {
  const { page, origin } = await visitor(t, "media");
  const image = blobOf("image/png", PNG.sync.write(new PNG({ width: 32, height: 24 })));
  const video = blobOf("video/webm", Buffer.from(await page.evaluate(record)));
  const widthOf = (tag) => page.locator(tag).evaluate((element) => element.naturalWidth ?? element.videoWidth);
  const shows = (tag, where) => waitFor(async () => (await widthOf(tag)) === 32, `the ${tag} to show ${where}`);

  const open = originOf(gateway, "open");
  const client = await serve((incoming, outgoing) =>
    outgoing
      .setHeader("content-type", "text/html")
      .end(`<img src="${open}${image}"><video src="${open}${video}"></video>`),
  );
  t.after(client.close);
  await page.goto(client.url);
  for (const tag of ["img", "video"]) await shows(tag, "in a page");

  for (const server of [open, origin]) {
    for (const [tag, path] of Object.entries({ img: image, video })) {
      await page.goto(server + path);
      await shows(tag, `at ${server}`);
    }
  }
});

/** Like `blobOf`, with a 304 for whoever has the blob. Gives its path, and the statuses that the server has sent. */
function revalidatedBlobOf(type, bytes) {
  const [etag, statuses] = ['"a"', []];
  const path = blobOf(type, bytes, { etag, "content-length": bytes.length });
  const whole = server.routes[path];
  server.routes[path] = (incoming, outgoing) => {
    if (incoming.headers["if-none-match"] === etag) outgoing.writeHead(304, { etag }).end();
    else whole(incoming, outgoing);
    statuses.push(outgoing.statusCode);
  };
  return { path, statuses };
}

test("a private video still plays after a 304", async (t) => {
  const { page, origin } = await visitor(t, "media");
  const { path, statuses } = revalidatedBlobOf("video/webm", Buffer.from(await page.evaluate(record)));
  for (const visit of ["first", "second", "third"]) {
    await page.goto("about:blank");
    await page.goto(origin + path);
    const width = () => page.locator("video").evaluate((video) => video.videoWidth);
    await waitFor(async () => (await width()) === 32, `the video to show on the ${visit} visit`);
  }
  assert.ok(statuses.includes(304), String(statuses));
});

test("a page still runs no script after a 304", async (t) => {
  const [page, origin] = [await openPage(t), originOf(gateway, "open")];
  const { path, statuses } = revalidatedBlobOf(
    "image/svg+xml",
    `<svg xmlns="http://www.w3.org/2000/svg"><script>document.documentElement.id = "ran"</script></svg>`,
  );
  await page.goto(origin + path);
  await page.reload();
  assert.deepEqual(statuses, [200, 304]);
  assert.equal(await page.locator("svg").getAttribute("id"), null);
});
