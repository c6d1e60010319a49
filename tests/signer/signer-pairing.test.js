// Who may talk to a hosted key: secrets, clients' own URIs, idle time, restarts and revocation.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayWithClock } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { formatUri, parseUri } from "../support/nip46.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import {
  HttpClient,
  asAdmin,
  assertError,
  assertResult,
  assertSigned,
  bunkerUri,
  hosting,
  pair,
  pairings,
  relayClient,
} from "../support/signer-clients.js";
import { randomHex } from "../support/signers.js";

const key = newKey();
const gateway = await startGateway(hosting(key, { permissions: ["sign_event:1", "sign_event:7", "nip44_encrypt"] }));
const newClient = (on = gateway) => new HttpClient(on, key.pubkey);
const freshSecret = async (on = gateway, name) => parseUri(await bunkerUri(on, name)).secret;
const revoke = (on, client) => asAdmin(on, `/admin/pairings/${client.key.pubkey}`, { method: "DELETE" });
const handOver = (on, uri) => asAdmin(on, "/admin/pairings", { json: { uri } });

test("a bunker URI has the key, the relays and a new hex secret", async () => {
  const { pubkey, relays, secret } = parseUri(await bunkerUri(gateway));
  assert.deepEqual([pubkey, relays], [key.pubkey, [builtinRelay(gateway)]]);
  assert.match(secret, /^[0-9a-f]{32,}$/);
  assert.notEqual(secret, await freshSecret());
});

test("URIs and pairings need the admin token", async () => {
  const { access_token } = await login(gateway, key);
  for (const headers of [{}, bearer("wrong"), bearer(access_token)]) {
    const responses = [
      await gateway.get("/nip46/bunker-uri", headers),
      await gateway.admin("/nip46/bunker-uri", { headers }),
      await gateway.admin("/admin/pairings", { headers }),
      await gateway.admin("/admin/pairings", { headers, json: { uri: "" } }),
      await gateway.admin(`/admin/pairings/${key.pubkey}`, { headers, method: "DELETE" }),
    ];
    assert.deepEqual(
      responses.map(({ status }) => status),
      Array(5).fill(401),
    );
  }
  const response = await gateway.get("/nip46/bunker-uri", bearer(gateway.adminToken));
  assert.ok(assertOk(response).bunkerUri);
  assert.match(response.headers["cache-control"], /no-store/);
});

test("an unpaired client gets a pong and nothing else", async () => {
  const client = newClient();
  assert.equal(await client.result("ping"), "pong");
  for (const method of ["get_public_key", "get_relays", "switch_relays"])
    assertError(await client.call(method), /connect/);
  assertError(await client.call("nip44_encrypt", [key.pubkey, "text"]), /connect/);
  for (const secret of ["", randomHex()]) assertError(await client.connect(secret), /secret/);
  assertError(await client.sign(1), /connect/);
});

test("a secret pairs one client, which may use it again", async () => {
  const [secret, clients] = [await freshSecret(), Array.from({ length: 6 }, () => newClient())];
  const answers = await race(6, (i) => clients[i].call("connect", ["", secret]));
  const winners = clients.filter((_, i) => answers[i].result === "ack");
  assert.equal(winners.length, 1);
  assert.equal(assertResult(await winners[0].connect(secret)), "ack");
  assertSigned(await winners[0].sign(1), key);
  for (const loser of clients.filter((client) => client !== winners[0])) assertError(await loser.sign(1));
  assertError(await newClient().connect(secret), /secret/);
});

test("connect_secret pairs any number of clients", async (t) => {
  const own = await gatewayFor(t, hosting(key, { connect_secret: "a fixed secret of some length" }));
  for (const client of [newClient(own), newClient(own)]) {
    assertError(await client.connect("a fixed secret"));
    assertResult(await client.connect("a fixed secret of some length"));
    assertSigned(await client.sign(1), key);
  }
});

test("secrets and pairings belong to one key", async (t) => {
  const second = newKey();
  const own = await gatewayFor(
    t,
    hosting(key, {}, { keys: { bot: { secret: second.hex, permissions: ["sign_event:1"] } } }),
  );
  assert.equal(assertOk(await own.get("/nip46/info?key=bot")).pubkey, second.pubkey);
  assertRefused(await own.get("/nip46/info?key=nobody"), 404, "NOT_FOUND");
  assertRefused(await asAdmin(own, "/nip46/bunker-uri"), 400, "MALFORMED");

  const client = await pair(own, newClient(own), { name: "team" });
  const crossing = new HttpClient(own, second.pubkey, { key: client.key });
  assertError(await crossing.sign(1));
  assertError(await crossing.connect(await freshSecret(own, "team")));
  assertSigned(await (await pair(own, crossing, { name: "bot" })).sign(1), second);
});

