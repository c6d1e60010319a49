// What a released binary stored, and the credentials that it gave out, still hold: the kinds that every schema has.
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { check, identity } from "../support/check.js";
import { logout, me, operate, serving } from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { startMailbox } from "../support/mail.js";
import { bearer, login, newKey, sign, tryLogin } from "../support/nostr.js";
import { describeCopies, released, startStoresForCopies } from "../support/released.js";
import { refresh } from "../support/sessions.js";
import { HttpClient, assertAsked, assertResult, assertSigned, decide } from "../support/signer-clients.js";

const [stores, mailbox] = await Promise.all([startStoresForCopies(), startMailbox()]);
after(mailbox.close);

/** `value` without the fields that `model` lacks, since an answer may gain fields. A list keeps all its items. */
function fieldsOf(model, value) {
  if (Array.isArray(value)) return value.map((item, index) => fieldsOf(model?.[index], item));
  if (model?.constructor !== Object || value?.constructor !== Object) return value;
  return Object.fromEntries(Object.keys(model).map((name) => [name, fieldsOf(model[name], value[name])]));
}

for (const release of [released(1), released(2)]) {
  const { fixture, keyOf } = release;
  describeCopies(release, stores, (gateway, { live, ended, banned, links, madeKey, answers }) => {
    const clientOf = (signer) => new HttpClient(gateway, signer, { key: keyOf("client") });

    /** Presents a session's token and its cookie where they belong: to the gateway, or on a visit to its app. */
    function present({ app, access_token, cookie }) {
      const ask = (headers) => (app ? check(gateway, `http://${app}.localhost/`, { headers }) : me(gateway, headers));
      return Promise.all([ask(bearer(access_token)), ask({ cookie })]);
    }

    async function assertLive(session) {
      for (const response of await present(session)) {
        const { pubkey, account } = assertOk(response) ?? identity(response.headers);
        assert.deepEqual([pubkey, account], [session.pubkey, session.account]);
      }
    }

    async function assertShutOut(session, status, code) {
      for (const response of await present(session)) assertRefused(response, status, code);
      assertRefused(await refresh(gateway, session), status, code);
    }

    async function assertAnswersAsBefore() {
      const askers = {
        admin: (target) => gateway.admin(target, { headers: bearer(fixture.adminToken) }),
        alice: (target) => gateway.get(target, bearer(live.alice.access_token)),
        bob: (target) => gateway.get(target, bearer(live.bob.access_token)),
        anyone: (target) => gateway.get(target),
      };
      for (const [asker, recorded] of Object.entries(answers)) {
        for (const [target, answer] of Object.entries(recorded)) {
          assert.deepEqual({ [target]: fieldsOf(answer, assertOk(await askers[asker](target))) }, { [target]: answer });
        }
      }
    }

    before(() => gateway.configure({ mail: mailbox.settings }).start());

    // The tests run in order, and those that change the data come after this one.
    test("the API shows all that it showed then, at the first start and at the next", async () => {
      await assertAnswersAsBefore();
      await gateway.restart();
      await assertAnswersAsBefore();
    });

    test("live sessions' cookies and tokens work, whichever key signed them", async () => {
      for (const session of Object.values(live)) await assertLive(session);
    });

    test("ended sessions stay ended", async () => {
      for (const session of Object.values(ended)) await assertShutOut(session, 401, "REVOKED");
    });

    test("each key signs in to the account that it had, and a freed key to a new one", async () => {
      await serving([gateway]);
      for (const { key, account } of Object.values(live)) {
        assert.equal((await login(gateway, keyOf(key))).account, account);
      }
      for (const { key } of [ended.unlinked, ended.deleted]) assert.ok((await login(gateway, keyOf(key))).new_account);
    });

    test("a banned key is shut out until the ban is lifted", async () => {
      await assertShutOut(banned, 403, "FORBIDDEN");
      assertRefused(await tryLogin(gateway, keyOf(banned.key)), 403, "FORBIDDEN");
      await operate(gateway, "DELETE", `/admin/bans/${banned.pubkey}`);
      await assertLive(banned);
    });

    test("refresh tokens work, and one that was used then ends its session now", async () => {
      for (const session of Object.values(live)) {
        await assertLive({ ...session, ...assertOk(await refresh(gateway, session)) });
      }
      assertRefused(await refresh(gateway, { refresh_token: live.refreshed.used_refresh_token }), 401, "REVOKED");
      await assertShutOut(live.refreshed, 401, "REVOKED");
    });

    test("the paired client signs what it asked for and was granted, and the owner decides on the rest", async () => {
      const team = keyOf("team");
      for (const kind of [1, 7]) assertSigned(await clientOf(team.pubkey).sign(kind), team);
      const approval = assertAsked(await clientOf(team.pubkey).sign(6), gateway);
      assertOk(await decide(gateway, live.bob, approval, "once"));
    });

    test("a key made by create_account still signs for its client, and has its owner", async () => {
      const client = clientOf(madeKey);
      assert.equal(assertResult(await client.connect()), "ack");
      assertSigned(await client.sign(1), { pubkey: madeKey });
      const approval = assertAsked(await client.sign(6), gateway);
      assertRefused(await decide(gateway, live.alice, approval, "once"), 403, "FORBIDDEN");
      assertOk(await decide(gateway, live.bob, approval, "once"));
    });

    test("mailed links still confirm an address and recover an account", async () => {
      assertOk(await gateway.post("/v1/email/confirm", { token: links.confirm }));
      const { email } = assertOk(await gateway.get("/v1/me/email", bearer(live.bob.access_token)));
      assert.equal(email, answers.bob["/v1/me/email"].pending);

      const token = links.recover;
      const event = sign(newKey(), assertOk(await gateway.post("/v1/recover/challenge", { token })).event);
      assert.equal(assertOk(await gateway.post("/v1/recover/complete", { token, event })).account, live.alice.account);
      await assertShutOut(live.aliceAtWiki, 401, "REVOKED");
    });

    test("a session from then can be ended now", async () => {
      assertOk(await logout(gateway, live.bob));
      await assertShutOut(live.bob, 401, "REVOKED");
    });
  });
}
