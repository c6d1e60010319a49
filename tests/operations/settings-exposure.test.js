// Settings that would show a cookie, a code or a password to the wrong party are refused, unless asked for by name.
// Those that name a server on another machine are only ever checked, which contacts nothing.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { check, outcome } from "../support/check.js";
import { newMasterKey, newStores, startReplicas } from "../support/cluster.js";
import { gatewayFor, prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { confirmEmail, startMailbox } from "../support/mail.js";
import { login, newKey, nip98 } from "../support/nostr.js";
import { assertStopped, checkConfig, failedStart } from "../support/settings.js";
import { startPostgres } from "../support/stores.js";

const PUBLIC_URL = "https://auth.example";
const checked = (settings) => checkConfig(JSON.stringify(settings), { name: "turnstr.json", args: ["--strict"] });
const wiki = (fields) => ({ apps: { wiki: { allow: ["*"], ...fields } } });
const withServer = (settings, server) => ({ ...settings, server: { ...settings.server, ...server } });

const replica = (store) => ({
  server: { public_url: PUBLIC_URL },
  admin: { token: newMasterKey() },
  store: {
    database_url: "postgres://localhost/app",
    redis_url: "redis://localhost",
    master_key: newMasterKey(),
    ...store,
  },
});

async function assertPasses(settings) {
  const { code, stderr } = await checked(settings);
  assert.deepEqual([code, stderr], [0, ""], JSON.stringify(settings));
}

/** Also asserts that it is a fault, and not a warning that --strict has made one. */
async function assertFault(settings, ...patterns) {
  const output = assertStopped(await checked(settings), ...patterns);
  assert.doesNotMatch(output, /--strict/);
  return output;
}

describe("plain http", { concurrency: 2 }, () => {
  for (const [key, settingsFor] of Object.entries({
    "server.public_url": (origin) => ({ server: { public_url: origin } }),
    "server.other_urls": (origin) => ({
      server: { public_url: PUBLIC_URL, other_urls: ["https://a.example", origin] },
    }),
    "apps.wiki.origins": (origin) => ({ server: { public_url: PUBLIC_URL }, ...wiki({ origins: [origin] }) }),
    "apps.wiki.oidc.redirect_uris": (origin) => ({
      server: { public_url: PUBLIC_URL },
      ...wiki({ oidc: { redirect_uris: ["https://wiki.example/callback", `${origin}/callback`] } }),
    }),
  })) {
    test(`in ${key} needs loopback or server.allow_http`, async () => {
      for (const origin of ["http://site.example", "http://192.0.2.1:8080", "http://localhost.example"])
        await assertFault(settingsFor(origin), new RegExp(`${key}: .*https://.*server\\.allow_http`));
      await assertPasses(withServer(settingsFor("http://site.example"), { allow_http: true }));
      for (const host of ["localhost", "site.localhost", "127.0.0.2", "[::1]"])
        await assertPasses(settingsFor(`http://${host}:3000`));
    });
  }
});

describe("check-config", { concurrency: 2 }, () => {
  test("a listener beyond loopback needs a public URL", async () => {
    for (const listen of ["0.0.0.0:8700", "[::]:8700", "192.0.2.1:8700"]) {
      await assertFault({ server: { listen, allow_http: true } }, /server\.public_url: .*open to other machines/);
      await assertPasses({ server: { listen, public_url: PUBLIC_URL } });
    }
    const tls = { listen: "0.0.0.0:8443", acme: { accept_terms: true } };
    await assertFault({ tls, ...wiki({ origins: ["https://wiki.example"] }) }, /server\.public_url: 0\.0\.0\.0:8443/);
  });

  test("an app on one of the gateway's host names must be behind the built-in proxy", async () => {
    const server = { public_url: PUBLIC_URL, other_urls: ["https://login.example"] };
    for (const settings of [
      { server, ...wiki({ origins: ["https://wiki.example", "https://auth.example:8443"] }) },
      { server, ...wiki({ origins: ["https://login.example:8443"] }) },
      wiki({ origins: ["http://127.0.0.1:3000"] }),
    ]) {
      await assertFault(settings, /apps\.wiki\.origins: .*gateway's cookie.*host name of its own/);
      await assertPasses({ ...settings, ...wiki({ ...settings.apps.wiki, upstream: "http://127.0.0.1:3001" }) });
    }
    await assertPasses({ server, ...wiki({ origins: ["https://wiki.auth.example"] }) });
  });

  test("a client's redirect URI may be on one only on loopback", async () => {
    const client = (origin) => wiki({ oidc: { redirect_uris: [`${origin}/callback`] } });
    const settings = withServer(client("https://auth.example:3000"), { public_url: PUBLIC_URL });
    await assertFault(settings, /apps\.wiki\.oidc\.redirect_uris: .*gateway's cookie/);
    await assertPasses(client("http://127.0.0.1:3000"));
  });

  test("an app behind another proxy shares a host only with apps that trust it", async () => {
    const apps = (shop) => ({
      wiki: { origins: ["https://site.example"], allow: ["*"] },
      shop: { origins: ["https://site.example:8443"], allow: ["*"], upstream: "http://127.0.0.1:3001", ...shop },
    });
    await assertFault({ apps: apps() }, /apps\.wiki\.origins: .*`shop`.*apps\.shop\.trusted_apps/);
    await assertPasses({ apps: apps({ trusted_apps: ["wiki"] }) });
    await assertPasses({ apps: apps(), server: { isolate_apps: false } });
  });

  test("so does a client's redirect URI, other than on loopback", async () => {
    const apps = (origin, shop) => ({
      wiki: { allow: ["*"], oidc: { redirect_uris: [`${origin}:3000/callback`] } },
      shop: { origins: [origin], allow: ["*"], upstream: "http://127.0.0.1:3001", ...shop },
    });
    const [site, server] = ["https://site.example", { public_url: PUBLIC_URL }];
    await assertFault(
      { server, apps: apps(site) },
      /apps\.wiki\.oidc\.redirect_uris: .*`shop`.*apps\.shop\.trusted_apps/,
    );
    await assertPasses({ server, apps: apps(site, { trusted_apps: ["wiki"] }) });
    await assertPasses({ server: { ...server, isolate_apps: false }, apps: apps(site) });
    await assertPasses({ server, apps: apps("http://site.localhost") });
  });

  test("they are reported along with other faults", async () => {
    const settings = withServer(wiki({ origins: ["https://wiki.example"], allow: ["group:nobody"] }), {
      public_url: "http://auth.example",
    });
    await assertFault(settings, /nobody/, /server\.allow_http/);
  });

  test("a client's secret has 16 bytes at least, and is not shown", async () => {
    const client = (secret) => wiki({ oidc: { secret, redirect_uris: ["https://wiki.example/callback"] } });
    assert.doesNotMatch(await assertFault(client("fifteen-letters"), /apps\.wiki\.oidc\.secret: .*16/), /fifteen/);
    await assertPasses(client("sixteen-letters!"));
  });

  test("PostgreSQL on another machine needs an sslmode", async () => {
    const at = (place) => replica({ database_url: `postgres://me:s3cr3t@${place}` });
    for (const place of [
      "db.example/app",
      "192.0.2.1/app",
      "localhost,db.example/app",
      "localhost/app?host=db.example",
      "localhost/app?hostaddr=192.0.2.1",
    ]) {
      assert.doesNotMatch(await assertFault(at(place), /store\.database_url: .*sslmode=verify-full/), /s3cr3t/);
    }
    for (const place of [
      ...["verify-full", "prefer", "disable"].map((mode) => `db.example/app?sslmode=${mode}`),
      ...["db.example/app?ssl=true", "localhost/app", "127.0.0.2/app", "[::1]/app", "/app?host=/run/postgresql"],
    ]) {
      await assertPasses(at(place));
    }
  });

  test("a Redis password for another machine needs TLS, or ?tls=off", async () => {
    const at = (redis_url) => replica({ redis_url });
    for (const url of [
      ...["redis", "REDIS", "valkey", "Valkey"].map((scheme) => `${scheme}://:s3cr3t@redis.example`),
      "redis+sentinel://:s3cr3t@127.0.0.1,redis.example/main",
    ])
      assert.doesNotMatch(await assertFault(at(url), /store\.redis_url: .*tls=off/), /s3cr3t/);
    for (const url of [
      "rediss://:s3cr3t@redis.example",
      "redis://:s3cr3t@redis.example?tls=off",
      "redis://:s3cr3t@localhost",
      "redis://redis.example",
    ]) {
      await assertPasses(at(url));
    }
  });

  test("a mail password for another machine needs TLS, or ?tls=off", async () => {
    const via = (smtp_url) => ({ mail: { smtp_url, from: "turnstr@auth.example" } });
    for (const query of ["", "?tls=opportunistic"]) {
      const output = await assertFault(via(`smtp://me:s3cr3t@mail.example${query}`), /mail\.smtp_url: .*tls=required/);
      assert.doesNotMatch(output, /s3cr3t/);
    }
    for (const url of [
      "smtps://me:s3cr3t@mail.example",
      "smtp://me:s3cr3t@mail.example?tls=required",
      "smtp://me:s3cr3t@mail.example?tls=off",
      "smtp://me:s3cr3t@localhost:2525",
      "smtp://mail.example",
    ]) {
      await assertPasses(via(url));
    }
  });

  test("several apps need no setting to pass --strict", async () => {
    const [wiki, shop] = ["wiki", "shop"].map((name) => ({ origins: [`https://${name}.example`], allow: ["*"] }));
    await assertPasses({ server: { public_url: PUBLIC_URL }, apps: { wiki, shop } });
  });

  test("admin.hosts takes bare names", async () => {
    for (const host of ["http://gateway.internal", "gateway.internal:8701", ""])
      await assertFault({ admin: { hosts: [host] } }, /admin\.hosts: .*no scheme or port/);
    await assertPasses({ admin: { hosts: ["Gateway.internal"] } });
  });
});

test("a gateway does not start with such settings, and its other commands still run", async () => {
  const gateway = await prepareGateway(wiki({ origins: ["http://wiki.example", "http://127.0.0.1:3000"] }));
  assertStopped(await failedStart(gateway), /server\.allow_http/, /gateway's cookie/);
  assert.doesNotMatch((await gateway.cli(["accounts", "list"])).output, /allow_http|gateway's cookie/);
});

test("a reload refuses them, and takes server.allow_http with no restart", async (t) => {
  const gateway = await gatewayFor(t, wiki({ origins: ["https://wiki.example"] }));
  const asked = async (origin) => outcome(await check(gateway, `${origin}/`));
  for (const origin of ["http://127.0.0.1:3000", "http://wiki.example"]) {
    assert.equal(await gateway.reload(wiki({ origins: [origin] })), false, origin);
    assert.equal(await asked("https://wiki.example"), "401 UNAUTHENTICATED");
  }
  const { code, output } = await gateway.configure({ server: { allow_http: true } }).cli(["reload"]);
  assert.equal(code, 0, output);
  assert.doesNotMatch(output, /restart/);
  assert.equal(await asked("http://wiki.example"), "401 UNAUTHENTICATED");
});

test("a reload judges apps by the host names that the gateway still has", async (t) => {
  const gateway = await gatewayFor(t, { server: { public_url: PUBLIC_URL } });
  const moved = { server: { public_url: "https://new.example" }, ...wiki({ origins: ["https://auth.example:8443"] }) };
  assert.equal(await gateway.reload(moved), false);
});

test("a gateway with no public URL leaves the name localhost to an app that would get its cookie", async (t) => {
  const me = (gateway) =>
    gateway.get("/v1/me", { authorization: nip98(newKey(), `http://localhost:${gateway.port}/v1/me`) });
  const origins = ["http://localhost:3000"];
  const proxying = await gatewayFor(t, wiki({ origins, upstream: "http://127.0.0.1:3001" }));
  assertOk(await me(proxying));
  const checking = await gatewayFor(t, wiki({ origins }));
  assertRefused(await me(checking), 401, "URL_MISMATCH");
});

test("?tls=off is only a consent: such a URL works as it would without", async (t) => {
  const [postgres, mailbox] = await Promise.all([startPostgres(), startMailbox()]);
  const { store } = await newStores(t, postgres);
  const mail = { ...mailbox.settings, smtp_url: `${mailbox.settings.smtp_url}?tls=off` };
  const [gateway] = await startReplicas(t, 1, { ...store, redis_url: `${store.redis_url}?tls=off` }, { mail });
  t.after(() => Promise.all([postgres.stop(), mailbox.close()]));
  await confirmEmail(gateway, mailbox, await login(gateway));
});
