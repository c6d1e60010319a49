// Bodies and connections: one client at its worst leaves a second one served.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { startApp } from "../support/app.js";
import { GREEDY, KIB, MIB, MODEST, answered, capped, connect, crowd, head } from "../support/budgets.js";
import { untilUsed, used, write } from "../support/budgets.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { login, newKey, nip98 } from "../support/nostr.js";
import { waitFor } from "../support/process.js";

const WIKI = "http://wiki.localhost";
const PATIENT = { request_timeout: "2m" };

/** The error code of a connection's answer, or its status. */
async function outcomeOf(connection) {
  const status = await answered(connection);
  return /^x-turnstr-error: (\w+)/im.exec(connection.received)?.[1] ?? status;
}

describe("signed uploads", async () => {
  const app = await startApp("wiki", (incoming, outgoing) => incoming.resume().on("end", () => outgoing.end()));
  const apps = { wiki: { origins: [WIKI], allow: ["*"], upstream: app.url } };
  const BODY = Buffer.alloc(60 * KIB);
  /** An address or a key has room for two of these bodies, and all together for 17. */
  const small = (t, max_payload = 64 * KIB) =>
    capped({ apps, server: PATIENT, proxy: { max_payload } }, t, { upload_bytes: MIB });
  const proof = (key, body) => nip98(key, `${WIKI}/`, "POST", { body });

  function upload(gateway, from, { key = newKey(), body = BODY, headers } = {}) {
    const signed = { host: "wiki.localhost", authorization: proof(key, body), ...headers };
    return gateway.request("/", { from, body, headers: signed });
  }

  /** Sends all of an upload but its last byte. */
  async function stall(t, gateway, from, { key = newKey(), body = BODY, headers = {}, ...given } = {}) {
    const authorization = given.authorization ?? proof(key, body);
    const lines = Object.entries({ host: "wiki.localhost", authorization, "content-length": body.length, ...headers });
    const text = `POST / HTTP/1.1\r\n${lines.map((line) => `${line.join(": ")}\r\n`).join("")}\r\n`;
    const connection = await connect(t, gateway, text, from);
    await write(connection, body.subarray(1));
    return connection;
  }

  const untilStalled = (gateway, count) => untilUsed(gateway, "upload_bytes", (bytes) => bytes >= count * 59 * KIB);

  test("of many slow uploads on one proof, one waits and the rest are refused", async (t) => {
    const gateway = await capped({ apps, server: PATIENT }, t);
    const authorization = proof(newKey(), BODY);
    const connections = await race(27, (index) => stall(t, gateway, crowd(index), { authorization }));
    const refused = () => connections.filter(({ received }) => received.includes("REPLAYED"));
    await waitFor(() => refused().length === 26, "26 refusals");
    const waiting = connections.find(({ received }) => !received);
    await write(waiting, "\0");
    assert.equal(await outcomeOf(waiting), "200");
  });

  test("an address that stalls more than the whole budget, under many keys, leaves another served", async (t) => {
    const [gateway, body] = [await capped({ apps, server: PATIENT }, t), Buffer.alloc(10 * MIB)];
    for (let index = 0; index < 27; index++) await stall(t, gateway, GREEDY, { body });
    assertOk(await upload(gateway, MODEST, { body }));
    assert.ok((await used(gateway, "upload_bytes")) <= 32 * MIB);
  });

  test("an address past its share is 429, until it hangs up", async (t) => {
    const gateway = await small(t);
    const [first] = await race(2, () => stall(t, gateway, GREEDY));
    await untilStalled(gateway, 2);
    assertRefused(await upload(gateway, GREEDY), 429, "RATE_LIMITED");
    assertOk(await upload(gateway, MODEST));
    first.socket.destroy();
    await waitFor(async () => (await upload(gateway, GREEDY)).status === 200, "room");
  });

  test("a key has one share, wherever it calls from", async (t) => {
    const [gateway, key] = [await small(t), newKey()];
    await race(2, (index) => stall(t, gateway, crowd(index), { key }));
    await untilStalled(gateway, 2);
    assertRefused(await upload(gateway, MODEST, { key }), 429, "RATE_LIMITED");
    assertOk(await upload(gateway, MODEST));
  });

  test("an IPv6 /64 has one share", async (t) => {
    const gateway = await small(t);
    const via = (address) => ({ headers: { "x-forwarded-for": address } });
    await race(2, (index) => stall(t, gateway, "127.0.0.1", via(`2001:db8:0:1:${index}::1`)));
    await untilStalled(gateway, 2);
    assertRefused(await upload(gateway, "127.0.0.1", via("2001:db8:0:1:ffff::1")), 429, "RATE_LIMITED");
    assertOk(await upload(gateway, "127.0.0.1", via("2001:db8:0:2::1")));
  });

  test("a share is never less than proxy.max_payload", async (t) => {
    assertOk(await upload(await small(t, 400 * KIB), GREEDY, { body: Buffer.alloc(400 * KIB) }));
  });

  test("a crowd that fills the budget gets 503, leaves the gateway's routes alone, and gives it back", async (t) => {
    const gateway = await small(t);
    const connections = await race(17, (index) => stall(t, gateway, crowd(index)));
    await untilStalled(gateway, 17);
    assertRefused(await upload(gateway, MODEST), 503, "OVERLOADED");
    assertOk(await gateway.request("/v1/challenge", { body: "{}".padEnd(60 * KIB) }));
    for (const connection of connections) await write(connection, "\0");
    assert.deepEqual(await Promise.all(connections.map(outcomeOf)), Array(17).fill("200"));
    await untilUsed(gateway, "upload_bytes", 0);
  });
});