test("a pairing is listed with the name that its client gave", async () => {
  const client = newClient();
  assertResult(await client.connect(await freshSecret(), "", JSON.stringify({ name: "Notes <app>" })));
  const listed = (await pairings(gateway)).find((pairing) => pairing.client === client.key.pubkey);
  assert.deepEqual([listed.key, listed.name], ["team", "Notes <app>"]);
});

for (const [how, end] of Object.entries({
  revoked: async (client) => assertOk(await revoke(gateway, client)),
  "logged out": (client) => client.result("logout"),
})) {
  test(`a client that is ${how} cannot sign, nor come back with its old secret`, async () => {
    const [client, secret] = [newClient(), await freshSecret()];
    assertResult(await client.connect(secret));
    await end(client);
    assertError(await client.sign(1));
    assertError(await client.connect(secret));
    assertRefused(await revoke(gateway, client), 404, "NOT_FOUND");
    assertSigned(await (await pair(gateway, client)).sign(1), key);
  });
}

test("pairings, revocations and the state of secrets survive a restart", async (t) => {
  const own = await gatewayFor(t, hosting(key));
  const [kept, revoked, spent, unused] = [
    newClient(own),
    await pair(own, newClient(own)),
    await freshSecret(own),
    await freshSecret(own),
  ];
  assertResult(await kept.connect(spent));
  assertOk(await revoke(own, revoked));
  await own.restart();
  assertSigned(await kept.sign(1), key);
  assertError(await revoked.sign(1));
  assertError(await newClient(own).connect(spent));
  assertResult(await newClient(own).connect(unused));
});

test("a pairing does not pass to another key put under the same name", async (t) => {
  const [own, successor] = [await gatewayFor(t, hosting(key)), newKey()];
  const client = await pair(own, newClient(own));
  await own.configure(hosting(successor)).restart();
  assertError(await new HttpClient(own, successor.pubkey, { key: client.key }).sign(1));
});

test("an idle client must connect again, and a busy one need not", async (t) => {
  const own = await gatewayWithClock(t, hosting(key, { session_timeout: "4m" }));
  class PunctualClient extends HttpClient {
    request(method, params) {
      return super.request(method, params, { created_at: own.now() });
    }
  }
  const punctual = () => new PunctualClient(own, key.pubkey);
  const [idle, busy, secret] = [punctual(), await pair(own, punctual()), await freshSecret(own)];
  assertResult(await idle.connect(secret));
  for (let minutes = 0; minutes < 5; minutes++) {
    own.pass(60);
    assertSigned(await busy.sign(1), key);
  }
  assertError(await idle.sign(1), /connect/);
  assertResult(await idle.connect(secret));
  assertSigned(await idle.sign(1), key);
});

test("a client's own URI pairs it on its relay, within the permissions it names, also after a restart", async (t) => {
  const own = await gatewayFor(t, {
    ...hosting(key, { permissions: ["sign_event"] }),
    relays: { allow_private: true },
  });
  const [relay, secret] = [await nodeRelay(), randomHex()];
  const client = await relayClient(t, [relay.url], key.pubkey);
  assertOk(
    await handOver(
      own,
      formatUri("nostrconnect", {
        pubkey: client.key.pubkey,
        relays: [relay.url],
        secret,
        perms: "sign_event:7",
        name: "Likes",
      }),
    ),
  );
  assert.equal(assertResult(await client.answer()), secret);
  assertSigned(await client.sign(7), key);
  assertError(await client.sign(1));

  await own.stop();
  const subscriptions = relay.sent("REQ").length;
  await own.start();
  await waitFor(() => relay.sent("REQ").length > subscriptions);
  assertSigned(await client.sign(7), key);
});

test("a 2024 client's URI is answered with a connect request in NIP-04", async (t) => {
  const relays = [builtinRelay(gateway)];
  const client = await relayClient(t, relays, key.pubkey, { cipher: "nip04" });
  assertOk(
    await handOver(
      gateway,
      formatUri("nostrconnect", { pubkey: client.key.pubkey, relays, metadata: JSON.stringify({ name: "Old" }) }),
    ),
  );
  const { method, params } = await client.answer();
  assert.deepEqual([method, params[0]], ["connect", key.pubkey]);
  assertSigned(await client.sign(1), key);
});

test("a client's URI must be well formed and pass the guard", async () => {
  const [relay, { pubkey }] = [await nodeRelay(), newKey()];
  assertRefused(await handOver(gateway, "nostrconnect://nobody"), 400, "MALFORMED");
  assertRefused(
    await handOver(gateway, formatUri("nostrconnect", { pubkey, relays: [relay.url], secret: "00" })),
    400,
    "RELAY_REFUSED",
  );
  assert.equal(relay.dialled, 0);
  assert.ok((await pairings(gateway)).every(({ client }) => client !== pubkey));
});
