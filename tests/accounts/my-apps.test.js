// GET /v1/me/apps: the apps that admit a user.
import assert from "node:assert/strict";
import { test } from "node:test";
import { freshProof } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { asUser, linkKey } from "../support/token-holders.js";

const [alice, bob, carol] = [newKey(), newKey(), newKey()];
const at = (name, more) => ({ origins: [`https://${name}.test`], ...more });
const gateway = await startGateway({
  groups: { staff: [alice.npub] },
  apps: {
    wiki: { title: "a wiki", origins: ["https://wiki.test:8443", "https://old.test"], allow: ["*"] },
    git: at("git", { title: "Code", allow: ["group:staff"], app_tokens: true }),
    blog: at("blog", { title: "Blog", allow: ["*"], deny: [bob.npub] }),
    desk: at("desk", { allow: [], rules: [{ path: "/tickets", allow: [bob.npub] }] }),
    shop: at("shop", { allow: [], rules: [{ path: "/", public: true }] }),
  },
});

const appsOf = async (grant) => assertOk(await asUser(gateway, grant, "GET", "/v1/me/apps")).apps;
const namesOf = async (grant) => (await appsOf(grant)).map(({ name }) => name);

test("a user sees the apps that admit them, by title, each with its first origin", async () => {
  assert.deepEqual(await appsOf(await login(gateway, alice)), [
    { name: "wiki", title: "a wiki", url: "https://wiki.test:8443/", app_tokens: false, by_key: false },
    { name: "blog", title: "Blog", url: "https://blog.test/", app_tokens: false, by_key: false },
    { name: "git", title: "Code", url: "https://git.test/", app_tokens: true, by_key: true },
  ]);
});

test("a deny hides an app, a rule that admits shows one, and a public path does not", async () => {
  assert.deepEqual(await namesOf(await login(gateway, bob)), ["wiki", "desk"]);
});

test("the list follows a reload, and an app that lists the account admits all its keys", async () => {
  const first = await login(gateway, carol);
  const second = await login(gateway, await linkKey(gateway, first));
  const vault = async (grant) => (await appsOf(grant)).find(({ name }) => name === "vault");
  assert.equal(await vault(first), undefined);

  assert.ok(await gateway.reload({ apps: { vault: at("vault", { allow: [carol.npub] }) } }));
  assert.deepEqual([(await vault(first)).by_key, await vault(second)], [true, undefined]);
  assert.ok(await gateway.reload({ apps: { vault: { allow: [`account:${first.account}`] } } }));
  assert.deepEqual([(await vault(first)).by_key, (await vault(second)).by_key], [false, false]);
});

test("only a session at the gateway gets the list", async () => {
  assertRefused(await gateway.get("/v1/me/apps"), 401, "UNAUTHENTICATED");
  const atWiki = await login(gateway, alice, { app: "wiki" });
  for (const headers of [bearer(atWiki.access_token), freshProof(gateway, alice)]) {
    const [apps, sessions] = await Promise.all(["apps", "sessions"].map((it) => gateway.get(`/v1/me/${it}`, headers)));
    assert.ok([401, 403].includes(apps.status), apps.text);
    assertRefused(apps, sessions.status, sessions.json.code);
  }
});
