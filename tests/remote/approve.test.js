// `turnstr approve`: a key file answers a sign-in page's link.
import assert from "node:assert/strict";
import { test } from "node:test";
import { cli, gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { assertFailed, assertSignedIn, formatUri, inbox, outcome, seal, startConnect } from "../support/nip46.js";
import { bearer, login, newKey, now } from "../support/nostr.js";
import { openLink } from "../support/relay-link.js";
import { deadRelay, nodeRelay } from "../support/relays.js";
import { assertStopped } from "../support/settings.js";
import { randomHex } from "../support/signers.js";
import { onTerminal } from "../support/terminal.js";

const key = newKey();
const gateway = await startGateway({
  apps: { wiki: { title: "The Wiki", origins: ["https://wiki.example"], allow: ["*"] } },
});
const KEY_FILE = ["--key-file", gateway.writeFile("me.key", `${key.nsec}\n`)];
const approve = (uri) => cli(["approve", uri, "--yes", ...KEY_FILE]);

function assertApproved({ code, output }) {
  assert.equal(code, 0, output);
  assert.match(output, /Signed/);
  assert.ok(!output.includes(key.nsec) && !output.includes(key.hex));
  return output;
}

function assertDescribed(output) {
  for (const part of ["Sign in to The Wiki", `${gateway.url}/v1/login`, "wiki\n", key.npub]) {
    assert.ok(output.includes(part), `${part} is not in:\n${output}`);
  }
}

/** Plays a client that asks for this event as soon as it is paired, and gives the command's result. */
async function askedToSign(t, template) {
  const [client, relay] = [newKey(), await nodeRelay()];
  const link = await openLink(relay.url);
  t.after(() => link.close());
  const requests = [
    { id: "1", method: "sign_event", params: [JSON.stringify({ created_at: now(), content: "", ...template })] },
    { id: "2", method: "logout", params: [] },
  ];
  const next = (event) =>
    event.pubkey !== client.pubkey && requests.length && link.post(seal(client, event.pubkey, requests.shift()));
  await link.subscribe(inbox(client.pubkey), next).answer();
  return approve(formatUri("nostrconnect", { pubkey: client.pubkey, relays: [relay.url], secret: randomHex() }));
}

const tagsFor = (url) => Object.entries({ u: url, method: "POST", challenge: "wiki:abc" });

test("without a terminal it needs --yes, and leaves the link unused until then", async () => {
  const { id, uri } = await startConnect(gateway, { app: "wiki" });
  for (const input of ["", "n\n", "y\n"])
    assertStopped(await cli(["approve", uri, ...KEY_FILE], { input }), /nothing was done/, /--yes/);
  assertDescribed(assertApproved(await approve(uri)));
  assertSignedIn(await outcome(gateway, id), key);
});

test("on a terminal it shows what it will sign, and waits for a yes", async (t) => {
  const { id, uri } = await startConnect(gateway, { app: "wiki" });
  const terminal = onTerminal(t, ["approve", uri, ...KEY_FILE]);
  assertDescribed(await terminal.question());
  const news = assertOk(await gateway.post("/v1/connect/wait", { id, seen: "pairing" }));
  assert.deepEqual(news, { status: "pending", stage: "signing" });
  terminal.type("y");
  assertApproved(await terminal.ended());
  assertSignedIn(await outcome(gateway, id), key);
});

test("anything but a yes declines, and the page is told", async (t) => {
  for (const answer of ["n", ""]) {
    const { id, uri } = await startConnect(gateway);
    const terminal = onTerminal(t, ["approve", uri, ...KEY_FILE]);
    await terminal.question();
    terminal.type(answer);
    assertStopped(await terminal.ended(), /nothing was done/);
    assertFailed(await outcome(gateway, id), "SIGNER_REFUSED");
  }
});

test("--yes asks nothing, and the key may come from the environment", async (t) => {
  const { id, uri } = await startConnect(gateway);
  const terminal = onTerminal(t, ["approve", uri, "--yes"], { env: { TURNSTR_SECRET_KEY: key.hex } });
  assert.doesNotMatch(assertApproved(await terminal.ended()), /y\/N/);
  assertSignedIn(await outcome(gateway, id), key);
});

test("it signs to link its key to an account", async () => {
  const headers = bearer((await login(gateway)).access_token);
  const { event } = assertOk(await gateway.post("/v1/me/keys/challenge", {}, { headers }));
  const { id, uri } = await startConnect(gateway, { event });
  const added = newKey();
  assert.match(
    assertApproved(await cli(["approve", uri, "-y"], { env: { TURNSTR_SECRET_KEY: added.hex } })),
    /Add this key/,
  );
  assertOk(await gateway.post("/v1/me/keys", { event: (await outcome(gateway, id)).event }, { headers }));
});

test("it reaches a gateway at a name under localhost", async (t) => {
  const named = await gatewayFor(t, ({ port }) => ({ server: { public_url: `http://auth.localhost:${port}` } }));
  const { id, uri } = await startConnect(named);
  assertApproved(await approve(uri));
  assertSignedIn(await outcome(named, id), key);
});

test("it passes over a relay that is down, and names those that it tried if all are", async () => {
  const [dead, { id, uri }] = [await deadRelay(), await startConnect(gateway)];
  assertStopped(await approve(uri.replace(/relay=[^&]+/, `relay=${dead}`)), new RegExp(dead));
  assertApproved(await approve(uri.replace("?", `?relay=${dead}&`)));
  assertSignedIn(await outcome(gateway, id), key);
});

test("it says what is wrong with a link that is cut, unknown or no link, and when there is no key", async () => {
  const { uri } = await startConnect(gateway);
  assertStopped(await approve(uri.split("&")[0]), /quotes/);
  assertStopped(await approve(uri.replace(/[0-9a-f]{64}/, newKey().pubkey)), /expired/);
  assertStopped(await approve(`${gateway.url}/login`), /nostrconnect:\/\//);
  assertStopped(await cli(["approve", uri]), /--key-file/);
});

test("it signs nothing but a sign-in, whoever made the link", async (t) => {
  for (const template of [
    { kind: 1, tags: tagsFor(`${gateway.url}/v1/login`) },
    { kind: 27235, tags: tagsFor("https://wiki.example/delete") },
    { kind: 27235, tags: tagsFor(`${gateway.url}/v1/login`).slice(0, 2) },
  ]) {
    assertStopped(await askedToSign(t, template), /nothing was signed/);
  }
});

test("the text to be signed cannot steer the terminal, or forge a line", async (t) => {
  const content = "Hello\u001b[2J\n  Address:   https://bank.example";
  const { output } = await askedToSign(t, { kind: 27235, tags: tagsFor(`${gateway.url}/v1/login`), content });
  assert.doesNotMatch(output.replaceAll("\n", ""), /\p{Cc}/u);
  assert.equal(output.match(/^ *Address:/gm).length, 1, output);
});
