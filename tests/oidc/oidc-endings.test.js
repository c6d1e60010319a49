// Every way that a session can end reaches its clients by the back channel.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { logout, operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { confirmEmail, startMailbox, tokenOf } from "../support/mail.js";
import { login, newKey, sign } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import { assertInvalidGrant, clientApp, clientsOf } from "../support/oidc.js";
import { waitFor } from "../support/process.js";
import { nodeRelay } from "../support/relays.js";
import { assertSignedIn, refresh } from "../support/sessions.js";
import { asUser, linkKey } from "../support/token-holders.js";

const [inbox, mailbox] = await Promise.all([startInbox(), startMailbox()]);
const listening = (name, app) => clientApp(name, inbox.settings(name), app);
const gateway = await startGateway({
  mail: mailbox.settings,
  tokens: { refresh_grace: "0s" },
  groups: { staff: [] },
  apps: {
    wiki: listening("wiki"),
    chat: listening("chat"),
    unused: listening("unused"),
    desk: listening("desk", { allow: ["group:staff"] }),
  },
});
const { wiki, chat, desk } = clientsOf(gateway);

const another = (user) => login(gateway, user.key);

/** Each ends the session of `user`, whose id is `sid`. */
const ENDINGS = {
  "a logout": async (user) => assertOk(await logout(gateway, user)),
  "a logout everywhere": async (user) => assertOk(await logout(gateway, await another(user), { all: true })),
  "the user, from another session": async (user, sid) =>
    assertOk(await asUser(gateway, await another(user), "DELETE", `/v1/me/sessions/${sid}`)),
  "an operator": (_, sid) => operate(gateway, "DELETE", `/admin/sessions/${sid}`),
  "an operator, for the whole account": (user) => operate(gateway, "DELETE", `/admin/sessions?of=${user.account}`),
  "a ban": (user) => operate(gateway, "PUT", `/admin/bans/${user.pubkey}`, {}),
  "the user deleting the account": async (user) => assertOk(await asUser(gateway, user, "DELETE", "/v1/me")),
  "an operator deleting the account": (user) => operate(gateway, "DELETE", `/admin/accounts/${user.account}`),
  async "unlinking its key"(user) {
    const other = await login(gateway, await linkKey(gateway, user));
    assertOk(await asUser(gateway, other, "DELETE", `/v1/me/keys/${user.pubkey}`));
  },
  async "the reuse of its own refresh token"(user) {
    assertOk(await refresh(gateway, user));
    assertRefused(await refresh(gateway, user), 401, "REVOKED");
  },
  async "a recovery"(user) {
    const email = await confirmEmail(gateway, mailbox, user);
    assertOk(await gateway.post("/v1/recover", { email }));
    const token = tokenOf(await mailbox.link(email, 2));
    const { event } = assertOk(await gateway.post("/v1/recover/challenge", { token }));
    assertOk(await gateway.post("/v1/recover/complete", { token, event: sign(newKey(), event) }));
  },
};

