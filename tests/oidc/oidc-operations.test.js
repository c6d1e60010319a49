// Limits on the provider, and what it counts and logs.
import assert from "node:assert/strict";
import { test } from "node:test";
import { bench } from "../support/bench.js";
import { GREEDY, MODEST, capped, crowd, used } from "../support/budgets.js";
import { assertPage } from "../support/check.js";
import { operate } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, race, tally } from "../support/http.js";
import { login } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import { assertOauthError, clientApp, clientsOf, pkce } from "../support/oidc.js";
import { waitFor } from "../support/process.js";
import { asUser } from "../support/token-holders.js";

const apps = { wiki: clientApp("wiki"), chat: clientApp("chat"), native: clientApp("native", { secret: undefined }) };

test("an address gets ten guesses at a secret, however they race, and locks out nobody else", async (t) => {
  const gateway = await capped({ apps }, t, { client_guesses: 16 });
  const { wiki, chat } = clientsOf(gateway);
  const guess = (from, index) =>
    wiki.with({ from, secret: `guess ${index}` }).call(["token", "revoke", "introspect"][index % 3], { token: "t" });
  assert.deepEqual(tally(await race(30, (index) => guess(GREEDY, index))), { WRONG_SECRET: 10, RATE_LIMITED: 20 });

  const right = await wiki.with({ from: GREEDY }).revoke("t");
  assertOauthError(right, 429, "temporarily_unavailable");
  assert.match(right.headers["retry-after"], /^[1-9]\d*$/);
  assert.equal(await gateway.metric("turnstr_limiter_refusals_total", { limit: "client_secret" }), 21);
  assertOk(await wiki.with({ from: MODEST }).revoke("t"));
  assertOk(await chat.with({ from: GREEDY }).revoke("t"));

  await race(40, (index) => guess(crowd(index), index));
  assert.ok((await used(gateway, "client_guesses")) <= 16);
});

test("a client that shows its secret is not held to its address's quota, and everyone else is", async (t) => {
  const gateway = await gatewayFor(t, { apps, limits: { per_ip: "5/h" } });
  const { wiki, native } = clientsOf(gateway);
  let tokens = await wiki.signIn();
  for (let round = 0; round < 8; round++) {
    tokens = assertOk(await wiki.refresh(tokens));
    await wiki.assertActive(tokens);
  }
  const askers = [
    (from) => native.with({ from }).exchange("code"),
    (from) => wiki.with({ from, id: "nobody" }).revoke("t"),
    (from) => wiki.with({ from }).authorize(),
    (from) => wiki.with({ from }).logOut(),
  ];
  for (const [index, ask] of askers.entries())
    assert.equal(tally(await race(8, () => ask(crowd(index)))).RATE_LIMITED, 3, String(ask));
  assertPage(await wiki.with({ from: crowd(0) }).authorize(), 429, "RATE_LIMITED");
});

test("a user who floods the token endpoint has only a share of it, and a refused code is not used up", async (t) => {
  const gateway = await capped({ apps }, t, { rsa_jobs: 8 });
  const { wiki } = clientsOf(gateway);
  const [{ user: greedy }, modest] = [await wiki.signIn(), await login(gateway)];
  const [own, ...codes] = [await wiki.code(modest), ...(await race(40, () => wiki.code(greedy)))];
  const responses = await Promise.all([...codes, own].map((code) => wiki.exchange(code)));
  assertOk(responses.pop());
  const refused = responses.findIndex(({ status }) => status !== 200);
  assert.notEqual(refused, -1, "the flood was held back");
  assertOauthError(responses[refused], 429, "temporarily_unavailable");
  assertOk(await wiki.exchange(codes[refused]));
});

