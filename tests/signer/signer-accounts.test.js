// create_account, and the NIP-05 names of hosted keys.
import assert from "node:assert/strict";
import { readFileSync, readdirSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { getPublicKey } from "nostr-tools/pure";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { builtinRelay } from "../support/relays.js";
import {
  HttpClient,
  assertAsked,
  assertError,
  assertResult,
  assertSigned,
  decide,
  hosting,
  relayClient,
} from "../support/signer-clients.js";

const key = newKey();
const settings = (signer) =>
  hosting(
    key,
    {},
    { create_account: true, create_account_rate: "100/h", account_permissions: ["sign_event:1"], ...signer },
  );
const gateway = await startGateway(settings());

const lookUp = async (on, name) => assertOk(await on.get(`/.well-known/nostr.json?name=${name}`));
const domainOf = (on) => new URL(on.publicUrl).host;
const registrar = async (on) => new HttpClient(on, (await lookUp(on, "_")).names._);

/** Asks for an account, and gives a function that approves it as a user and collects the answer. */
async function apply(on, client, name) {
  const request = client.request("create_account", [name, domainOf(on), "someone@example.com"]);
  const id = assertAsked(await client.send(request), on);
  return async (grant, decision = "once") => (await decide(on, grant, id, decision), client.send(request));
}

test("a hosted key has a NIP-05 name with both forms of discovery, for any origin", async () => {
  const response = await gateway.get("/.well-known/nostr.json?name=team");
  assert.equal(response.headers["access-control-allow-origin"], "*");
  const { names, nip46 } = assertOk(response);
  assert.deepEqual([names, nip46[key.pubkey]], [{ team: key.pubkey }, [builtinRelay(gateway)]]);

  const signer = await lookUp(gateway, "_");
  assert.deepEqual(
    [signer.nip46.relays, signer.nip46[signer.names._]],
    [[builtinRelay(gateway)], [builtinRelay(gateway)]],
  );
  for (const target of ["?name=nobody", ""])
    assert.doesNotMatch((await gateway.get(`/.well-known/nostr.json${target}`)).text, /team/);
});

test("create_account is off by default", async (t) => {
  const plain = await gatewayFor(t, hosting(key));
  assertError(await (await registrar(plain)).call("create_account", ["ann", domainOf(plain)]));
  assert.ok(assertOk(await gateway.get("/nip46/info")).supportedMethods.includes("create_account"));
});

test("whoever signs in and approves owns the new key, and the client is paired with it", async (t) => {
  const client = await relayClient(t, [builtinRelay(gateway)], (await registrar(gateway)).signer);
  const asked = await client.call("create_account", ["ann", domainOf(gateway), ""]);
  const id = assertAsked(asked, gateway);
  assert.equal((await lookUp(gateway, "ann")).names.ann, undefined);
  assertRefused(await gateway.post(`/nip46/approvals/${id}`, { decision: "once" }), 401, "UNAUTHENTICATED");

  const [owner, stranger] = [await login(gateway), await login(gateway)];
  assert.equal(assertOk(await gateway.get(`/nip46/approvals/${id}`, bearer(owner.access_token))).params[0], "ann");
  assertOk(await decide(gateway, owner, id, "once"));
  const pubkey = assertResult(await client.answer(asked.id, 2));
  assert.equal((await lookUp(gateway, "ann")).names.ann, pubkey);

  const user = await relayClient(t, [builtinRelay(gateway)], pubkey, { key: client.key });
  assert.equal(assertResult(await user.connect()), "ack");
  assertSigned(await user.sign(1), { pubkey });
  const beyond = assertAsked(await user.sign(4), gateway);
  assertRefused(await decide(gateway, stranger, beyond, "once"), 403, "FORBIDDEN");
  assertOk(await decide(gateway, owner, beyond, "once"));
});

test("a denied request makes no key", async () => {
  assertError(await (await apply(gateway, await registrar(gateway), "bea"))(await login(gateway), "deny"));
  assert.equal((await lookUp(gateway, "bea")).names.bea, undefined);
});

test("a name must be free and well formed, and the domain ours", async () => {
  const client = await registrar(gateway);
  for (const name of ["team", "TEAM", "_", "", "a b", "<b>", "é", "x".repeat(200)])
    assertError(await client.call("create_account", [name, domainOf(gateway)]));
  assertError(await client.call("create_account", ["cal", "elsewhere.example"]), /domain/);
});

test("of two requests for one name, only the first to be approved gets it", async () => {
  const [first, second] = [
    await apply(gateway, await registrar(gateway), "dee"),
    await apply(gateway, await registrar(gateway), "dee"),
  ];
  const pubkey = assertResult(await second(await login(gateway)));
  assertError(await first(await login(gateway)));
  assert.equal((await lookUp(gateway, "dee")).names.dee, pubkey);
});

test("the signer's own key signs nothing for anyone", async () => {
  const client = await registrar(gateway);
  assertError(await client.connect());
  assertError(await client.sign(22242));
  assertResult(await (await apply(gateway, client, "eve"))(await login(gateway)));
  assertError(await client.sign(1));
});

test("new accounts are rate-limited, whichever client asks", async (t) => {
  const own = await gatewayFor(t, settings({ create_account_rate: "1/h" }));
  const grant = await login(own);
  const [first, second] = [
    await apply(own, await registrar(own), "fay"),
    await apply(own, await registrar(own), "gus"),
  ];
  assertResult(await first(grant));
  await second(await login(own));
  assert.equal((await lookUp(own, "gus")).names.gus, undefined);
});

test("a new key survives a restart, and is not in the database as it stands", async (t) => {
  const own = await gatewayFor(t, settings());
  const client = await registrar(own);
  const pubkey = assertResult(await (await apply(own, client, "hal"))(await login(own)));
  await own.restart();
  assertSigned(await new HttpClient(own, pubkey, { key: client.key }).sign(1), { pubkey });
  assert.equal((await lookUp(own, "_")).names._, client.signer);
  await own.stop();

  const stored = Buffer.concat(
    readdirSync(own.dataDir)
      .filter((name) => name.startsWith("turnstr.db"))
      .map((name) => readFileSync(path.join(own.dataDir, name))),
  );
  const text = stored.toString("latin1");
  assert.ok(text.includes("hal") && !text.includes("nsec1") && !text.includes(key.hex));
  const candidates = new Set(text.match(/[0-9a-f]{64}/g));
  assert.ok([...candidates].every((hex) => getPublicKey(Buffer.from(hex, "hex")) !== pubkey));
});
