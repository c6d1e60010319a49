// A remote login whose answer was lost is collected again with `resume`, and one that is given up frees its place.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { decodeJwt } from "jose";
import { postToAbandon } from "../support/budgets.js";
import { clusterFor, everywhere, logout, me, operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { assertSignedIn, outcome, parseUri, startConnect } from "../support/nip46.js";
import { bearer, login } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay, nodeRelay } from "../support/relays.js";
import { tamper } from "../support/sessions.js";
import { scriptedSigner, silence } from "../support/signers.js";
import { startPostgres } from "../support/stores.js";

const [WIKI, SHOP] = ["https://wiki.example", "https://shop.example"];
const SETTINGS = {
  store: { timeout: "20s" },
  apps: { wiki: { origins: [WIKI], allow: ["*"] }, shop: { origins: [SHOP], allow: ["*"] } },
};
const postgres = await startPostgres();
const { replicas } = await clusterFor({ after }, postgres, 2, SETTINGS);
after(() => postgres.stop());
const alone = await startGateway(SETTINGS);

const poll = (gateway, body, options) => gateway.post("/v1/connect/wait", body, options);
const cancel = (gateway, id, options) => gateway.post("/v1/connect/cancel", { id }, options);
const sessionOf = (grant) => decodeJwt(grant.access_token).sid;

