// What was issued under a name that leaves the settings is suspended, then ended, and never comes back with the name.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { check } from "../support/check.js";
import { fakeClock, operate } from "../support/cluster.js";
import { assertBlamed } from "../support/connecting.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { IN, appFor, invite, joinAs, outcomes } from "../support/lists.js";
import { login, newKey } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import { Client, assertInvalidGrant, buttonOf, clientApp, pkce, visit } from "../support/oidc.js";
import { untilOrphaned } from "../support/people.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn, refresh } from "../support/sessions.js";
import { GIT, GIT_APP, asUser, newHolder, present, tokensOf } from "../support/token-holders.js";

const inbox = await startInbox();
after(() => inbox.close());

const NAMES = {
  groups: { staff: [] },
  apps: {
    git: GIT_APP,
    desk: appFor("desk", { allow: ["group:staff"] }),
    chat: clientApp("chat", inbox.settings("chat"), { origins: ["http://chat.localhost"] }),
    native: clientApp("native", { secret: undefined }),
  },
};
const NONE = {
  groups: { staff: undefined },
  apps: { git: undefined, desk: undefined, chat: undefined, native: undefined },
};
const OTHER = { apps: { other: clientApp("other", {}, appFor("other", { app_tokens: true })) } };

async function withGrace(t, orphan_grace) {
  const gateway = await gatewayFor(t, { ...NAMES, apps: { ...NAMES.apps, ...OTHER.apps }, tokens: { orphan_grace } });
  const reload = async (patch) => assert.ok(await gateway.reload(patch), gateway.output);
  return { gateway, reload, chat: new Client(gateway, "chat"), native: new Client(gateway, "native") };
}

const visitGit = (gateway, { cookie }) => check(gateway, `${GIT}/`, { headers: { cookie } });
const show = (gateway, { token }) => gateway.post("/v1/invites/show", { token });

test("a slip in the settings suspends things at once, and destroys nothing", async (t) => {
  const { gateway, reload, chat } = await withGrace(t, "10m");
  const [holder, session] = [await newHolder(gateway), await login(gateway, newKey(), { app: "git" })];
  const [tokens, invitation] = [await chat.signIn(), await invite(gateway, "staff")];
  await reload(NONE);
  for (const response of [await present(gateway, holder), await refresh(gateway, session)])
    assert.notEqual(response.status, 200);
  for (const response of [await chat.userinfo(tokens), await chat.refresh(tokens)]) assert.equal(response.status, 401);
  assertRefused(await show(gateway, invitation), 404, "NOT_FOUND");

  await gateway.restart();
  await reload(NAMES);
  assertOk(await present(gateway, holder));
  assertOk(await visitGit(gateway, session));
  await chat.assertActive(tokens);
  assertOk(await show(gateway, invitation));
  assert.deepEqual(inbox.about(tokens.claims), []);
});

test("after the grace, an app's tokens and sessions have ended, and no other's", async (t) => {
  const { gateway, reload } = await withGrace(t, "1s");
  const [holder, other] = [await newHolder(gateway), await newHolder(gateway, { app: "other" })];
  const session = await login(gateway, holder.key, { app: "git" });
  assertOk(await present(gateway, holder));
  await reload(NONE);
  await untilOrphaned([gateway], "git");
  await reload(NAMES);
  assertRefused(await present(gateway, holder), 401, "BAD_TOKEN");
  assert.deepEqual(await tokensOf(gateway, holder), []);
  for (const response of [await visitGit(gateway, session), await refresh(gateway, session)])
    assertRefused(response, 401, "REVOKED");
  await assertSignedIn(gateway, holder);
  assertOk(await present(gateway, other, "http://other.localhost/"));
});

