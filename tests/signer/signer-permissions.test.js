// What a paired client may do unasked, and how a key's owners approve the rest.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay } from "../support/relays.js";
import {
  HttpClient,
  asAdmin,
  assertAsked,
  assertError,
  assertResult,
  assertSigned,
  decide,
  hosting,
  pair,
  relayClient,
  template,
} from "../support/signer-clients.js";

const [key, ownerKey, friend] = [newKey(), newKey(), newKey()];
const paired = (gateway, perms) => pair(gateway, new HttpClient(gateway, key.pubkey), { perms });

describe("without owners", () => {
  test("a method or kind that is not listed is an error", async (t) => {
    const client = await paired(await gatewayFor(t, hosting(key, { permissions: ["sign_event:1", "nip44_encrypt"] })));
    assertSigned(await client.sign(1), key);
    for (const kind of [0, 10, 11]) assertError(await client.sign(kind), new RegExp(`sign_event:${kind}`));
    assertResult(await client.call("nip44_encrypt", [friend.pubkey, "text"]));
    for (const method of ["nip04_encrypt", "nip44_get_key"])
      assertError(await client.call(method, [friend.pubkey, "text"]), new RegExp(method));
  });

  test("a key with no permissions signs nothing", async (t) => {
    assertError(
      await (await paired(await gatewayFor(t, hosting(key, { permissions: undefined })), "sign_event")).sign(1),
    );
  });

  test("kinds that log in, or speak for the signer, are allowed only by number", async (t) => {
    const client = await paired(await gatewayFor(t, hosting(key, { permissions: ["sign_event", "sign_event:22242"] })));
    for (const kind of [0, 30023, 22242]) assertSigned(await client.sign(kind), key);
    for (const kind of [27235, 24133]) assertError(await client.sign(kind));
    assertError(await client.call("sign_event", ['{"kind":1,"kind":27235,"created_at":1,"tags":[],"content":""}']));
  });

  test("a Blossom token is signed only if its kind is allowed by number", async (t) => {
    const allowed = async (permission) => paired(await gatewayFor(t, hosting(key, { permissions: [permission] })));
    assertError(await (await allowed("sign_event")).sign(24242), /sign_event:24242/);
    assertSigned(await (await allowed("sign_event:24242")).sign(24242), key);
  });

  test("what a client asks for only narrows, and connecting again does not widen it", async (t) => {
    const client = await paired(
      await gatewayFor(t, hosting(key, { permissions: ["sign_event:1", "sign_event:7"] })),
      "sign_event:7,sign_event:4,teleport",
    );
    for (const perms of ["", "sign_event"]) {
      assertSigned(await client.sign(7), key);
      for (const kind of [1, 4]) assertError(await client.sign(kind));
      assertResult(await client.connect("", perms));
    }
    assertError(await client.sign(1));
  });

  test("permissions taken from the settings are taken from existing pairings", async (t) => {
    const gateway = await gatewayFor(t, hosting(key));
    const client = await paired(gateway, "sign_event:1");
    await gateway.configure(hosting(key, { permissions: ["sign_event:7"] })).restart();
    assertError(await client.sign(1));
  });
});

const owned = (signer) => hosting(key, { owners: [ownerKey.npub] }, signer);
const gateway = await startGateway({
  ...owned(),
  apps: { wiki: { origins: ["https://wiki.example.com"], allow: ["*"] } },
});
const owner = await login(gateway, ownerKey);
const view = (id, headers = bearer(owner.access_token), on = gateway) => on.get(`/nip46/approvals/${id}`, headers);

/** Has a client ask for a signature beyond its permissions. */
async function ask(client, { kind = 4, on = gateway } = {}) {
  const params = [template(kind, { tags: [["p", friend.pubkey]] })];
  const request = client.request("sign_event", params);
  return { request, params, id: assertAsked(await client.send(request), on) };
}