// Logins start on `home`, which talks to the signer.
for (const [name, [home, other]] of Object.entries({ "one gateway": [alone, alone], replicas })) {
  /** Starts a login, and waits until it is to be signed. `approve()` waits until the gateway has the answer. */
  async function atSigning(t, body = {}) {
    const signer = await scriptedSigner(t, [builtinRelay(home)], { script: { sign_event: silence } });
    const { id, resume } = await startConnect(home, { bunker: signer.bunker, ...body });
    const request = await signer.asked("sign_event");
    const approve = () => (signer.reply(request), signer.asked("logout"));
    return { id, resume, signer, approve };
  }

  /** A login whose grant has been handed out once, to a poll that had `resume`. */
  async function collected(t, body) {
    const { id, resume, signer, approve } = await atSigning(t, body);
    const [response] = await Promise.all([poll(home, { id, resume, seen: "signing" }), approve()]);
    return { id, resume, signer, first: assertOk(response) };
  }

  describe(`resume, on ${name}`, () => {
    test("gives the same session again, with a cookie and tokens that work", async (t) => {
      const { id, resume, signer, first } = await collected(t);
      const response = await poll(other, { id, resume });
      const again = assertSignedIn(assertOk(response), signer.user);
      assert.deepEqual([sessionOf(again), again.account, again.new_account], [sessionOf(first), first.account, true]);
      assertOk(await me(home, { cookie: response.cookies[0].pair }));
      assertOk(await me(home, bearer(again.access_token)));
      assertOk(await home.post("/v1/refresh", { refresh_token: again.refresh_token }));
    });

    test("gives many polls at once one session between them", async (t) => {
      for (let round = 0; round < 8; round++) {
        const { id, resume, signer, approve } = await atSigning(t);
        const polls = race(6, (index) => poll([home, other][index % 2], { id, resume, seen: "signing" }));
        await approve();
        const grants = (await polls).map((response) => assertSignedIn(assertOk(response), signer.user));
        const { sessions } = await operate(home, "GET", `/admin/sessions?of=${signer.user.pubkey}`);
        assert.deepEqual(
          [...new Set(grants.map(sessionOf))],
          sessions.map((session) => session.id),
        );
      }
    });

    test("is needed: the id alone, or with any other secret, collects nothing more", async (t) => {
      const { id, resume, signer } = await collected(t);
      const foreign = (await startConnect(home)).resume;
      for (const wrong of [undefined, "", id, foreign, tamper(resume, 3)]) {
        assertRefused(await poll(other, { id, resume: wrong }), 404, "NOT_FOUND");
      }
      assertSignedIn(assertOk(await poll(other, { id, resume })), signer.user);
    });

    test("gives nothing once the id alone has collected", async (t) => {
      const { id, resume, signer, approve } = await atSigning(t);
      await approve();
      assertSignedIn(await outcome(other, id), signer.user);
      assertRefused(await poll(home, { id, resume }), 404, "NOT_FOUND");
    });

    test("does not undo a logout or a ban", async (t) => {
      const [left, banned] = [await collected(t), await collected(t)];
      assertOk(await logout(home, left.first));
      await operate(home, "PUT", `/admin/bans/${banned.first.pubkey}`, {});
      await everywhere([other], "REVOKED", (gateway) => poll(gateway, { id: left.id, resume: left.resume }));
      await everywhere([other], "FORBIDDEN", (gateway) => poll(gateway, { id: banned.id, resume: banned.resume }));
    });

    test("gives an app's session to no other site's page", async (t) => {
      const { id, resume, signer } = await collected(t, { app: "wiki" });
      const from = (origin) => poll(other, { id, resume }, { headers: { origin } });
      for (const origin of [SHOP, "https://elsewhere.example"]) assertRefused(await from(origin), 403, "FORBIDDEN");
      assert.equal(decodeJwt(assertSignedIn(assertOk(await from(WIKI)), signer.user).access_token).aud, "wiki");
    });

    test("gives the signed event for linking a key again", async (t) => {
      const headers = bearer((await login(home)).access_token);
      const { event } = assertOk(await home.post("/v1/me/keys/challenge", {}, { headers }));
      const { id, resume, first } = await collected(t, { event });
      assertRefused(await poll(other, { id }), 404, "NOT_FOUND");
      assert.deepEqual(assertOk(await poll(other, { id, resume })), first);
      assertOk(await home.post("/v1/me/keys", { event: first.event }, { headers }));
    });
  });

  describe(`cancel, on ${name}`, () => {
    test("frees one of the address's 20 places", async () => {
      const start = () => home.post("/v1/connect", {}, { from: "127.0.0.9" });
      const [{ id }] = (await race(20, start)).map(assertOk);
      assertRefused(await start(), 429, "RATE_LIMITED");
      assertOk(await cancel(other, id));
      await waitFor(async () => (await start()).status === 200, "a free place");
      assertRefused(await start(), 429, "RATE_LIMITED");
    });

    test("ends an open poll and tells the signer, whose late answer signs nobody in", async (t) => {
      const { id, resume, signer, approve } = await atSigning(t);
      const open = poll(home, { id, resume, seen: "signing" });
      assertOk(await cancel(other, id));
      assertRefused(await open, 404, "NOT_FOUND");
      await signer.asked("logout");
      await approve();
      assertRefused(await poll(home, { id, resume }), 404, "NOT_FOUND");
    });

    test("leaves a session that was collected, and ends its `resume`", async (t) => {
      const { id, resume, first } = await collected(t);
      assertOk(await cancel(other, id));
      assertOk(await me(home, bearer(first.access_token)));
      assertRefused(await poll(home, { id, resume }), 404, "NOT_FOUND");
    });

    test("does nothing for an unknown id, or for another site's page", async (t) => {
      const { id, signer, approve } = await atSigning(t);
      assertOk(await cancel(other, tamper(id, 3)));
      assertRefused(await cancel(other, id, { headers: { origin: "https://elsewhere.example" } }), 403, "FORBIDDEN");
      await approve();
      assertSignedIn(await outcome(other, id), signer.user);
    });
  });
}

test("`resume` is in no link or QR code", async () => {
  const { resume, uri, qr } = await startConnect(alone);
  assert.ok(resume.length >= 22 && !uri.includes(resume) && !qr.includes(resume));
  assert.notEqual(parseUri(uri).secret, resume);
});

test("a page that hangs up before it has its QR code keeps no place", async (t) => {
  const relay = await nodeRelay();
  const relays = { urls: [relay.url], builtin: false, timeout: "60s" };
  const gateway = await gatewayFor(t, { relays, login: { max_pending_per_ip: 1 } });
  const held = [];
  relay.intercept = ([type, id], reply) => type === "REQ" && held.push(() => reply(["EOSE", id]));
  const hangUp = await postToAbandon(t, gateway, "/v1/connect", {});
  await waitFor(() => held.length, "the login's subscription");
  await hangUp();
  assertRefused(await gateway.post("/v1/connect", {}), 429, "RATE_LIMITED");
  relay.intercept = null;
  for (const release of held) release();
  await waitFor(async () => (await gateway.post("/v1/connect", {})).status === 200, "a free place");
});
