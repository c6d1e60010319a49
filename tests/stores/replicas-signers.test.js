// NIP-46 across replicas. The public URL leads to `front`, so that is whose relay a signer or client dials.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { clusterFor, me, operate, serving } from "../support/cluster.js";
import { assertRefused, race, tally } from "../support/http.js";
import { assertSignedIn, outcome, parseUri, startConnect } from "../support/nip46.js";
import { login, newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay } from "../support/relays.js";
import {
  HttpClient,
  assertAsked,
  assertError,
  assertSigned,
  bunkerUri,
  decide,
  pair,
  relayClient,
  template,
} from "../support/signer-clients.js";
import { applesauceSigner, scriptedSigner, silence } from "../support/signers.js";
import { startPostgres } from "../support/stores.js";

const [team, owner] = [newKey(), newKey()];
const postgres = await startPostgres();
const { replicas, redis } = await clusterFor({ after }, postgres, 3, {
  store: { timeout: "20s" },
  relays: { allow_private: true },
  signer: {
    per_client: "off",
    keys: { team: { secret: team.hex, permissions: ["sign_event:1"], owners: [owner.npub] } },
  },
});
after(() => postgres.stop());
const [front, second, third] = replicas;
const relays = [builtinRelay(front)];

async function signaturesMade() {
  const counts = await Promise.all(
    replicas.map((replica) => replica.metric("turnstr_signer_requests_total", { method: "sign_event", result: "ok" })),
  );
  return counts.reduce((sum, count) => sum + count);
}

test("a QR login starts, is answered and is collected on three different replicas", async (t) => {
  const { id, uri } = await startConnect(second);
  const signer = await applesauceSigner(t, parseUri(uri).relays);
  await signer.scan(uri);
  const { cookie } = assertSignedIn(await outcome(third, id), signer.user);
  assert.equal((await me(front, { cookie })).json.pubkey, signer.user.pubkey);
});

test("a grant is collected once, however many replicas are asked for it", async (t) => {
  const { id, uri } = await startConnect(second);
  const signer = await scriptedSigner(t, relays, { script: { sign_event: silence } });
  await signer.scan(uri);
  const request = await signer.asked("sign_event");
  const collecting = Promise.allSettled([...replicas, ...replicas].map((replica) => outcome(replica, id)));
  signer.reply(request);

  assert.deepEqual(
    (await collecting).filter(({ value }) => value).map(({ value }) => value.status),
    ["done"],
  );
  for (const replica of replicas) assertRefused(await replica.post("/v1/connect/wait", { id }), 404, "NOT_FOUND");
});

test("Redis holds nothing that would collect or use a finished login", async (t) => {
  const { id, uri } = await startConnect(second);
  const signer = await scriptedSigner(t, relays);
  await signer.scan(uri);
  await signer.asked("logout");
  const everything =
    "local all = '' for _, key in ipairs(redis.call('KEYS', '*')) do all = all .. key .. redis.call('DUMP', key) end return all";
  await redis.command("CONFIG", "SET", "rdbcompression", "no");
  const stored = await redis.command("EVAL", everything, 0);

  const grant = assertSignedIn(await outcome(third, id), signer.user);
  for (const secret of [id, grant.access_token, grant.refresh_token, grant.cookie.split("=")[1]])
    assert.ok(!stored.includes(secret));
});

test("a pairing secret from one replica pairs one client in all", async () => {
  const { secret } = parseUri(await bunkerUri(front));
  const answers = await race(6, (index) => new HttpClient(replicas[index % 3], team.pubkey).connect(secret));
  assert.equal(answers.filter(({ result }) => result === "ack").length, 1);
});

test("a signer request sent to every replica is carried out once", async () => {
  const { key } = await pair(front, new HttpClient(second, team.pubkey));
  const clients = replicas.map((replica) => new HttpClient(replica, team.pubkey, { key }));
  const request = clients[0].request("sign_event", [template(1)]);
  assert.deepEqual(tally(await race(9, (index) => clients[index % 3].post(request))), { 200: 1, REPLAYED: 8 });
  for (const client of clients) assertSigned(await client.sign(1), team);
});

test("a signer request that every replica hears on the relay is answered once", async (t) => {
  const client = await pair(second, await relayClient(t, relays, team.pubkey));
  const before = await signaturesMade();
  const answers = [];
  for (let round = 0; round < 5; round++) answers.push(await client.sign(1));
  await client.result("ping");

  for (const answer of answers) assertSigned(answer, team);
  assert.deepEqual(
    answers.map(({ id }) => client.answers(id).length),
    [1, 1, 1, 1, 1],
  );
  assert.equal((await signaturesMade()) - before, 5);
});

test("an approval is asked, decided once and collected on different replicas", async () => {
  const client = await pair(front, new HttpClient(front, team.pubkey));
  const request = client.request("sign_event", [template(7)]);
  const approval = assertAsked(await client.send(request), front);
  const grant = await login(third, owner);
  const decisions = await race(4, (index) => decide(replicas[1 + (index % 2)], grant, approval, "once"));
  assert.equal(tally(decisions)[200], 1);

  const collector = new HttpClient(third, team.pubkey, { key: client.key });
  await waitFor(async () => assertSigned(await collector.send(request), team), "the approved answer");
  assertRefused(await client.post(request), 401, "REPLAYED");
});

test("a revoked pairing is refused by every replica", async () => {
  const { key } = await pair(front, new HttpClient(front, team.pubkey));
  const clients = replicas.map((replica) => new HttpClient(replica, team.pubkey, { key }));
  for (const client of clients) assertSigned(await client.sign(1), team);
  await operate(second, "DELETE", `/admin/pairings/${key.pubkey}`);
  for (const client of clients) assertError(await client.sign(1));
});

test("the relay carries logins between replicas again after Redis restarts", async (t) => {
  await redis.restart();
  await serving(replicas);
  const signer = await scriptedSigner(t, relays);
  const { id, uri } = await startConnect(third);
  await signer.scan(uri);
  assertSignedIn(await outcome(second, id), signer.user);
});
