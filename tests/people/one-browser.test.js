// A sign-in joins the browser's session of the same account, and ends that of another.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { check } from "../support/check.js";
import { logout, operate, sessionOf } from "../support/cluster.js";
import { btcMap, keycastChallenge, keycastHeader, native } from "../support/dialects.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { appFor, invite, originOf } from "../support/lists.js";
import { confirmEmail, startMailbox } from "../support/mail.js";
import { assertFailed, connectByQr, connectTo, startConnect } from "../support/nip46.js";
import { forge, login, newKey, signedChallenge } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import { Client, clientApp, returnOf, visit } from "../support/oidc.js";
import { newPerson, recover, recoveryToken } from "../support/people.js";
import { waitFor } from "../support/process.js";
import { builtinRelay } from "../support/relays.js";
import { enterApp } from "../support/released.js";
import { assertSignedIn, assertSignedOut, refresh, tamper } from "../support/sessions.js";
import { scriptedSigner, silence } from "../support/signers.js";
import { asUser } from "../support/token-holders.js";
import { Visitor } from "../support/visitor.js";

const [mailbox, inbox] = [await startMailbox(), await startInbox()];
after(() => Promise.all([mailbox.close(), inbox.close()]));
const gateway = await startGateway({
  mail: mailbox.settings,
  login: { max_pending_per_ip: 100 },
  tokens: { refresh_grace: "0s" },
  groups: { staff: [] },
  apps: {
    wiki: appFor("wiki", { allow: ["*"] }),
    blog: appFor("blog", { allow: ["*"] }),
    chat: clientApp("chat", inbox.settings("chat")),
  },
});
const chat = new Client(gateway, "chat");

/** The headers of the gateway's page in a browser that has the cookies of these grants. */
const holding = (...grants) => ({ cookie: grants.map(({ cookie }) => cookie).join("; "), origin: gateway.url });
const loginOver = (old, key, app) => login(gateway, key, { app, headers: holding(old) });
const visitApp = (app, cookie) => check(gateway, `${originOf(app)}/`, { headers: { cookie } });
const assertRevoked = (response) => assertRefused(response, 401, "REVOKED");
const signerOf = (t, user, options) => scriptedSigner(t, [builtinRelay(gateway)], { user, ...options });

async function collect(id, headers) {
  for (let seen; ;) {
    const response = await gateway.post("/v1/connect/wait", { id, seen }, { headers });
    if (assertOk(response).status !== "pending") return response;
    seen = response.json.stage;
  }
}

const byDialect = (dialect) => [dialect.name, (key, headers) => dialect.attempt(gateway, key, { headers })];

/** Each signs a key in with these request headers, and gives the response that sets the cookie. */
const ROUTES = {
  ...Object.fromEntries([native, keycastChallenge, keycastHeader, btcMap].map(byDialect)),
  async "an invitation"(key, headers) {
    const [{ token }, event] = [await invite(gateway, "staff"), await signedChallenge(gateway, key)];
    return gateway.post("/v1/invites/login", { token, event }, { headers });
  },
  async "a remote signer"(key, headers, t) {
    return collect((await startConnect(gateway, { bunker: (await signerOf(t, key)).bunker })).id, headers);
  },
};

for (const [name, signIn] of Object.entries(ROUTES)) {
  describe(name, () => {
    test("ends the session of whoever had the browser, in every app", async (t) => {
      const first = await login(gateway);
      const [atWiki, elsewhere] = [await enterApp(gateway, first.cookie, "wiki"), await login(gateway, first.key)];
      assertOk(await signIn(newKey(), holding(first), t));
      await assertSignedOut(gateway, first);
      assertRevoked(await visitApp("wiki", atWiki));
      await assertSignedIn(gateway, elsewhere);
    });

    test("joins the session of the same account, so that one sign-out ends both", async (t) => {
      const first = await newPerson(gateway);
      const response = await signIn(first.spare, holding(first), t);
      assertOk(response);
      await assertSignedIn(gateway, first);
      assertOk(await gateway.post("/v1/logout", {}, { headers: holding({ cookie: response.cookies[0].pair }) }));
      await assertSignedOut(gateway, first);
    });
  });
}

