// Clients in the settings: faults, warnings and SIGHUP.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertPage } from "../support/check.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { login } from "../support/nostr.js";
import { Client, assertInvalidGrant, assertOauthError, clientApp, clientsOf, secretOf } from "../support/oidc.js";
import { assertStopped, checkConfig } from "../support/settings.js";

const checkApps = (apps, rest) => checkConfig(JSON.stringify({ apps, ...rest }), { name: "turnstr.json" });

test("each fault in a client is named by its key, and the secret is not shown", async () => {
  const uris = [
    "/back",
    "a.test:3000/back",
    "https://a.test/#b",
    "https://*.a.test/",
    "javascript:alert(1)",
    "data:,",
    "https://é.test/",
  ];
  const output = assertStopped(
    await checkApps({
      none: clientApp("none", { redirect_uris: [] }),
      uris: clientApp("uris", { redirect_uris: uris, post_logout_redirect_uris: ["bye"] }),
      scheme: clientApp("scheme", { backchannel_logout_uri: "ftp://a.test/" }),
      user: clientApp("user", { backchannel_logout_uri: "https://user:hunter2@a.test/" }),
      proxied: clientApp("proxied", {}, { upstream: "http://127.0.0.1:1" }),
      neither: { allow: ["*"] },
    }),
    /apps\.none\.oidc\.redirect_uris: /,
    ...uris.map((_, index) => new RegExp(`apps\\.uris\\.oidc\\.redirect_uris\\[${index}\\]: `)),
    /apps\.uris\.oidc\.post_logout_redirect_uris\[0\]: /,
    /apps\.scheme\.oidc\.backchannel_logout_uri: /,
    /apps\.user\.oidc\.backchannel_logout_uri: /,
    /apps\.proxied\.origins: /,
    /apps\.neither\.origins: /,
  );
  assert.doesNotMatch(output, /secret\+with|hunter2/);
});

for (const [slip, oidc, pattern] of [
  ["a misspelt key", { secret: undefined, client_secret: secretOf("wiki") }, /apps\.wiki\.oidc\.client_secret: /],
  ["an empty secret", { secret: "" }, /apps\.wiki\.oidc\.secret: /],
  ["an empty file", { secret: undefined, secret_file: "/dev/null" }, /apps\.wiki\.oidc\.secret(_file)?: /],
  ["a missing file", { secret: undefined, secret_file: "lost" }, /apps\.wiki\.oidc\.secret_file: cannot read/],
]) {
  test(`${slip} is a fault, and never makes a client public`, async () => {
    const output = assertStopped(await checkApps({ wiki: clientApp("wiki", oidc) }), pattern);
    assert.ok(!output.includes(secretOf("wiki")));
  });
}

test("a short secret, rules that judge nothing and a redirect in the clear are faults", async () => {
  const server = { public_url: "https://auth.test" };
  const clear = clientApp("clear", { redirect_uris: ["http://clear.test/back"] });
  for (const [app, pattern] of [
    [clientApp("wiki", { secret: "hunter2hunter2h" }), /apps\.wiki\.oidc\.secret: .*16 bytes/],
    [clientApp("wiki", {}, { rules: [{ path: "/admin", allow: ["*"] }] }), /apps\.wiki\.rules: .*guard nothing/],
    [clear, /apps\.wiki\.oidc\.redirect_uris: .*allow_http/],
  ])
    assert.doesNotMatch(assertStopped(await checkApps({ wiki: app }, { server }), pattern), /hunter2/);

  const redirect_uris = ["https://a.test/", "http://127.0.0.1/back", "http://a.localhost/back", "app.test:/back"];
  for (const { code, output } of [
    await checkApps({ wiki: clientApp("wiki", { secret: "hunter2hunter2hu", redirect_uris }) }, { server }),
    await checkApps({ wiki: clear }, { server: { ...server, allow_http: true } }),
  ])
    assert.deepEqual([code, output.includes("apps.wiki")], [0, false], output);
});

test("SIGHUP adds, changes and removes clients, and a faulty one changes nothing", async (t) => {
  const gateway = await gatewayFor(t, { apps: { wiki: clientApp("wiki") } });
  const [{ wiki }, user] = [clientsOf(gateway), await login(gateway)];
  const tokens = await wiki.signIn(user);

  const secret_file = gateway.writeFile("wiki.secret", "a secret from a file\n");
  const oidc = { secret: undefined, secret_file, redirect_uris: ["https://wiki.test/new"] };
  assert.ok(await gateway.reload({ apps: { wiki: { oidc }, chat: clientApp("chat") } }));
  const ofChat = await clientsOf(gateway).chat.signIn(user);
  assertOauthError(await wiki.refresh(tokens), 401, "invalid_client");
  assertPage(await wiki.authorize(user), 400, "MALFORMED", ["redirect_uri"]);
  const changed = new Client(gateway, "wiki", { secret: "a secret from a file" });
  assertOk(await changed.refresh(tokens));

  gateway.writeFile("wiki.secret", "the file's next secret");
  assert.ok(await gateway.reload());
  const latest = changed.with({ secret: "the file's next secret" });
  await latest.signIn(user);

  assert.ok(!(await gateway.reload({ apps: { chat: { oidc: { redirect_uris: [] } } } })));
  const chat = new Client(gateway, "chat", { redirectUri: "https://chat.test/callback" });
  await chat.assertActive(ofChat);

  assert.ok(await gateway.reload({ apps: { chat: undefined } }));
  assertOauthError(await chat.refresh(ofChat), 401, "invalid_client");
  assertOauthError(await chat.userinfo(ofChat), 401, "invalid_token");
  assertPage(await chat.authorize(user), 400, "MALFORMED", ["chat"]);

  const code = await latest.code(user);
  assert.ok(await gateway.reload({ apps: { wiki: { oidc: { secret_file: undefined } } } }));
  assertInvalidGrant(await latest.with({ secret: undefined }).exchange(code));
});
