// Mail, profile look-ups and the audit log: one client at its worst leaves a second one served.
import assert from "node:assert/strict";
import net from "node:net";
import { describe, test } from "node:test";
import { GREEDY, MODEST, capped, crowd, untilUsed, used } from "../support/budgets.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { newAddress, startMailbox, tokenOf } from "../support/mail.js";
import { bearer, login, newKey, sign } from "../support/nostr.js";
import { freePort, waitFor } from "../support/process.js";
import { listen, nodeRelay } from "../support/relays.js";

describe("mail", () => {
  /** A gateway whose mail server says nothing until `release`. `held` are the connections that wait for that. */
  async function withSlowMail(t, bounds) {
    const [mailbox, port, held] = [await startMailbox(), await freePort(), []];
    let isReleased = false;
    const pass = (socket) => {
      const onward = net.connect(new URL(mailbox.settings.smtp_url).port, "127.0.0.1").on("error", () => {});
      socket.pipe(onward.unref()).pipe(socket);
    };
    t.after(
      await listen(
        net.createServer((socket) => (isReleased ? pass(socket) : held.push(socket))),
        port,
      ),
    );
    t.after(mailbox.close);
    const gateway = await capped({ mail: { ...mailbox.settings, smtp_url: `smtp://127.0.0.1:${port}` } }, t, bounds);
    const release = () => ((isReleased = true), held.forEach(pass));
    return { gateway, mailbox, held, release };
  }

  const askForMail = (gateway, { access_token }, from) =>
    gateway.request("/v1/me", { method: "PATCH", json: { email: newAddress() }, headers: bearer(access_token), from });

  test("an address keeps to its share of the mails that wait", async (t) => {
    const { gateway, mailbox, release } = await withSlowMail(t, { mails: 32 });
    const [greedy, modest] = await race(2, () => login(gateway));
    const waiting = [askForMail(gateway, greedy, GREEDY), askForMail(gateway, greedy, GREEDY)];
    await untilUsed(gateway, "mails", 2);
    assert.deepEqual(tally(await race(40, () => askForMail(gateway, greedy, GREEDY))), { RATE_LIMITED: 40 });
    waiting.push(askForMail(gateway, modest, MODEST));
    await untilUsed(gateway, "mails", 3);
    release();
    assert.deepEqual(tally(await Promise.all(waiting)), { 200: 3 });
    assert.equal(mailbox.messages.length, 3);
  });

  test("64 are sent at once, the rest wait their turn, and past the bound it is 503", async (t) => {
    const { gateway, mailbox, held, release } = await withSlowMail(t, { mails: 70 });
    const grant = await login(gateway);
    const waiting = race(70, (index) => askForMail(gateway, grant, crowd(index)));
    await untilUsed(gateway, "mails", 70);
    await waitFor(() => held.length >= 64, "64 connections");
    assertRefused(await askForMail(gateway, grant, MODEST), 503, "OVERLOADED");
    assert.equal(held.length, 64);
    release();
    assert.deepEqual(tally(await waiting), { 200: 70 });
    assert.equal(mailbox.messages.length, 70);
    await untilUsed(gateway, "mails", 0);
  });

  describe("a change is not made without room for its notice", () => {
    const call = (gateway, { access_token }, method, target, json, from) =>
      gateway.request(target, { method, json, headers: bearer(access_token), from });

    async function link(gateway, grant, key, from) {
      const { event } = assertOk(await call(gateway, grant, "POST", "/v1/me/keys/challenge", {}));
      return call(gateway, grant, "POST", "/v1/me/keys", { event: sign(key, event) }, from);
    }

    /** Has an address proposed, and gives it with the call that confirms it. */
    async function propose(gateway, mailbox, grant) {
      const email = newAddress();
      assertOk(await call(gateway, grant, "PATCH", "/v1/me", { email }));
      const token = tokenOf(await mailbox.link(email));
      return { email, confirm: (from) => gateway.post("/v1/email/confirm", { token }, { from }) };
    }

    /** Each prepares a change, and gives the call that makes it from an address. */
    const CHANGES = {
      "key was added":
        (gateway, { grant }) =>
        (from) =>
          link(gateway, grant, newKey(), from),
      "key was removed":
        (gateway, { grant, spare }) =>
        (from) =>
          call(gateway, grant, "DELETE", `/v1/me/keys/${spare.pubkey}`, undefined, from),
      "account was deleted":
        (gateway, { grant }) =>
        (from) =>
          call(gateway, grant, "DELETE", "/v1/me", undefined, from),
      "email was removed":
        (gateway, { grant }) =>
        (from) =>
          call(gateway, grant, "PATCH", "/v1/me", { email: null }, from),
      "email was changed": async (gateway, { grant, mailbox }) => (await propose(gateway, mailbox, grant)).confirm,
      async "account was recovered"(gateway, { email, mailbox }) {
        assertOk(await gateway.post("/v1/recover", { email }));
        const token = tokenOf(await mailbox.link(email, 2));
        return async (from) => {
          const { event } = assertOk(await gateway.post("/v1/recover/challenge", { token }));
          return gateway.post("/v1/recover/complete", { token, event: sign(newKey(), event) }, { from });
        };
      },
    };

    for (const [subject, prepare] of Object.entries(CHANGES)) {
      test(`429 past the caller's share, 503 past the total (${subject})`, async (t) => {
        let gate = null;
        const mailbox = await startMailbox(() => gate);
        t.after(mailbox.close);
        const gateway = await capped({ mail: mailbox.settings }, t, { mails: 2 });
        const [grant, other, spare] = [await login(gateway), await login(gateway), newKey()];
        assertOk(await link(gateway, grant, spare));
        const { email, confirm } = await propose(gateway, mailbox, grant);
        assertOk(await confirm());
        const change = await prepare(gateway, { grant, spare, email, mailbox });
        const account = () =>
          Promise.all(
            ["/v1/me/keys", "/v1/me/email"].map(async (target) => assertOk(await call(gateway, grant, "GET", target))),
          );
        const before = await account();
        await untilUsed(gateway, "mails", 0);

        let release;
        gate = new Promise((resolve) => (release = resolve));
        const waiting = [askForMail(gateway, other, GREEDY)];
        await untilUsed(gateway, "mails", 1);
        assertRefused(await change(GREEDY), 429, "RATE_LIMITED");
        waiting.push(askForMail(gateway, other, crowd(0)));
        await untilUsed(gateway, "mails", 2);
        assertRefused(await change(MODEST), 503, "OVERLOADED");
        assert.deepEqual(await account(), before);

        release();
        assert.deepEqual(tally(await Promise.all(waiting)), { 200: 2 });
        await untilUsed(gateway, "mails", 0);
        assertOk(await change(GREEDY));
        await waitFor(() => mailbox.to(email).some((mail) => mail.subject.includes(subject)), "the notice");
      });
    }
  });
});