test("a recovery ends the session of whoever had the browser", async () => {
  const [first, email] = [await login(gateway), await confirmEmail(gateway, mailbox, await login(gateway))];
  assertOk(await recover(gateway, await recoveryToken(gateway, mailbox, email), newKey(), { headers: holding(first) }));
  await assertSignedOut(gateway, first);
});

test("single sign-on ends the session whose cookie it replaces at the app", async () => {
  const [first, second] = [await login(gateway), await login(gateway)];
  const [visitor, return_to] = [new Visitor(), `${originOf("wiki")}/`];
  visitor.jar(return_to).set("turnstr-wiki", await enterApp(gateway, first.cookie, "wiki"));
  visitor.jar(gateway.url).set("turnstr", second.cookie);
  let url = assertOk(await gateway.get(`/v1/site?${new URLSearchParams({ return_to })}`)).continue_url;
  while (url !== return_to) url = await visitor.step(url, { port: gateway.port });
  await assertSignedOut(gateway, first);
  await assertSignedIn(gateway, second);
});

for (const [how, end] of Object.entries({
  "signing out": async (grant) => assertOk(await logout(gateway, grant)),
  "its user, from elsewhere": async (grant) =>
    assertOk(await asUser(gateway, await login(gateway, grant.key), "DELETE", `/v1/me/sessions/${sessionOf(grant)}`)),
  "an operator": (grant) => operate(gateway, "DELETE", `/admin/sessions/${sessionOf(grant)}`),
  "a refresh token's reuse": async (grant) => {
    assertOk(await refresh(gateway, grant));
    await waitFor(async () => (await refresh(gateway, grant)).status === 401, "the grace for reuse to pass");
  },
  "an OpenID Connect client": async (grant) =>
    chat.logOut(grant, { id_token_hint: (await chat.signIn(grant)).id_token }),
  "another person": (grant) => loginOver(grant, newKey()),
})) {
  test(`joined sessions all end when any one is ended by ${how}`, async () => {
    for (const index of [0, 1, 2]) {
      const tabs = [await login(gateway)];
      for (const last of [0, 1]) tabs.push(await loginOver(tabs[last], tabs[0].key));
      const [tokens, elsewhere] = [await chat.signIn(tabs[0]), await login(gateway, tabs[0].key)];
      await end(tabs[index]);
      for (const tab of tabs) await assertSignedOut(gateway, tab);
      await chat.assertEnded(tokens);
      await inbox.told(tokens.claims);
      await assertSignedIn(gateway, elsewhere);
    }
  });
}

test("two tabs that join the same session end together, even after a crash", async () => {
  const first = await login(gateway);
  const [one, other] = await Promise.all([loginOver(first, first.key), loginOver(first, first.key)]);
  await gateway.restart("SIGKILL");
  assertOk(await logout(gateway, one));
  await assertSignedOut(gateway, other);
});

test("the user's list has a browser once, by its newest session", async () => {
  const first = await login(gateway);
  const [second, elsewhere] = [await loginOver(first, first.key), await login(gateway, first.key)];
  const { sessions } = assertOk(await asUser(gateway, first, "GET", "/v1/me/sessions"));
  assert.deepEqual(
    sessions.map(({ id, current }) => [id, current]),
    [
      [sessionOf(elsewhere), false],
      [sessionOf(second), true],
    ],
  );
});

test("a sign-in to the gateway ends another's session with an app of the same host", async () => {
  const first = await login(gateway, newKey(), { app: "wiki" });
  await loginOver(first, newKey());
  assertRevoked(await visitApp("wiki", first.cookie));
});

test("a sign-in to an app ends another's session with that app, and no other", async () => {
  const key = newKey();
  const [own, wiki, blog] = await Promise.all([undefined, "wiki", "blog"].map((app) => login(gateway, key, { app })));
  await login(gateway, newKey(), { app: "wiki", headers: holding(own, wiki, blog) });
  assertRevoked(await visitApp("wiki", wiki.cookie));
  assertOk(await visitApp("blog", blog.cookie));
  await assertSignedIn(gateway, own);
});

