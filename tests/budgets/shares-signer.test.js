// The hosted signer: one client at its worst leaves a second one served.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { GREEDY, KIB, MIB, MODEST, capped, crowd, seenFrom, stopwatch, untilUsed, used } from "../support/budgets.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { assertSignedIn, connectByQr } from "../support/nip46.js";
import { login, newKey } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { HttpClient, assertAsked, assertError, assertResult, assertSigned, decide } from "../support/signer-clients.js";
import { hosting, pair, relayClient, template } from "../support/signer-clients.js";
import { scriptedSigner } from "../support/signers.js";

const [hosted, owner] = [newKey(), newKey()];
const OWNED = hosting(hosted, { owners: [owner.npub] });

const stranger = (gateway, from) => new HttpClient(seenFrom(gateway, from), hosted.pubkey);
const paired = (gateway, from) => pair(gateway, stranger(gateway, from));

describe("memory", () => {
  /** Signs the same request in two events, and says whether the second got the first one's signature. */
  async function isKept(client, content) {
    const call = ["sign_event", [template(1, { content })], { id: "again" }];
    const signature = async () => assertSigned(await client.call(...call), hosted).sig;
    return (await signature()) === (await signature());
  }

  test("a client that signs 50 kB articles takes only its share, and nothing from remote logins", async (t) => {
    const gateway = await capped(OWNED, t, { signer_bytes: 4 * MIB, board_bytes: 256 * KIB });
    const [greedy, modest] = [await paired(gateway, GREEDY), await paired(gateway, MODEST)];
    const article = "x".repeat(50_000);
    for (let count = 0; count < 8; count++) assertSigned(await greedy.sign(1, { content: article }), hosted);
    await waitFor(async () => (await used(gateway, "signer_bytes")) + (await used(gateway, "board_bytes")));
    assert.ok((await used(gateway, "board_bytes")) < 4 * KIB);
    assert.ok((await used(gateway, "signer_bytes")) <= 256 * KIB);

    assert.deepEqual([await isKept(greedy, article), await isKept(modest, article)], [false, true]);
    const signer = await scriptedSigner(t, [builtinRelay(gateway)]);
    assertSignedIn(await connectByQr(gateway, signer), signer.user);
  });

  test("a client's open questions stop at its share, and another's are put to the owner", async (t) => {
    const gateway = await capped(OWNED, t, { signer_bytes: MIB });
    const [greedy, modest] = [await paired(gateway, GREEDY), await paired(gateway, MODEST)];
    const ask = (client) => client.sign(4, { content: "x".repeat(20_000) });
    const first = assertAsked(await ask(greedy), gateway);
    assertAsked(await ask(greedy), gateway);
    assertError(await ask(greedy), /too m/);
    assertAsked(await ask(modest), gateway);

    assertOk(await decide(gateway, await login(gateway, owner), first, "deny"));
    assertAsked(await ask(greedy), gateway);
  });

  test("the clients at one address have one share between them", async (t) => {
    const gateway = await capped(OWNED, t, { signer_bytes: MIB });
    const ask = async (from) => (await paired(gateway, from)).sign(4, { content: "x".repeat(20_000) });
    assertAsked(await ask(GREEDY), gateway);
    assertAsked(await ask(GREEDY), gateway);
    assertError(await ask(GREEDY), /this address has too many/);
    assertAsked(await ask(MODEST), gateway);
  });

  test("when a crowd has filled it, signing and pairing go on, and other questions get 503", async (t) => {
    const gateway = await capped(OWNED, t, { signer_bytes: 128 * KIB });
    const content = "x".repeat(4000);
    for (let index = 0; await isKept(await paired(gateway, crowd(index)), content); index++) assert.ok(index < 40);
    await untilUsed(gateway, "signer_bytes", (bytes) => bytes > 112 * KIB && bytes <= 128 * KIB);
    const client = await paired(gateway, MODEST);
    assertRefused(await client.post(client.request("sign_event", [template(4, { content })])), 503, "OVERLOADED");
    assertAsked(await stranger(gateway, MODEST).connect(), gateway);
  });
});