describe("profiles", () => {
  /** A gateway whose relay answers no question until `release`. */
  async function withSlowRelay(t, wanted_profiles) {
    const [relay, held] = [await nodeRelay(), []];
    relay.intercept = ([type, id], reply) => type === "REQ" && held.push(() => reply(["EOSE", id]));
    const gateway = await capped({ relays: { urls: [relay.url], timeout: "2m" } }, t, { wanted_profiles });
    const release = () => ((relay.intercept = null), held.forEach((answer) => answer()));
    const isAsked = ({ pubkey }) => JSON.stringify(relay.sent("REQ")).includes(pubkey);
    return { gateway, release, isAsked };
  }

  test("an address's new keys keep to its share, and the rest are looked up at a later request", async (t) => {
    const { gateway, release, isAsked } = await withSlowRelay(t, 40);
    const greedy = await race(45, () => login(gateway, newKey(), { from: GREEDY }));
    const modest = await login(gateway, newKey(), { from: MODEST });
    await untilUsed(gateway, "wanted_profiles", 3);
    release();
    await untilUsed(gateway, "wanted_profiles", 0);
    await waitFor(() => isAsked(modest), "the second address's look-up");
    assert.equal(greedy.filter(isAsked).length, 2);

    const later = greedy.find((grant) => !isAsked(grant));
    assertOk(await gateway.get("/v1/me", bearer(later.access_token), { from: GREEDY }));
    await waitFor(() => isAsked(later), "the later look-up");
  });

  test("a crowd fills the list no further than its bound, and all sign in", async (t) => {
    const { gateway } = await withSlowRelay(t, 20);
    await race(25, (index) => login(gateway, newKey(), { from: crowd(index) }));
    await waitFor(async () => (await gateway.metric("turnstr_actor_shed_total", { actor: "profile" })) === 5);
    assert.equal(await used(gateway, "wanted_profiles"), 20);
  });
});

describe("the audit log", () => {
  const ACTS = {
    refusal: (gateway, from) => gateway.get("/v1/me", bearer("not-a-token"), { from }),
    login: (gateway, from) => login(gateway, newKey(), { from }),
  };
  const lines = (gateway, kind) => gateway.logs().filter(({ audit }) => audit === kind);

  for (const [kind, act] of Object.entries(ACTS)) {
    test(`one address's flood of ${kind}s does not hide another's`, async (t) => {
      const gateway = await capped({ audit: { sample_above: "20/h" } }, t);
      await race(60, () => act(gateway, GREEDY));
      await race(5, () => act(gateway, MODEST));
      await gateway.stop();
      const from = (address) => lines(gateway, kind).filter(({ ip }) => ip === address).length;
      assert.equal(from(MODEST), 5);
      assert.ok(from(GREEDY) >= 30 && from(GREEDY) <= 35, `${from(GREEDY)} lines`);
    });
  }

  test("a crowd gets at most twice audit.sample_above", async (t) => {
    const gateway = await capped({ audit: { sample_above: "20/h" } }, t);
    await race(100, (index) => ACTS.refusal(gateway, crowd(index)));
    await gateway.stop();
    assert.equal(lines(gateway, "refusal").length, 40);
  });
});