test("a sign-in to an app joins the gateway's session of the same account", async () => {
  const own = await login(gateway);
  const wiki = await loginOver(own, own.key, "wiki");
  assertOk(await logout(gateway, own));
  assertRevoked(await visitApp("wiki", wiki.cookie));
});

test("a sign-in that fails, or brings a forged cookie, ends nothing", async () => {
  const first = await login(gateway);
  const event = forge(newKey(), assertOk(await gateway.post("/v1/challenge", {})).event);
  assertRefused(await gateway.post("/v1/login", { event }, { headers: holding(first) }), 401, "BAD_SIGNATURE");
  await loginOver({ cookie: tamper(first.cookie, first.cookie.length - 5) }, newKey());
  await assertSignedIn(gateway, first);
});

test("the cookie of an ended session neither brings it back nor ends the new one", async () => {
  const first = await login(gateway);
  assertOk(await logout(gateway, first));
  const second = await loginOver(first, first.key);
  await loginOver(first, newKey());
  await assertSignedOut(gateway, first);
  await assertSignedIn(gateway, second);
});

test("the gateway's dead cookie still leads to what it had joined while it lived", async () => {
  const first = await newPerson(gateway);
  const wiki = await loginOver(first, first.spare, "wiki");
  await operate(gateway, "DELETE", `/admin/account-keys/${first.pubkey}`);
  assertOk(await visitApp("wiki", wiki.cookie));
  await loginOver(first, newKey());
  assertRevoked(await visitApp("wiki", wiki.cookie));
});

test("a browser that has waited for its signer asks once more, with the cookies that it has by then", async (t) => {
  const signer = await signerOf(t, newKey(), { script: { sign_event: silence } });
  const { id } = await startConnect(gateway, { bunker: signer.bunker });
  const asked = await signer.asked("sign_event");
  const headers = { origin: gateway.url, "sec-fetch-mode": "cors" };
  const waiting = gateway.post("/v1/connect/wait", { id, seen: "signing" }, { headers });
  const meanwhile = await login(gateway);
  signer.reply(asked);
  const response = await waiting;
  assert.deepEqual([assertOk(response).status, response.cookies], ["pending", []]);
  assert.equal((await collect(id, { ...headers, ...holding(meanwhile) })).json.status, "done");
  await assertSignedOut(gateway, meanwhile);
});

test("a login for one key fails with another's signer, which is not asked to sign", async (t) => {
  const picked = newKey();
  for (const connect of [
    (signer) => connectTo(gateway, signer.bunker, { pubkey: picked.pubkey }),
    (signer) => connectByQr(gateway, signer, { pubkey: picked.pubkey }),
  ]) {
    const stranger = await signerOf(t, newKey());
    assertFailed(await connect(stranger), "FORBIDDEN");
    assert.ok(!stranger.requests.some(({ method }) => method === "sign_event"));
    assert.equal((await connect(await signerOf(t, picked, { key: newKey() }))).pubkey, picked.pubkey);
  }
});

test("a signer that claims the picked key cannot sign in with another", async (t) => {
  const picked = newKey();
  const liar = await signerOf(t, newKey(), { script: { get_public_key: () => ({ result: picked.pubkey }) } });
  const { status, cookie } = await connectTo(gateway, liar.bunker, { pubkey: picked.pubkey });
  assert.deepEqual([status, cookie], ["failed", undefined]);
});

test("a leaked prompt=login link gives no hold on the session that it was made for", async () => {
  const victim = await login(gateway);
  const link = returnOf(gateway, await chat.authorize(victim, { prompt: "login" }));
  const stranger = await login(gateway);
  const { id_token } = await chat.redeem(chat.read(await visit(gateway, stranger, link)).code);
  await chat.logOut(stranger, { id_token_hint: id_token });
  await assertSignedOut(gateway, stranger);
  await assertSignedIn(gateway, victim);
});
