// What one replica learns about a person holds at another.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { addSessions, clusterFor, everywhere, logout, me, operate, serving } from "../support/cluster.js";
import { assertOk, assertRefused } from "../support/http.js";
import { IN, OUT, appFor, eventually, invite, joinAs, outcomes, untilOutcome } from "../support/lists.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import { Client, clientApp } from "../support/oidc.js";
import { assertEach, credentialsFor, newPerson, openStreams, untilOrphaned } from "../support/people.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn } from "../support/sessions.js";
import { startPostgres } from "../support/stores.js";
import { linkKey, newHolder, present } from "../support/token-holders.js";

const [postgres, app, inbox] = await Promise.all([startPostgres(), startApp("git"), startInbox()]);
const denied = newKey();
const SETTINGS = {
  store: { timeout: "20s" },
  tokens: { orphan_grace: "2s" },
  groups: { staff: [], pests: [] },
  apps: {
    git: appFor("git", { upstream: app.url, allow: ["*"], deny: [denied.npub, "group:pests"], app_tokens: true }),
    desk: appFor("desk", { allow: ["group:staff"] }),
    notes: appFor("notes", { allow: ["*"], app_tokens: true }),
    spare: appFor("spare", { allow: ["*"], app_tokens: true }),
    chat: clientApp("chat", inbox.settings("chat")),
  },
};
const { replicas, database } = await clusterFor({ after }, postgres, 2, SETTINGS);
const [one, other] = replicas;
after(() => Promise.all([postgres.stop(), app.close(), inbox.close()]));

test("a ban covers a key that was linked elsewhere, cuts its streams, and is lifted everywhere", async (t) => {
  const person = await newPerson(other);
  const [held, streams] = [
    await credentialsFor(other, "git", person.spare),
    await openStreams(t, other, "git", person.key),
  ];
  await operate(one, "PUT", `/admin/bans/${person.pubkey}`, {});
  await streams.assertCut();
  await eventually(() => assertEach(held, OUT));
  await operate(other, "PUT", `/admin/bans/${person.pubkey}`, { key_only: true });
  await eventually(() => assertEach(held, IN, one));
  assert.deepEqual(await outcomes(one, "git", person.key), [OUT]);
});

test("a link spreads a denial to the other replica, and unlinking ends it", async (t) => {
  const grant = await login(one);
  const streams = await openStreams(t, other, "git", grant.key);
  await linkKey(one, grant, denied);
  await streams.assertCut();
  assert.deepEqual(await outcomes(other, "git", grant.key), [OUT]);
  await operate(one, "DELETE", `/admin/account-keys/${denied.pubkey}`);
  await untilOutcome(other, "git", grant.key, IN);
});

test("a membership follows its person there, and a removal bars the old link", async () => {
  const [person, invitation] = [await newPerson(one), await invite(one, "staff")];
  await operate(one, "PUT", `/admin/groups/staff/${person.pubkey}`);
  await untilOutcome(other, "desk", person.spare, IN);
  await operate(one, "DELETE", `/admin/account-keys/${person.pubkey}`);
  await untilOutcome(other, "desk", person.key, OUT);
  assert.deepEqual(await outcomes(other, "desk", person.spare), [IN]);
  await operate(one, "DELETE", `/admin/groups/staff/${person.spare.pubkey}`);
  assertRefused(await joinAs(other, person.spare, invitation), 403, "FORBIDDEN");
  await untilOutcome(other, "desk", person.spare, OUT);
});

test("a removed member cannot rejoin with a new key by linking it in the same moment", async () => {
  const [invitation, key] = [await invite(one, "staff", { uses: 5 }), newKey()];
  const grant = assertOk(await joinAs(one, newKey(), invitation));
  await operate(one, "DELETE", `/admin/groups/staff/${grant.pubkey}`);

  // The login waits for the lock on stored members, which is held until the link is stored.
  const holding = postgres.sql(
    `set statement_timeout = '30s';
     do $$ begin
       perform pg_advisory_xact_lock(hashtext('turnstr'), hashtext('members'));
       while (select count(*) from turnstr.account_keys where account = '${grant.account}') < 2 loop perform pg_sleep(0.02); end loop;
     end $$`,
    database,
  );
  const waitsOn = (event) =>
    waitFor(async () =>
      Number(await postgres.sql(`select count(*) from pg_stat_activity where wait_event = '${event}'`)),
    );
  await waitsOn("PgSleep");
  const joining = joinAs(one, key, invitation);
  await waitsOn("advisory");
  await Promise.all([linkKey(other, grant, key), holding]);
  assert.ok([403, 503].includes((await joining).status));
  assert.deepEqual(await outcomes(one, "desk", key), [OUT]);
});

test("a replica that was down knows the bans and links of that time at its first answer", async () => {
  await other.kill();
  const [banned, pest] = [await newPerson(one), await newPerson(one)];
  await operate(one, "PUT", `/admin/bans/${banned.name}`, {});
  await operate(one, "PUT", `/admin/groups/pests/${pest.pubkey}`);
  await serving([await other.start()]);
  assert.deepEqual(await outcomes(other, "git", banned.spare, pest.spare, newKey()), [OUT, OUT, IN]);
});

test("sessions that one replica has joined end together at the other", async () => {
  const first = await login(one);
  const second = await login(other, first.key, { headers: { cookie: first.cookie, origin: one.url } });
  await assertSignedIn(other, first);
  assertOk(await logout(one, second));
  await everywhere(replicas, "REVOKED", (replica) => me(replica, bearer(first.access_token)));
});

test("an account with far more than 1,000 sessions loses 2,000 at a login, and all at a sign-out", async () => {
  const first = await login(one);
  const query = `select count(*) from turnstr.sessions where account = '${first.account}'`;
  const count = async () => Number(await postgres.sql(query, database));
  await addSessions(postgres, database, first, 3500);
  await login(one, first.key);
  assert.equal(await count(), 1502);
  const newest = await login(one, first.key);
  assert.equal(await count(), 1000);

  await addSessions(postgres, database, newest, 5000);
  await operate(other, "DELETE", `/admin/sessions?of=${first.account}`);
  assert.equal(await count(), 0);
  await everywhere(replicas, "REVOKED", (replica) => me(replica, bearer(newest.access_token)));
});

test("a name that one replica still has is not ended, until that one loses it too", async () => {
  const [holder, chat] = [await newHolder(one, { app: "notes" }), new Client(other, "chat")];
  const [tokens, useToken] = [await chat.signIn(holder), (at) => present(at, holder, "http://notes.localhost/")];
  const without = { apps: { notes: undefined, chat: undefined } };
  assert.ok(await one.reload(without));

  // An app that leaves both replicas later shows that the grace has passed.
  await newHolder(one, { app: "spare" });
  for (const replica of replicas) assert.ok(await replica.reload({ apps: { spare: undefined } }));
  await untilOrphaned(replicas, "spare");
  assertOk(await useToken(other));
  await chat.assertActive(tokens);

  assert.ok(await other.reload(without));
  await untilOrphaned(replicas, "notes");
  await inbox.told(tokens.claims);
  for (const replica of replicas) assert.ok(await replica.reload(SETTINGS));
  await everywhere(replicas, "BAD_TOKEN", useToken);
  await chat.assertEnded(tokens);
});