describe("with owners", () => {
  const overRelay = async (t) => pair(gateway, await relayClient(t, [builtinRelay(gateway)], key.pubkey));

  test("the owner sees the client and exactly what would be signed, and `once` signs that once", async (t) => {
    const client = await overRelay(t);
    const { request, params, id } = await ask(client);
    const shown = assertOk(await view(id));
    assert.deepEqual(
      [shown.pubkey, shown.client, shown.method, shown.permission],
      [key.pubkey, client.key.pubkey, "sign_event", "sign_event:4"],
    );

    assert.deepEqual(tally(await race(4, () => decide(gateway, owner, id, "once"))), { 200: 1, NOT_FOUND: 3 });
    const signed = assertSigned(await client.answer(request.id, 2), key);
    for (const [field, value] of Object.entries(JSON.parse(params[0])))
      assert.deepEqual([shown.event[field], signed[field]], [value, value]);
    assert.notEqual((await ask(client)).id, id);
    const line = await waitFor(() => gateway.logs().find((record) => record.event === signed.id));
    assert.equal(line.pubkey, ownerKey.pubkey, "the audit line names the owner");
  });

  test("`deny` answers with an error", async (t) => {
    const client = await overRelay(t);
    const { request, id } = await ask(client);
    assertRefused(await decide(gateway, owner, id, "perhaps"), 400, "MALFORMED");
    assertOk(await decide(gateway, owner, id, "deny"));
    assertError(await client.answer(request.id, 2));
  });

  test("`always` covers that kind for that client, also after a restart", async (t) => {
    const on = await gatewayFor(t, owned());
    const [client, other] = [await paired(on), await paired(on)];
    assertOk(await decide(on, await login(on, ownerKey), (await ask(client, { on })).id, "always"));
    await on.restart();
    assertSigned(await client.sign(4), key);
    assertAsked(await client.sign(5), on);
    assertAsked(await other.sign(4), on);
  });

  for (const how of ["the same event", "a new event"]) {
    test(`over HTTP, repeating the request in ${how} collects the answer`, async () => {
      const client = await paired(gateway);
      const { request, params, id } = await ask(client);
      const again = () => (how === "a new event" ? client.request("sign_event", params, { id: request.id }) : request);
      assert.equal(assertAsked(await client.send(again()), gateway), id);
      assertOk(await decide(gateway, owner, id, "once"));
      const collecting = again();
      assert.equal(assertSigned(await client.send(collecting), key).kind, 4);
      assertRefused(await client.post(collecting), 401, "REPLAYED");
    });
  }

  test("another request under an approved id is not signed, and another client collects nothing", async () => {
    const [client, other] = [await paired(gateway), await paired(gateway)];
    const { request, params, id } = await ask(client);
    const swap = () => client.call("sign_event", [template(5, { content: "swapped" })], { id: request.id });
    await swap();
    assert.equal(assertOk(await view(id)).event.kind, 4);
    assertOk(await decide(gateway, owner, id, "once"));
    assertAsked(await other.call("sign_event", params, { id: request.id }), gateway);
    assert.doesNotMatch((await swap()).result ?? "", /swapped/);
  });

  test("only an owner, signed in to the gateway itself and on its own pages, may look or decide", async () => {
    const { id } = await ask(await paired(gateway));
    const [stranger, inApp] = [await login(gateway), await login(gateway, ownerKey, { app: "wiki" })];
    const post = (headers) => gateway.post(`/nip46/approvals/${id}`, { decision: "always" }, { headers });
    for (const attempt of [(headers) => view(id, headers), post]) {
      assertRefused(await attempt({}), 401, "UNAUTHENTICATED");
      assertRefused(await attempt(bearer(stranger.access_token)), 403, "FORBIDDEN");
      assertRefused(await attempt(bearer(inApp.access_token)), 401, "BAD_TOKEN");
    }
    assertRefused(await post({ cookie: owner.cookie, origin: "https://wiki.example.com" }), 403, "FORBIDDEN");
    assertOk(await post({ cookie: owner.cookie, origin: gateway.url }));
  });

  test("an unpaired client cannot ask for a signature, but can ask to be paired", async (t) => {
    const client = await relayClient(t, [builtinRelay(gateway)], key.pubkey);
    assertError(await client.sign(4), /connect/);
    assertError(await client.connect("0123"), /secret/);
    for (const decision of ["deny", "once"]) {
      const asked = await client.connect("", "", JSON.stringify({ name: "Notes" }));
      const id = assertAsked(asked, gateway);
      assert.equal(assertOk(await view(id)).client_name, "Notes");
      assertError(await client.sign(1));
      assertOk(await decide(gateway, owner, id, decision));
      assert.equal((await client.answer(asked.id, 2)).result === "ack", decision === "once");
    }
    assertSigned(await client.sign(1), key);
    assertAsked(await client.sign(4), gateway);
  });

  test("revoking a client withdraws what it has asked", async () => {
    const client = await paired(gateway);
    const { id } = await ask(client);
    assertOk(await asAdmin(gateway, `/admin/pairings/${client.key.pubkey}`, { method: "DELETE" }));
    assertRefused(await decide(gateway, owner, id, "always"), 404, "NOT_FOUND");
    assertError(await client.sign(4));
  });

  test("an approval expires", async (t) => {
    const on = await gatewayFor(t, owned({ approval_timeout: "1s" }));
    const grant = await login(on, ownerKey);
    const { id } = await ask(await paired(on), { on });
    await waitFor(async () => (await view(id, bearer(grant.access_token), on)).status === 404);
    assertRefused(await decide(on, grant, id, "once"), 404, "NOT_FOUND");
  });

  test("one client can leave only so many questions open", async () => {
    const [pest, other] = [await paired(gateway), await paired(gateway)];
    await waitFor(async () => (await pest.sign(4)).result !== "auth_url", "a refusal", { interval: 0 });
    await ask(other);
  });
});