describe("rates", () => {
  test("unpaired clients at one address get 50 requests a second, and those elsewhere are served", async (t) => {
    const gateway = await capped(OWNED, t);
    const [greedy, modest] = [stranger(gateway, GREEDY), stranger(gateway, MODEST)];
    const pings = (client, count) => Array.from({ length: count }, () => client.request("ping"));
    const [many, few, seconds] = [pings(greedy, 250), pings(modest, 50), stopwatch()];
    /** Fewer go at once than an address may have under way. */
    const send = async (client, requests) => {
      const responses = [];
      while (requests.length) responses.push(...(await race(50, () => client.post(requests.pop()))));
      return tally(responses);
    };
    const { 200: served, RATE_LIMITED: refused = 0 } = await send(greedy, many);
    assert.ok(served >= 50 && served <= 50 * (seconds() + 1), `${served} were served in ${seconds()} s`);
    assert.equal(served + refused, 250);
    assert.deepEqual(await send(modest, few), { 200: 50 });
  });

  /** Has new clients ask the owner until one is turned away, and asserts that this took 20 and what has accrued. */
  async function useUpQuestions(gateway, newClient) {
    const seconds = stopwatch();
    const answers = [];
    do answers.push(await (await newClient()).connect());
    while (answers.at(-1).result === "auth_url");
    assertError(answers.pop(), /too many/);
    const asked = answers.length;
    assert.ok(asked >= 20 && asked <= 20 + seconds() / 3, `${asked} were asked in ${seconds()} s`);
  }

  test("unpaired clients at one address get 20 questions a minute, over HTTP and the built-in relay", async (t) => {
    const gateway = await capped({ ...OWNED, relays: { max_connections_per_ip: 100 } }, t);
    await useUpQuestions(gateway, () => stranger(gateway, GREEDY));
    await useUpQuestions(gateway, () => relayClient(t, [builtinRelay(gateway)], hosted.pubkey));
    assertAsked(await stranger(gateway, MODEST).connect(), gateway);
  });

  test("unpaired clients on another relay share that relay's questions", async (t) => {
    const relays = [await nodeRelay(), await nodeRelay()];
    const gateway = await capped({ ...OWNED, relays: { urls: relays.map(({ url }) => url) } }, t);
    await waitFor(() => relays.every((relay) => relay.sent("REQ").length), "the signer to listen");
    const clientOn = ({ url }) => relayClient(t, [url], hosted.pubkey);
    await useUpQuestions(gateway, () => clientOn(relays[0]));
    assertAsked(await (await clientOn(relays[1])).connect(), gateway);
    assertAsked(await stranger(gateway, MODEST).connect(), gateway);
  });

  test("a paired client far beyond its rate cannot fill the record of spent proofs", async (t) => {
    const gateway = await capped({ ...hosting(hosted, {}, { per_client: "22/h" }), limits: { spent_proofs: 240 } }, t);
    const [seconds, greedy] = [stopwatch(), await paired(gateway, GREEDY)];
    const requests = Array.from({ length: 250 }, () => greedy.request("ping"));
    const responses = [];
    while (requests.length) responses.push(...(await race(50, () => greedy.post(requests.pop()))));
    const { 200: taken, RATE_LIMITED: dropped } = tally(responses);
    // With its `connect`, that is ten times its rate.
    assert.ok(taken >= 219 && taken <= 219 + seconds() / 16, `${taken} were taken up in ${seconds()} s`);
    assert.equal(taken + dropped, 250);
    assertSigned(await (await paired(gateway, MODEST)).sign(1), hosted);
    await login(gateway, newKey(), { from: MODEST });
  });
});

describe("new accounts", () => {
  const open = (t, create_account_rate, bounds) =>
    capped(hosting(hosted, {}, { create_account: true, create_account_rate }), t, bounds);
  let serial = 0;

  /** Asks for an account and approves it as `grant`, both from one address, and gives the approval's response. */
  async function create(gateway, from, grant) {
    const { names } = assertOk(await gateway.get("/.well-known/nostr.json?name=_"));
    const asked = await new HttpClient(seenFrom(gateway, from), names._).call("create_account", [`user${++serial}`]);
    return decide(seenFrom(gateway, from), grant ?? (await login(gateway)), assertAsked(asked, gateway), "once");
  }

  for (const [rate, share] of [
    ["10/h", 5],
    ["4/h", 3],
  ]) {
    test(`at ${rate} an address makes ${share}, and another is served`, async (t) => {
      const gateway = await open(t, rate);
      for (let count = 0; count < share; count++) assertOk(await create(gateway, GREEDY));
      assertRefused(await create(gateway, GREEDY), 429, "RATE_LIMITED");
      assertOk(await create(gateway, MODEST));
    });
  }

  test("an owner has 20 keys, from however many addresses", async (t) => {
    const gateway = await open(t, "off");
    const grant = await login(gateway);
    for (let count = 0; count < 20; count++) assertOk(await create(gateway, crowd(count), grant));
    assertRefused(await create(gateway, MODEST, grant), 409, "CONFLICT");
    assertOk(await create(gateway, MODEST));
  });

  test("past the bound on created keys, none is made", async (t) => {
    const gateway = await open(t, "off", { created_keys: 2 });
    for (const index of [0, 1]) assertOk(await create(gateway, crowd(index)));
    assertRefused(await create(gateway, MODEST), 409, "CONFLICT");
    assert.equal(assertResult(await stranger(gateway, MODEST).call("ping")), "pong");
  });
});
