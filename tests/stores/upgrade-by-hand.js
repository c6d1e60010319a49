// An upgrade beside a running replica of 231e810. It is not part of tests/run, as it needs a build of that commit:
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
  const { store, redis } = await newStores(t, postgres);
  const [old, fresh] = await prepareReplicas(t, 2, store);
  const both = [old, fresh];
  const spawnOld = () => (old.child = spawnProcess(path.resolve(process.argv[2]), ["serve", "-c", old.configFile]));
  spawnOld();
  await serving([old]);
  const [leaving, banned, staying] = [await login(old), await login(old), await login(old)];
  const proofAt = (created_at) => ({ authorization: nip98(staying.key, `${old.url}/v1/me`, "GET", { created_at }) });
  const used = [proofAt(now()), proofAt(now() + 50)];
  for (const proof of used) assertOk(await me(old, proof));
  await serving([await fresh.start()]);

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
      // The old one cannot read a challenge that names its audience.
      assertRefused(await second.post("/v1/login", { event }), 401, second === old ? "BAD_CHALLENGE" : "REPLAYED");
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

  await t.test("the old one refuses a logout and a new account, and goes on checking", async () => {
    assertRefused(await logout(old, staying), 503, "UNAVAILABLE");
    assertRefused(await tryLogin(old, newKey()), 503, "UNAVAILABLE");
    await everywhere(both, 200, (replica) => me(replica, { cookie: staying.cookie }));
  });

  await t.test("both recover from an emptied Redis, and take no proof again", async () => {
    const proof = freshProof(fresh);
    assertOk(await me(fresh, proof));
    await redis.command("FLUSHALL");
    await serving(both);
    for (const replica of both) assertRefused(await me(replica, proof), 401, "REPLAYED");
  });

  await t.test("the old one cannot start again", async () => {
    await old.stop();
    assert.equal((await spawnOld().exited()).code, 1);
    assert.match(old.child.output, /newer version of turnstr/);
  });
});