describe("a client is told", { concurrency: 4 }, () => {
  // The sweep that finds it comes every 30 s, and so this starts first.
  test("when a session expires, which no token outlives", async (t) => {
    const brief = await gatewayFor(t, {
      tokens: { session_ttl: "10s", access_ttl: "10s" },
      apps: { wiki: listening("wiki") },
    });
    const client = clientsOf(brief).wiki;
    const tokens = await client.signIn();
    await inbox.told(tokens.claims);
    await client.assertEnded(tokens);
  });

  for (const [ending, end] of Object.entries(ENDINGS)) {
    test(`when a session is ended by ${ending}`, async () => {
      const [ofWiki, bystander] = [await wiki.signIn(), await wiki.signIn()];
      const ofChat = await chat.signIn(ofWiki.user);
      await end(ofWiki.user, ofWiki.claims.sid);
      await wiki.assertEnded(ofWiki);
      await chat.assertEnded(ofChat);
      for (const { claims } of [ofWiki, ofChat]) assert.equal((await inbox.told(claims)).claims.sub, claims.sub);
      await wiki.assertActive(bystander);
      assert.deepEqual(inbox.about(bystander.claims), []);
    });
  }

  test("alone, when the user leaves it or it admits them no longer", async () => {
    const user = await login(gateway);
    await operate(gateway, "PUT", `/admin/groups/staff/${user.pubkey}`);
    const [ofWiki, ofChat, ofDesk] = [await wiki.signIn(user), await chat.signIn(user), await desk.signIn(user)];
    assertOk(await asUser(gateway, user, "DELETE", "/v1/me/grants/chat"));
    await operate(gateway, "DELETE", `/admin/groups/staff/${user.pubkey}`);
    for (const { claims } of [ofChat, ofDesk]) await inbox.told(claims);
    const isAudited = ({ reason, account, app }) => reason === "policy" && account === user.account && app === "desk";
    await waitFor(() => gateway.logs().some(isAudited), "an audit line");
    assert.deepEqual(inbox.about(ofWiki.claims), []);
    await wiki.assertActive(ofWiki);
    await assertSignedIn(gateway, user);
  });

  test("of a key's ban that is lifted later, and its tokens do not come back", async () => {
    const banned = await wiki.signIn();
    const ofOtherKey = await wiki.signIn(await login(gateway, await linkKey(gateway, banned.user)));
    await operate(gateway, "PUT", `/admin/bans/${banned.user.pubkey}`, { key_only: true });
    await operate(gateway, "DELETE", `/admin/bans/${banned.user.pubkey}`);
    await inbox.told(banned.claims);
    await wiki.assertEnded(banned);
    await wiki.assertActive(ofOtherKey);
  });

  test("of the logout, and not before, when a reused refresh token has ended only its grant", async () => {
    const robbed = await wiki.signIn();
    const sibling = await chat.signIn(robbed.user);
    const renewed = assertOk(await wiki.refresh(robbed));
    assertInvalidGrant(await wiki.refresh(robbed));
    await wiki.assertEnded(renewed);
    await chat.assertActive(sibling);
    await assertSignedIn(gateway, robbed.user);
    assert.deepEqual(inbox.about(robbed.claims), []);
    assertOk(await logout(gateway, robbed.user));
    await inbox.told(robbed.claims);
  });

  test("when a reload or a list shuts the user out, and not by a restart while the list's relay is down", async (t) => {
    const [relay, author, followed, dropped, stored, named] = [
      await nodeRelay(),
      ...Array.from("12345", () => newKey()),
    ];
    const follows = (keys, created_at) =>
      sign(author, { kind: 3, created_at, tags: keys.map((key) => ["p", key.pubkey]) });
    relay.events.push(follows([followed, dropped], 1_700_000_000));
    const own = await gatewayFor(t, {
      relays: { urls: [relay.url] },
      groups: { friends: { follows: author.npub } },
      apps: { desk: listening("desk", { allow: ["group:friends", named.npub] }) },
    });
    const client = clientsOf(own).desk;
    await operate(own, "PUT", `/admin/groups/friends/${stored.pubkey}`);
    const signIn = (key) => waitFor(async () => client.signIn(await login(own, key)), "the list");
    const [ofFollowed, ofDropped, ofStored, ofNamed] = await Promise.all(
      [followed, dropped, stored, named].map(signIn),
    );

    relay.events.push(follows([followed], 1_700_000_001));
    await own.restart();
    await inbox.told(ofDropped.claims);
    await relay.stop();
    await own.restart();
    assert.ok(await own.reload({ apps: { desk: { allow: ["group:friends"] } } }));
    await inbox.told(ofNamed.claims);
    for (const tokens of [ofFollowed, ofStored]) await client.assertActive(tokens);
  });
});

test("a client is told once of a session, and only if the session signed in there", async () => {
  const sessions = inbox.received.map(({ claims }) => `${claims.aud} ${claims.sid}`);
  const { user, claims } = await wiki.signIn();
  await wiki.signIn(user);
  assertOk(await logout(gateway, user));
  await inbox.told(claims);
  assert.deepEqual(sessions, [...new Set(sessions)]);
  assert.deepEqual(
    inbox.received.filter((logout) => logout.claims.sid === claims.sid).map((logout) => logout.claims.aud),
    ["wiki"],
  );
});