describe("bodies on the gateway's routes", () => {
  const BODY = "{}".padEnd(60 * KIB);
  /** An address has room for two of these bodies, and all together for 17. */
  const small = (t) => capped({ server: PATIENT }, t, { body_bytes: MIB });
  const send = (gateway, from) => gateway.request("/v1/challenge", { from, body: BODY });
  const stall = (t, gateway, from) =>
    connect(t, gateway, head("POST /v1/challenge", `Content-Length: ${BODY.length + 1}`) + BODY, from);

  test("an address that stalls more than the whole budget keeps only its share", async (t) => {
    const gateway = await small(t);
    const connections = [];
    while (connections.length < 20) {
      connections.push(await stall(t, gateway, GREEDY));
      if (connections.length <= 2) await untilUsed(gateway, "body_bytes", connections.length * BODY.length);
    }
    assert.deepEqual(await Promise.all(connections.slice(2).map(outcomeOf)), Array(18).fill("RATE_LIMITED"));
    assertOk(await send(gateway, MODEST));
    await login(gateway, newKey(), { from: GREEDY });
  });

  test("a crowd that fills the budget gets 503, and small bodies still pass", async (t) => {
    const gateway = await small(t);
    const connections = await race(17, (index) => stall(t, gateway, crowd(index)));
    await untilUsed(gateway, "body_bytes", 17 * BODY.length);
    assertRefused(await send(gateway, MODEST), 503, "OVERLOADED");
    await login(gateway, newKey(), { from: MODEST });
    for (const { socket } of connections) socket.destroy();
    await untilUsed(gateway, "body_bytes", 0);
    assertOk(await send(gateway, MODEST));
  });
});

describe("connections", () => {
  const limited = (t) => capped({ server: { ...PATIENT, max_connections: 20, max_connections_per_ip: 3 } }, t);
  const open = (t, listener, from) => connect(t, listener, head("GET /healthz"), from);
  const allAnswered = async (count, start) => {
    const connections = await race(count, start);
    assert.deepEqual(await Promise.all(connections.map(answered)), Array(count).fill("200"));
    return connections;
  };

  test("an address past server.max_connections_per_ip is hung up on, and another is served", async (t) => {
    const gateway = await limited(t);
    const [first] = await allAnswered(3, () => open(t, gateway, GREEDY));
    for (const surplus of await race(40, () => open(t, gateway, GREEDY))) {
      await surplus.closed();
      assert.equal(surplus.received, "");
    }
    await login(gateway, newKey(), { from: MODEST });
    first.socket.destroy();
    await waitFor(async () => (await gateway.get("/healthz", {}, { from: GREEDY })).status === 200, "a place");
  });

  test("connections that say nothing count too", async (t) => {
    const gateway = await limited(t);
    const silent = await race(40, () => connect(t, gateway, "", GREEDY));
    await waitFor(() => silent.filter(({ socket }) => !socket.closed).length === 3, "all but three to be closed");
    await login(gateway, newKey(), { from: MODEST });
  });

  test("trusted proxies and the admin listener are exempt, and by default everyone is", async (t) => {
    const [gateway, plain] = [await limited(t), await capped({}, t)];
    await allAnswered(6, () => open(t, gateway, "127.0.0.1"));
    await allAnswered(6, () => open(t, { port: gateway.adminPort }, GREEDY));
    await allAnswered(100, () => open(t, plain, GREEDY));
  });
});

test("an address's rate keeps it from filling the verifier's queue or the record of spent proofs", async (t) => {
  const limits = { per_ip: "8/h", verify_queue: 10, spent_proofs: 10 };
  const gateway = await capped({ server: { verifiers: 1 }, limits }, t);
  const prove = (from) => gateway.get("/v1/me", { authorization: nip98(newKey(), `${gateway.url}/v1/me`) }, { from });
  assert.deepEqual(tally(await race(40, () => prove(GREEDY))), { 200: 8, RATE_LIMITED: 32 });
  assertOk(await prove(MODEST));
});
