// How a connection to a guarded relay proves its keys: NIP-42, and NIP-98 on the upgrade.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { startGateway } from "../support/gateway.js";
import { authEvent, dial, guardingRelay, handshake, note, originOf } from "../support/guarded.js";
import { passedOn, recordingRelay } from "../support/guarded.js";
import { race } from "../support/http.js";
import { newKeys } from "../support/lists.js";
import { bearer, forge, login, newKey, nip98, now } from "../support/nostr.js";
import { slowLink } from "../support/slow-link.js";

const [member, stranger] = newKeys(2);
const relay = await recordingRelay();
const gateway = await startGateway(
  guardingRelay(relay, {
    club: { allow: [member] },
    other: { allow: [member] },
    safe: { allow: [member], origins: ["https://safe.localhost"] },
  }),
);
const join = (...keys) => dial(gateway, "club", { keys });

describe("NIP-42", { concurrency: true }, () => {
  test("a connection gets one challenge, its own, however often it is refused", async () => {
    const [client, second] = await race(2, () => join());
    assert.match(await client.challenge(), /^[\w-]{20,}$/);
    assert.notEqual(await client.challenge(), await second.challenge());
    for (const id of "abc") assert.match(await client.subscribe(id), /^auth-required: /);
    assert.equal(client.all("AUTH").length, 1);

    assert.equal(await client.authenticate(member), "ok");
    assert.equal(await client.subscribe("late"), "ok");
  });

  test("early messages wait for the answer, and go on in their order", async () => {
    const [client, event] = [await join(), note(member)];
    const early = [
      ["REQ", "a", { kinds: [1] }],
      ["EVENT", event],
      ["CLOSE", "a"],
      ["REQ", "b", { kinds: [7] }],
    ];
    for (const message of early) client.send(message);
    assert.equal(await client.authenticate(member), "ok");
    await client.heard("EOSE", "b");
    assert.deepEqual(relay.linkOf(client).texts.map(JSON.parse), JSON.parse(JSON.stringify(early)));
    assert.deepEqual(client.all("CLOSED"), []);
  });

  test("early messages outlast a slow link", async (t) => {
    const link = await slowLink(gateway.port, { delay: 200 });
    t.after(link.close);
    const client = await dial(link, "club");
    assert.deepEqual(await Promise.all([client.subscribe("a"), client.authenticate(member)]), ["ok", "ok"]);
  });

  test("over a link too slow for that, the client is told to ask again", async () => {
    const client = await join();
    const answer = client.subscribe("a");
    await client.challenge();
    // The answer to the challenge is still on its way when the gateway stops waiting for it.
    await answer;
    assert.deepEqual(await client.authenticate(member), "ok");
    assert.match(await answer, /^auth-required: /);
    assert.equal(await client.subscribe("a"), "ok");
  });

  test("a client that never answers is refused in each verb's own form", async () => {
    const client = await join();
    const answers = await Promise.all([
      ...["REQ", "COUNT", "NEG-OPEN"].map((verb) => client.query(verb, verb, { kinds: [1] })),
      client.publish(note(member, { tags: [["-"]] })),
    ]);
    for (const answer of answers) assert.match(answer, /^auth-required: /);
    assert.deepEqual(await passedOn(client, relay.linkOf(client)), []);
  });

  test("a stranger's answer is taken, and each request is then restricted", async () => {
    const client = await join(stranger);
    for (const verb of ["REQ", "COUNT", "NEG-OPEN"]) {
      assert.match(await client.query(verb, verb, { kinds: [1] }), /^restricted: /);
    }
    assert.match(await client.publish(note(stranger)), /^restricted: /);
    assert.deepEqual(await passedOn(client, relay.linkOf(client)), []);
  });

  test("every key on a connection counts, in either order", async () => {
    for (const keys of [
      [member, stranger],
      [stranger, member],
    ]) {
      assert.equal(await (await join(...keys)).subscribe("a"), "ok");
    }
  });

  test("an early message also waits for a second key", async () => {
    const client = await join();
    const answers = [stranger, member].map(async (key) => authEvent(key, client.relay, await client.challenge()));
    const signed = await Promise.all(answers);
    const answer = client.subscribe("a");
    for (const event of signed) client.send(["AUTH", event]);
    assert.equal(await answer, "ok");
  });

  test("the relay tag is compared by host and port", async () => {
    const verdict = async (named) => {
      const client = await dial(gateway, "safe", { headers: { "x-forwarded-proto": "https" } });
      return Object.assign(client, { relay: named }).authenticate(member);
    };
    for (const named of [
      "wss://safe.localhost",
      "wss://safe.localhost/",
      "WSS://Safe.LocalHost:443/",
      "wss://safe.localhost/inbox",
    ]) {
      assert.equal(await verdict(named), "ok", named);
    }
    for (const named of [
      "",
      "ws://safe.localhost",
      "wss://safe.localhost:444",
      "wss://club.localhost",
      "wss://safe.localhost@evil.test",
    ]) {
      assert.match(await verdict(named), /^invalid: .*wss:\/\/safe\.localhost/, named);
    }
  });

  const tagged = (client, challenge) => Object.entries({ relay: client.relay, challenge });
  const BAD_ANSWERS = {
    "another connection's challenge": async ({ relay }) => authEvent(member, relay, await (await join()).challenge()),
    "another relay's name": (client, challenge) => authEvent(member, "ws://other.test", challenge),
    "no relay tag": (client, challenge) => note(member, { kind: 22242, tags: [["challenge", challenge]] }),
    "no challenge tag": ({ relay }) => note(member, { kind: 22242, tags: [["relay", relay]] }),
    "another kind": ({ relay }, challenge) => authEvent(member, relay, challenge, { kind: 1 }),
    "an old date": ({ relay }, challenge) => authEvent(member, relay, challenge, { created_at: now() - 700 }),
    "a date to come": ({ relay }, challenge) => authEvent(member, relay, challenge, { created_at: now() + 700 }),
    "another key's signature": (...args) => forge(member, { kind: 22242, tags: tagged(...args) }),
    "tags that were not signed": (...args) => ({ ...note(member, { kind: 22242 }), tags: tagged(...args) }),
  };
  for (const [what, make] of Object.entries(BAD_ANSWERS)) {
    test(`an answer with ${what} proves nothing`, async () => {
      const client = await join();
      assert.match(await client.publish(await make(client, await client.challenge()), "AUTH"), /^invalid: /);
      assert.match(await client.subscribe("a"), /^auth-required: /);
    });
  }
});