test("each endpoint is counted, each grant's beginning and end is audited, and no secret is logged", async (t) => {
  const inbox = await startInbox();
  const gateway = await gatewayFor(t, {
    log: { level: "trace" },
    tokens: { refresh_grace: "0s" },
    apps: { wiki: clientApp("wiki", inbox.settings("wiki")) },
  });
  const [{ wiki }, user, { asking, proving }] = [clientsOf(gateway), await login(gateway), pkce()];
  const code = await wiki.code(user, asking);
  const reused = await wiki.redeem(code, proving);
  const [robbed, revoked, left] = [await wiki.signIn(user), await wiki.signIn(user), await wiki.signIn(user)];
  await wiki.exchange(code, proving);
  await wiki.refresh(robbed);
  await wiki.refresh(robbed);
  await wiki.revoke(revoked.access_token);
  await wiki.userinfo(left);
  await wiki.userinfo(revoked);
  await wiki.introspect(left.access_token);
  await wiki.with({ secret: "a wrong secret" }).call("introspect", { token: left.access_token });
  await wiki.authorize(user, { client_id: "nobody" });
  await wiki.authorize(undefined, { prompt: "none" });
  await asUser(gateway, user, "DELETE", "/v1/me/grants/wiki");
  const { token } = await inbox.told(left.claims);
  await wiki.logOut(user, { id_token_hint: "nonsense" });
  await wiki.logOut(user, { id_token_hint: left.id_token });
  const { keys } = await operate(gateway, "POST", "/admin/oidc/keys/rotate", {});
  await operate(gateway, "DELETE", `/admin/oidc/keys/${keys[0].id}`);

  const counts = {
    authorize: [4, 2],
    token: [5, 2],
    userinfo: [1, 1],
    introspect: [1, 1],
    revoke: [1, 0],
    logout: [1, 1],
  };
  for (const [endpoint, [ok, refused]] of Object.entries(counts)) {
    const count = (result) => gateway.metric("turnstr_oidc_requests_total", { endpoint, result });
    assert.deepEqual([await count("ok"), await count("refused"), await count("error")], [ok, refused, 0], endpoint);
  }
  assert.equal(await gateway.metric("turnstr_oidc_logouts_total", { result: "delivered" }), 1);

  const lines = (topic) => gateway.logs().filter(({ audit }) => audit === topic);
  await waitFor(() => lines("admin").length === 2, "the last audit line");
  assert.deepEqual(
    lines("admin").map(({ action }) => action),
    ["rotate_oidc_key", "withdraw_oidc_key"],
  );
  const logins = lines("login").filter(({ method }) => method === "oidc");
  assert.deepEqual(
    logins.map(({ app, account, pubkey, session }) => [app, account, pubkey, session]),
    Array(4).fill(["wiki", user.account, user.pubkey, left.claims.sid]),
  );
  assert.deepEqual(
    lines("revocation").map(({ reason, account, grant }) => [reason, account, grant]),
    ["code_reuse", "refresh_reuse", "revoked_by_client", "revoked_by_user", "logout"].map((reason, index) => [
      reason,
      user.account,
      index < 3 ? logins[index].grant : undefined,
    ]),
  );
  assert.ok(lines("refusal").some((line) => line.code === "WRONG_SECRET" && line.app === "wiki"));

  const told = gateway.output + (await gateway.admin("/metrics")).text;
  const issued = [reused, robbed, revoked, left].flatMap((set) => [set.access_token, set.refresh_token, set.id_token]);
  for (const secret of [wiki.secret, "a wrong secret", code, proving.code_verifier, token, ...issued])
    assert.ok(!told.includes(secret.slice(-14)), secret);
});

test("`turnstr bench --scenario oidc` trades codes for tokens, and counts as the gateway does", async (t) => {
  assert.deepEqual(Object.keys((await bench(undefined, { scenario: "oidc" })).answers), ["OK"]);
  const gateway = await gatewayFor(t, { apps });
  const { wiki } = clientsOf(gateway);
  const client = { "app-name": "wiki", "client-secret": wiki.secret, "redirect-uri": wiki.redirectUri };
  const { succeeded, failed } = await bench(gateway.url, { scenario: "oidc", ...client });
  assert.ok(succeeded > 0 && failed === 0);
  assert.ok((await gateway.metric("turnstr_oidc_requests_total", { endpoint: "token", result: "ok" })) >= succeeded);
});
