// The hosted signer's approval page, in Chromium.
import assert from "node:assert/strict";
import { test } from "node:test";
import { addExtension, openPage, press, recordRequests, seeHeading, signIn } from "../support/browser.js";
import { startGateway } from "../support/gateway.js";
import { parseUri } from "../support/nip46.js";
import { newKey } from "../support/nostr.js";
import { builtinRelay } from "../support/relays.js";
import {
  assertAsked,
  assertError,
  assertResult,
  assertSigned,
  bunkerUri,
  pair,
  relayClient,
  template,
} from "../support/signer-clients.js";

const [team, owner] = [newKey(), newKey()];
const gateway = await startGateway({
  signer: {
    create_account: true,
    keys: { team: { secret: team.hex, permissions: ["sign_event:7"], owners: [owner.npub] } },
  },
});
const { pubkey: signer } = parseUri(await bunkerUri(gateway, "team"));

const newClient = (t, to = signer) => relayClient(t, [builtinRelay(gateway)], to);
const paired = async (t) => pair(gateway, await newClient(t), { name: "team" });

/** Sends a request that needs approval. Gives its page's URL, and a wait for the answer that follows. */
async function ask(client, method, params) {
  const first = await client.call(method, params);
  assertAsked(first, gateway);
  return { url: first.error, answer: () => client.answer(first.id, 2) };
}

async function ownerAt(t, url) {
  const page = await openPage(t);
  await signIn(page, gateway.url, owner);
  await page.goto(url);
  return page;
}

test("only an owner's login shows the client and the exact event, and Allow once signs it once", async (t) => {
  const client = await paired(t);
  const fields = { content: "<img src=x onerror=alert(1)>\npay \u202e001", tags: [["t", "<b>"]] };
  const { url, answer } = await ask(client, "sign_event", [template(1, fields)]);
  const page = await openPage(t);
  const extension = await addExtension(page);
  await page.goto(url);
  await press(page, "Sign in with extension");
  await seeHeading(page, "Only an owner can answer this");
  assert.doesNotMatch(await page.getByRole("main").textContent(), /onerror/);

  extension.key = owner;
  await press(page, "Sign out and use another key");
  await press(page, "Sign in with extension");
  await seeHeading(page, "Sign this event?");
  const facts = await page.getByRole("definition").allTextContents();
  assert.ok(facts[0].includes(client.key.npub) && facts[1].includes(team.npub), facts.join("|"));
  assert.deepEqual(
    [facts[2], ...facts.slice(4)],
    ["1 (note)", "<img src=x onerror=alert(1)>\npay \\u{202e}001", '["t","<b>"]'],
  );
  const isDisabledAtFocus = (button) => globalThis.dispatchEvent(new Event("focus")) && button.disabled;
  assert.ok(await page.locator("#always").evaluate(isDisabledAtFocus), "a double click elsewhere cannot approve");

  await press(page, "Allow once");
  await seeHeading(page, "Request allowed");
  const { content, tags } = assertSigned(await answer(), team);
  assert.deepEqual({ content, tags }, fields);
  await page.reload();
  await seeHeading(page, "This request is over");
  assertAsked(await client.sign(1), gateway);
});

test("Always allow covers that kind and no other, and Deny answers with an error", async (t) => {
  const client = await paired(t);
  const note = await ask(client, "sign_event", [template(1)]);
  const page = await ownerAt(t, note.url);
  await press(page, "Always allow");
  assertSigned(await note.answer(), team);
  assertSigned(await client.sign(1), team);

  const login = await ask(client, "sign_event", [template(27235, { tags: [["u", "https://bank.test/"]] })]);
  await page.goto(login.url);
  await page.getByText("This signature logs in").waitFor();
  await press(page, "Deny");
  await seeHeading(page, "Request denied");
  assertError(await login.answer());
});

test("a Blossom authorization and a remote-signer message are named, and come with a warning", async (t) => {
  const client = await paired(t);
  const page = await ownerAt(t, `${gateway.url}/account`);
  for (const [kind, name, warning] of [
    [24242, "Blossom authorization", /upload, read or delete files/],
    [24133, "remote-signer message", /speak as this key/],
  ]) {
    await page.goto((await ask(client, "sign_event", [template(kind)])).url);
    await page.getByText(`${kind} (${name})`).waitFor();
    assert.match(await page.locator(".notice.warning").textContent(), warning);
  }
});

test("callbackUrl is a link that nothing follows, and only when it is http(s)", async (t) => {
  const client = await paired(t);
  const page = await ownerAt(t, `${gateway.url}/account`);
  const requests = recordRequests(page);
  for (const [callbackUrl, links] of [
    ["https://app.test/back?x=1", ["https://app.test/back?x=1"]],
    ["javascript:alert(1)", []],
  ]) {
    const { url } = await ask(client, "nip44_encrypt", [owner.pubkey, "hello"]);
    await page.goto(`${url}?${new URLSearchParams({ callbackUrl })}`);
    await press(page, "Allow once");
    await seeHeading(page, "Request allowed");
    assert.deepEqual(await page.getByRole("link").evaluateAll((all) => all.map((link) => link.href)), links);
  }
  assert.deepEqual(
    requests.filter((request) => !request.url().startsWith(gateway.url)),
    [],
  );
});

test("an owner lets in a client that has no secret, whose name stays text", async (t) => {
  const client = await newClient(t);
  const { url, answer } = await ask(client, "connect", [
    signer,
    "",
    "sign_event:7",
    JSON.stringify({ name: "<b>Bot</b>" }),
  ]);
  const page = await ownerAt(t, url);
  await seeHeading(page, "Connect this app?");
  await page.getByText("<b>Bot</b>", { exact: true }).waitFor();
  await press(page, "Allow");
  assert.equal(assertResult(await answer()), "ack");
  assertSigned(await client.sign(7), team);
});

test("whoever signs in and allows create_account gets the new key", async (t) => {
  const { host } = new URL(gateway.url);
  const lookUp = async (name) => (await gateway.get(`/.well-known/nostr.json?name=${name}`)).json.names[name];
  const { url, answer } = await ask(await newClient(t, await lookUp("_")), "create_account", ["ada", host]);
  const page = await openPage(t);
  await addExtension(page);
  await page.goto(url);
  await press(page, "Sign in with extension");
  await page.getByText(`ada@${host}`, { exact: true }).waitFor();
  await press(page, "Allow");
  assert.equal(assertResult(await answer()), await lookUp("ada"));
});