for (const [what, chatLeft] of [
  ["a removed client", undefined],
  ["an app that is no longer a client", { oidc: undefined }],
]) {
  test(`${what} loses its grants and codes, and is told at the address that it last had`, async (t) => {
    const { gateway, reload, chat } = await withGrace(t, "1s");
    const [tokens, other] = [await chat.signIn(), new Client(gateway, "other")];
    const [code, kept] = [await chat.code(tokens.user), await other.signIn(tokens.user)];
    await reload({ apps: { chat: { oidc: inbox.settings("moved") } } });
    await reload({ apps: { chat: chatLeft } });
    const { url, token } = await inbox.told(tokens.claims);
    assert.match(url, /^\/moved\//);
    await chat.verify(token, "logout+jwt");
    await reload(NAMES);
    await chat.assertEnded(tokens);
    assertInvalidGrant(await chat.exchange(code));
    await other.assertActive(kept);
    await chat.assertActive(await chat.signIn(tokens.user));
  });
}

test("a removed client's consents and consent links end too", async (t) => {
  const { gateway, reload, native } = await withGrace(t, "1s");
  const [{ user }, undecided] = [await native.signIn(), await login(gateway)];
  const link = buttonOf(await native.authorize(undecided, pkce().asking), "allow");
  await reload(NONE);
  await untilOrphaned([gateway], "native");
  await reload(NAMES);
  assert.deepEqual(assertOk(await asUser(gateway, user, "GET", "/v1/me/grants")).grants, []);
  buttonOf(await visit(gateway, undecided, link), "allow");
});

test("a removed group's invitations end, its stored members stay, and the reload says how many", async (t) => {
  const { gateway, reload } = await withGrace(t, "1s");
  const [invitation, invited, added] = [await invite(gateway, "staff", { uses: 5 }), newKey(), newKey()];
  assertOk(await joinAs(gateway, invited, invitation));
  await operate(gateway, "PUT", `/admin/groups/staff/${added.pubkey}`);
  await reload(NONE);
  await untilOrphaned([gateway], "staff");

  const warningsOf = async () =>
    (await operate(gateway.configure(NAMES), "POST", "/admin/reload")).warnings.filter((line) => /staff/.test(line));
  const [warning] = await warningsOf();
  assert.match(warning, /\b2 stored member/);
  await gateway.child.until(() => gateway.logs().some((record) => Object.values(record).includes(warning)), "log it");
  assert.deepEqual(await warningsOf(), []);
  assertRefused(await joinAs(gateway, newKey(), invitation), 404, "NOT_FOUND");
  assert.deepEqual(await outcomes(gateway, "desk", invited, added), [IN, IN]);
});

test("a name that was taken out while the gateway was stopped is ended after the start", async (t) => {
  const { gateway, chat } = await withGrace(t, "1s");
  const tokens = await chat.signIn();
  await gateway.kill();
  await gateway.configure(NONE).start();
  await inbox.told(tokens.claims);
});

test("time for which the gateway is stopped does not count", async (t) => {
  const { gateway, reload } = await withGrace(t, "10m");
  const holder = await newHolder(gateway);
  await reload(NONE);
  await gateway.stop();
  fakeClock(gateway)(3600);
  await gateway.configure({ tokens: { orphan_grace: "10s" } }).start();
  // Each round of looking for orphans counts up the names that are in use.
  const rounds = () => gateway.sql("select sum(beat) from names");
  const earlier = await rounds();
  await waitFor(async () => (await rounds()) !== earlier, "a round", { interval: 200 });
  await reload(NAMES);
  assertOk(await present(gateway, holder));
});

test("what was issued under a secret is refused once the client is public", async (t) => {
  const { reload, chat } = await withGrace(t, "10m");
  const [tokens, { asking, proving }] = [await chat.signIn(), pkce()];
  const code = await chat.code(tokens.user, asking);
  await reload({ apps: { chat: { oidc: { secret: undefined } } } });
  const open = chat.with({ secret: undefined });
  assertInvalidGrant(await open.refresh(tokens));
  assertInvalidGrant(await open.exchange(code, proving));
  assertOk(await open.refresh(await open.signIn()));
});

test("a code or a consent link from before a disconnect does not work", async (t) => {
  const { gateway, chat, native } = await withGrace(t, "10m");
  const { user } = await chat.signIn();
  const link = buttonOf(await native.authorize(user, pkce().asking), "allow");
  await native.signIn(user);
  const [code, othersCode] = [await chat.code(user), await chat.code(await login(gateway))];
  for (const app of ["chat", "native"]) assertOk(await asUser(gateway, user, "DELETE", `/v1/me/grants/${app}`));
  assertInvalidGrant(await chat.exchange(code));
  assertOk(await chat.exchange(othersCode));
  const again = buttonOf(await visit(gateway, user, link), "allow");
  assert.ok(native.read(await visit(gateway, user, again)).code);
  await chat.assertActive(await chat.signIn(user));
});

test("the grace is at least a second", () => assertBlamed({ tokens: { orphan_grace: "0s" } }, /orphan_grace/));