describe("credentials on the upgrade", { concurrency: true }, () => {
  let nonce = 0;
  const signed = (key, url = `${originOf("club")}/`) => ({
    headers: { authorization: nip98(key, url, "GET", { tags: [["nonce", `${nonce++}`]] }) },
  });

  test("a NIP-98 header counts as AUTH, once", async () => {
    const options = signed(member);
    const client = await dial(gateway, "club", options);
    assert.equal(await client.subscribe("a"), "ok");
    assert.equal(await client.publish(note(member, { tags: [["-"]] })), "ok");
    assert.equal(relay.linkOf(client).request.headers["x-nostr-pubkey"], member.pubkey);
    assert.equal(await handshake(gateway, "club", options), "401 REPLAYED");
  });

  test("it may name the relay by its ws:// address", async () => {
    assert.equal(await handshake(gateway, "club", signed(member, "ws://club.localhost/")), 101);
  });

  test("a bad one, or a stranger's, opens no socket", async () => {
    assert.equal(await handshake(gateway, "club", signed(member, `${originOf("other")}/`)), "401 URL_MISMATCH");
    const { status, headers } = await dial(gateway, "club", signed(newKey())).catch((error) => error);
    assert.equal(status, 403);
    assert.equal(headers["access-control-allow-origin"], "*");
    assert.ok(headers["x-reason"]);
  });

  test("a session proves nothing, as any site's script may open a socket", async () => {
    const { access_token, cookie } = await login(gateway, member, { app: "club" });
    const client = await dial(gateway, "club", {
      headers: { ...bearer(access_token), cookie },
      origin: "https://a.test",
    });
    assert.match(await client.subscribe("a"), /^auth-required: /);
    assert.doesNotMatch(relay.linkOf(client).request.rawHeaders.join(), new RegExp(`${member.pubkey}|${cookie}`));
  });
});
