// /v1/connect as a page sees it: the QR code, the secret id, the grant, deadlines and bounds.
import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeJwt } from "jose";
import { nprofileEncode } from "nostr-tools/nip19";
import { postToAbandon } from "../support/budgets.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import {
  assertFailed,
  assertSignedIn,
  connectByQr,
  connectTo,
  outcome,
  parseUri,
  startConnect,
} from "../support/nip46.js";
import { bearer, login, newKey, now } from "../support/nostr.js";
import { sleep, waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { scriptedSigner, silence } from "../support/signers.js";

const member = newKey();
const gateway = await startGateway({
  login: { wait: "1s", max_pending_per_ip: 100 },
  apps: { wiki: { origins: ["https://wiki.example.com"], allow: [member.pubkey] } },
});
const signerOn = (t, options, on = gateway) => scriptedSigner(t, [builtinRelay(on)], options);
const poll = (id, options) => gateway.post("/v1/connect/wait", { id }, options);

test("the URI speaks both dialects, has a hex secret and asks for one permission", async () => {
  const { uri, qr, expires_at } = await startConnect(gateway);
  assert.match(uri, /^nostrconnect:\/\/[0-9a-f]{64}\?/);
  const { relays, secret, query } = parseUri(uri);
  assert.deepEqual(relays, [builtinRelay(gateway)]);
  assert.match(secret, /^[0-9a-f]{32,}$/);
  assert.equal(query.get("perms"), "sign_event:27235");
  assert.ok(query.get("name"));
  assert.equal(JSON.parse(query.get("metadata")).name, query.get("name"));
  assert.match(qr, /<svg/);
  assert.ok(expires_at > now() + 60);
});

test("nothing in the QR code collects the login, and no two logins share a key or secret", async () => {
  const [one, other] = await race(2, () => startConnect(gateway));
  assert.ok(one.id.length >= 22 && !one.uri.includes(one.id) && !one.qr.includes(one.id));
  for (const part of ["pubkey", "secret"]) {
    assert.notEqual(parseUri(one.uri)[part], parseUri(other.uri)[part]);
    assertRefused(await poll(parseUri(one.uri)[part]), 404, "NOT_FOUND");
  }
});

test("configured relays are offered beside the built-in one, and either serves", async (t) => {
  const relay = await nodeRelay();
  const both = await gatewayFor(t, { relays: { urls: [relay.url] } });
  const { relays } = parseUri((await startConnect(both)).uri);
  assert.deepEqual(relays.map((url) => url.replace(/\/$/, "")).sort(), [builtinRelay(both), relay.url].sort());
  await waitFor(() => relay.sent("REQ").length);
  for (const url of relays) {
    const signer = await scriptedSigner(t, [url]);
    assertSignedIn(await connectByQr(both, signer), signer.user);
  }
});

test("a login asks for the key and one signature, then says logout", async (t) => {
  const signer = await signerOn(t);
  const { cookie } = assertSignedIn(await connectTo(gateway, signer.bunker), signer.user);
  assert.equal(assertOk(await gateway.get("/v1/me", { cookie })).pubkey, signer.user.pubkey);

  await signer.asked("logout");
  assert.deepEqual([...new Set(signer.requests.map(({ method }) => method))].sort(), [
    "connect",
    "get_public_key",
    "logout",
    "sign_event",
    "switch_relays",
  ]);
  assert.deepEqual(signer.requests[0].params.slice(0, 3), [signer.key.pubkey, signer.secret, "sign_event:27235"]);
  const { kind, pubkey, tags } = JSON.parse((await signer.asked("sign_event")).params[0]);
  assert.deepEqual([kind, pubkey, Object.fromEntries(tags).u], [27235, signer.user.pubkey, `${gateway.url}/v1/login`]);
});

test("the poll shows each stage", async (t) => {
  const signer = await signerOn(t, { script: { sign_event: silence } });
  const { id, uri } = await startConnect(gateway);
  assert.deepEqual(assertOk(await poll(id)), { status: "pending", stage: "pairing" });
  await signer.scan(uri);
  const request = await signer.asked("sign_event");
  assert.deepEqual(assertOk(await poll(id)), { status: "pending", stage: "signing" });
  signer.reply(request);
  assertSignedIn(await outcome(gateway, id), signer.user);
});

test("of many polls at once, one gets the grant", async (t) => {
  const signer = await signerOn(t);
  const { id, uri } = await startConnect(gateway);
  const untilSettled = () => waitFor(() => poll(id).then((response) => response.json.status !== "pending" && response));
  const [responses] = await Promise.all([race(8, untilSettled), signer.scan(uri)]);
  assert.deepEqual(responses.map(({ json }) => json.status ?? json.code).sort(), [
    ...Array(7).fill("NOT_FOUND"),
    "done",
  ]);
  assertRefused(await poll(id), 404, "NOT_FOUND");
});

test("a poll that the page gave up on does not swallow the grant", async (t) => {
  const patient = await gatewayFor(t);
  const signer = await signerOn(t, { script: { sign_event: silence } }, patient);
  const { id } = await startConnect(patient, { bunker: signer.bunker });
  const request = await signer.asked("sign_event");
  const hangUp = await postToAbandon(t, patient, "/v1/connect/wait", { id, seen: "signing" });
  // By the time that a later poll has its news, the first is waiting.
  assertOk(await patient.post("/v1/connect/wait", { id, seen: "pairing" }));
  await hangUp();
  signer.reply(request);
  await signer.asked("logout");
  assertSignedIn(await outcome(patient, id), signer.user);
});

test("another site cannot have its visitor collect a login", async (t) => {
  const signer = await signerOn(t);
  const { id } = await startConnect(gateway, { bunker: signer.bunker });
  await signer.asked("sign_event");
  assertRefused(await poll(id, { headers: { origin: "https://elsewhere.example" } }), 403, "FORBIDDEN");
  assertSignedIn(await outcome(gateway, id), signer.user);
});

test("an app's audience and policy apply as in any login", async (t) => {
  const [insider, outsider] = [await signerOn(t, { user: member }), await signerOn(t)];
  const grant = assertSignedIn(await connectByQr(gateway, insider, { app: "wiki" }), member);
  assert.equal(decodeJwt(grant.access_token).aud, "wiki");
  assertFailed(await connectByQr(gateway, outsider, { app: "wiki" }), "FORBIDDEN");
  assertRefused(await gateway.post("/v1/connect", { app: "nowhere" }), 403, "UNKNOWN_APP");
});

test("with `event`, the signer signs a challenge to link its key, and nothing else", async (t) => {
  const [signer, headers] = [await signerOn(t), bearer((await login(gateway)).access_token)];
  const { event } = assertOk(await gateway.post("/v1/me/keys/challenge", {}, { headers }));
  for (const change of [
    { kind: 1 },
    { content: "hello" },
    { tags: [["u", "https://elsewhere.example/"], ...event.tags.slice(1)] },
  ]) {
    assertRefused(
      await gateway.post("/v1/connect", { bunker: signer.bunker, event: { ...event, ...change } }),
      400,
      "MALFORMED",
    );
  }
  const answer = await connectTo(gateway, signer.bunker, { event });
  assert.deepEqual([answer.status, answer.event.pubkey, answer.cookie], ["signed", signer.user.pubkey, undefined]);
  assertOk(await gateway.post("/v1/me/keys", { event: answer.event }, { headers }));
});

test("what is no signer's token is refused at once, and never echoed", async () => {
  const { pubkey, nsec } = newKey();
  const relay = encodeURIComponent(builtinRelay(gateway));
  for (const bunker of [
    "hello",
    nsec,
    `bunker://${pubkey}`,
    `bunker://abc?relay=${relay}`,
    `nostrconnect://${pubkey}?relay=${relay}`,
    7,
  ]) {
    assert.ok(!assertRefused(await gateway.post("/v1/connect", { bunker }), 400, "MALFORMED").includes(nsec));
  }
});

test("a pasted public key, and the old form of bunker link, are told what they are", async () => {
  const { pubkey, npub } = newKey();
  const told = async (bunker) => assertRefused(await gateway.post("/v1/connect", { bunker }), 400, "MALFORMED");
  for (const key of [npub, ` ${npub}\n`, npub.toUpperCase(), `nostr:${npub}`, nprofileEncode({ pubkey })]) {
    assert.match(await told(key), /public key.*bunker:\/\//, key);
  }
  for (const key of [npub, pubkey]) {
    assert.match(await told(`bunker://${key}@127.0.0.1:${gateway.port}`), /old form.*bunker:\/\/KEY\?relay=/, key);
  }
});

test("a code that nobody scans, and a request that nobody approves, time out", async (t) => {
  const hasty = await gatewayFor(t, { login: { approval_timeout: "2s" } });
  const signer = await signerOn(t, { script: { sign_event: silence } }, hasty);
  const answers = await Promise.all([outcome(hasty, (await startConnect(hasty)).id), connectTo(hasty, signer.bunker)]);
  for (const answer of answers) assertFailed(answer, "TIMED_OUT");
  assert.equal(await hasty.metric("turnstr_connect_failures_total", { code: "TIMED_OUT" }), 2);
});

test("a user may take longer to approve than a relay may take to answer", async (t) => {
  const strict = await gatewayFor(t, { relays: { timeout: "1s" } });
  const slowly = async (request, signer) => sleep(2500, signer.honest(request));
  const signer = await signerOn(t, { script: { connect: slowly, sign_event: slowly } }, strict);
  assertSignedIn(await connectTo(strict, signer.bunker), signer.user);
});

test("logins under way are bounded per address and in all, and a finished one frees its place", async (t) => {
  const small = await gatewayFor(t, { login: { max_pending: 3, max_pending_per_ip: 2 } });
  const from = (address) => small.post("/v1/connect", {}, { from: address });
  const { id, uri } = assertOk(await from("127.0.0.2"));
  assertOk(await from("127.0.0.2"));
  assertRefused(await from("127.0.0.2"), 429, "RATE_LIMITED");
  assertOk(await from("127.0.0.3"));
  assertRefused(await from("127.0.0.4"), 503, "OVERLOADED");

  const signer = await signerOn(t, {}, small);
  await signer.scan(uri);
  assertSignedIn(await outcome(small, id), signer.user);
  await waitFor(async () => (await from("127.0.0.2")).status === 200);
});

test("ids, secrets and tokens stay out of the log", async (t) => {
  const talkative = await gatewayFor(t, { log: { level: "trace" } });
  const signer = await signerOn(t, {}, talkative);
  const [pasted, scanned] = [await startConnect(talkative, { bunker: signer.bunker }), await startConnect(talkative)];
  const grant = assertSignedIn(await outcome(talkative, pasted.id), signer.user);
  await talkative.stop();
  for (const secret of [
    pasted.id,
    pasted.resume,
    scanned.id,
    signer.secret,
    parseUri(scanned.uri).secret,
    grant.refresh_token,
  ]) {
    assert.ok(!talkative.output.includes(secret), secret);
  }
});
