// An upgrade beside a running replica of a release, 231e810 or 76a3443. It is not part of tests/run, as it needs a
// build of that commit:
//
//   TURNSTR_BIN=NEW_BINARY node tests/stores/upgrade-by-hand.js OLD_BINARY
import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import {
  everywhere,
  freshProof,
  logout,
  me,
  newStores,
  operate,
  prepareReplicas,
  serving,
} from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey, nip98, now, signedChallenge, tryLogin } from "../support/nostr.js";
import { spawnProcess } from "../support/process.js";
import { refresh } from "../support/sessions.js";
import { startPostgres } from "../support/stores.js";

assert.ok(process.argv[2], "name the old binary");

test("an old replica beside a new one", async (t) => {
  const postgres = await startPostgres();
  t.after(() => postgres.stop());
  const { store, database, redis } = await newStores(t, postgres);
  const [old, fresh] = await prepareReplicas(t, 2, store);
  const both = [old, fresh];
  // The releases refuse a setting that they do not know.
  old.configure({ limits: { new_accounts: undefined } });
  const spawnOld = () => (old.child = spawnProcess(path.resolve(process.argv[2]), ["serve", "-c", old.configFile]));
  spawnOld();
  await serving([old]);
  const [leaving, banned, staying] = [await login(old), await login(old), await login(old)];
  const proofAt = (created_at) => ({ authorization: nip98(staying.key, `${old.url}/v1/me`, "GET", { created_at }) });
  const used = [proofAt(now()), proofAt(now() + 50)];
  for (const proof of used) assertOk(await me(old, proof));
  const schema = () => postgres.sql("select value from turnstr.meta where name = 'version'", database);
  const oldSchema = await schema();
  await serving([await fresh.start()]);
  const isOutdated = oldSchema !== (await schema());

  await t.test("sessions go on, and proofs from before stay spent", async () => {
    for (const replica of both) {
      assertOk(await me(replica, { cookie: staying.cookie }));
      for (const proof of used) assertRefused(await me(replica, proof), 401, "REPLAYED");
    }
  });

  for (const [name, first, second] of [
    ["the old", old, fresh],
    ["the new", fresh, old],
  ]) {
    await t.test(`what ${name} one gives out holds on the other, and what it takes is spent there`, async () => {
      const event = await signedChallenge(first, staying.key);
      const grant = assertOk(await first.post("/v1/login", { event }));
      // 231e810 cannot read a challenge that names its audience.
      const code = second === old && oldSchema === "1" ? "BAD_CHALLENGE" : "REPLAYED";
      assertRefused(await second.post("/v1/login", { event }), 401, code);
      assertOk(await me(second, bearer(grant.access_token)));
      assertOk(await refresh(second, assertOk(await refresh(first, grant))));
      for (const proof of [freshProof(first), proofAt(now() + (first === old ? 20 : 35))]) {
        assertOk(await me(first, proof));
        assertRefused(await me(second, proof), 401, "REPLAYED");
      }
    });
  }

  await t.test("the new one's logouts and bans reach the old one", async () => {
    assertOk(await logout(fresh, leaving));
    await operate(fresh, "PUT", `/admin/bans/${banned.pubkey}`, {});
    await everywhere(both, "REVOKED", (replica) => me(replica, { cookie: leaving.cookie }));
    await everywhere(both, "FORBIDDEN", (replica) => me(replica, { cookie: banned.cookie }));
  });

  if (isOutdated) {
    await t.test("the old one refuses a logout and a new account, and goes on checking", async () => {
      assertRefused(await logout(old, staying), 503, "UNAVAILABLE");
      assertRefused(await tryLogin(old, newKey()), 503, "UNAVAILABLE");
      await everywhere(both, 200, (replica) => me(replica, { cookie: staying.cookie }));
    });
  } else {
    await t.test("the old one's new accounts and logouts reach the new one", async () => {
      const newcomer = await login(old);
      const ask = (replica) => me(replica, { cookie: newcomer.cookie });
      await everywhere(both, 200, ask);
      assertOk(await logout(old, newcomer));
      await everywhere(both, "REVOKED", ask);
    });
  }

  await t.test("both recover from an emptied Redis, and take no proof again", async () => {
    const proof = freshProof(fresh);
    assertOk(await me(fresh, proof));
    await redis.command("FLUSHALL");
    await serving(both);
    for (const replica of both) assertRefused(await me(replica, proof), 401, "REPLAYED");
  });

  await t.test("the old one starts again only if the schema is unchanged", async () => {
    await old.stop();
    spawnOld();
    if (isOutdated) {
      assert.equal((await old.child.exited()).code, 1);
      assert.match(old.child.output, /newer version of turnstr/);
    } else {
      await serving([old]);
      assertOk(await me(old, { cookie: staying.cookie }));
    }
  });
});
