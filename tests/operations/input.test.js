// Input as people save and type it: each form gives what the clean one gives, or a message that names the cause.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { jwtVerify } from "jose";
import { unpackEventFromToken } from "nostr-tools/nip98";
import { cli, gatewayFor, prepareGateway, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey, nip98, signedChallenge, tryLogin } from "../support/nostr.js";
import { assertSignedIn } from "../support/sessions.js";
import { assertStopped, checkConfig } from "../support/settings.js";

const gateway = await startGateway();
const key = newKey();

const utf16 = (text) => Buffer.from(text, "utf16le");
const crlf = (text) => text.replaceAll("\n", "\r\n");
const SAVED = {
  "with a byte-order mark": (text) => `\ufeff${text}`,
  "with CRLF": crlf,
  "as UTF-16 by PowerShell": (text) => utf16(`\ufeff${crlf(text)}`),
  "as big-endian UTF-16": (text) => utf16(`\ufeff${text}`).swap16(),
  "with stray spaces and blank lines": (text) => `\n${text.replaceAll("\n", " \t\n")}\n\n`,
  "without a last newline": (text) => text.trimEnd(),
};

const spellings = ({ pubkey, npub }) => [
  pubkey.toUpperCase(),
  npub,
  npub.toUpperCase(),
  `nostr:${npub}`,
  `NOSTR:${npub.toUpperCase()}`,
  `nostr:${pubkey}`,
  ` ${npub}\n`,
  `\u00a0${pubkey}\t`,
];

const FILES = {
  "turnstr.toml": `# café\n[apps.wiki]\norigins = ["https://wiki.example"]\nallow = [\n  "${key.npub}",\n]\n`,
  "turnstr.yaml": `# café\napps:\n  wiki:\n    origins: [https://wiki.example]\n    allow:\n      - ${key.npub}\n`,
  "turnstr.json": `{\n"apps": {"wiki": {"title": "café",\n"origins": ["https://wiki.example"], "allow": ["${key.npub}"]}}}\n`,
};
const explain = (pubkey) => ["--explain", "GET", "https://wiki.example/", pubkey];

for (const [how, save] of Object.entries(SAVED)) {
  test(`a settings file saved ${how} reads the same`, async () => {
    for (const [name, text] of Object.entries(FILES)) {
      const { stdout, output } = await checkConfig(save(text), { name, args: explain(key.pubkey) });
      assert.match(stdout, /^allow/, output);
    }
  });

  test(`a key file saved ${how} gives the same key`, async () => {
    for (const text of [key.nsec, key.hex]) {
      const { code, stdout, output } = await cli([
        "nip98",
        "--key-file",
        gateway.writeFile("user.key", save(`${text}\n`)),
        gateway.url,
      ]);
      assert.equal(code, 0, output);
      assert.equal((await unpackEventFromToken(stdout.trim())).pubkey, key.pubkey);
    }
  });

  test(`secrets and a master key saved ${how} are the same secrets`, async (t) => {
    const secret = "a secret with spaces and an é, long enough";
    const server = await prepareGateway({
      tokens: { algorithm: "HS256", secret_file: "jwt.txt" },
      admin: { token_file: "admin.txt" },
    });
    t.after(() => server.kill());
    server.writeFile("jwt.txt", save(`${secret}\n`));
    server.writeFile("admin.txt", save(`${key.hex}\n`));
    const grant = await login(await server.start());
    await jwtVerify(grant.access_token, Buffer.from(secret));
    assertOk(await server.admin("/admin/sessions", { headers: bearer(key.hex) }));

    const master = path.join(server.dataDir, "master.key");
    writeFileSync(master, save(`${readFileSync(master, "utf8").trim()}\n`));
    await assertSignedIn(await server.restart(), grant);
  });
}

test("a settings file in a legacy code page, or in UTF-16 without a mark, is refused with the remedy", async () => {
  for (const encoding of ["latin1", "utf16le"])
    assertStopped(await checkConfig(Buffer.from(FILES["turnstr.toml"], encoding)), /turnstr\.toml/, /save it as UTF-8/);
});

test("a private key may be typed in upper case, with nostr: or with spaces", async () => {
  for (const text of [key.nsec.toUpperCase(), key.hex.toUpperCase(), `nostr:${key.nsec}`, `  ${key.nsec} \r\n`]) {
    const { code, stdout, output } = await cli(["nip98", ` ${gateway.url}/v1/me `], {
      env: { TURNSTR_SECRET_KEY: text },
    });
    assert.equal(code, 0, output);
    assert.equal(assertOk(await gateway.get("/v1/me", { authorization: stdout.trim() })).pubkey, key.pubkey);
  }
});

test("every spelling of a pubkey is that key, in allow, deny and groups", async (t) => {
  const people = () => spellings(key).map(() => newKey());
  const [allowed, grouped, denied] = [people(), people(), people()];
  const typed = (list) => list.map((person, index) => spellings(person)[index]);
  const server = await gatewayFor(t, {
    groups: { staff: typed(grouped) },
    apps: {
      wiki: { origins: ["https://wiki.example"], allow: [...typed(allowed), " group:staff "] },
      blog: { origins: ["https://blog.example"], allow: [" * "], deny: typed(denied) },
    },
  });
  for (const person of [...allowed, ...grouped]) assertOk(await tryLogin(server, person, { app: "wiki" }));
  for (const person of denied) assertRefused(await tryLogin(server, person, { app: "blog" }), 403, "FORBIDDEN");
  assertOk(await tryLogin(server, key, { app: "blog" }));
});

test("every spelling of a pubkey is that key, in requests and on the command line", async () => {
  for (const pubkey of spellings(key)) {
    assertOk(await tryLogin(gateway, key, { pubkey }));
    assertRefused(await tryLogin(gateway, newKey(), { pubkey }), 401, "BAD_CHALLENGE");
    assertOk(await gateway.get(`/auth/nostr/challenge/${encodeURIComponent(pubkey)}`));
    assert.equal(assertOk(await gateway.get(`/v1/profiles/${encodeURIComponent(pubkey)}`)).pubkey, key.pubkey);
    assert.match((await checkConfig(FILES["turnstr.toml"], { args: explain(pubkey) })).stdout, /^allow/);
  }
});

test("a mistyped or shortened pubkey is refused, with its place", async () => {
  const mistyped = key.npub.slice(0, -1) + (key.npub.endsWith("q") ? "p" : "q");
  for (const text of [
    mistyped,
    key.npub.slice(0, 40),
    key.pubkey.slice(2),
    `0x${key.pubkey}`,
    `${key.npub}, ${key.npub}`,
  ]) {
    assertStopped(await checkConfig(`[groups]\nstaff = ["${key.npub}", "${text}"]`), /groups\.staff\[1\]/, /npub/);
  }
});

test("origins may have a trailing slash, a default port, capitals or spaces", async (t) => {
  const server = await gatewayFor(t, {
    server: { public_url: " HTTPS://Auth.Example:443/ ", other_urls: ["http://auth.internal:80/"], allow_http: true },
    apps: {
      wiki: {
        origins: ["https://Wiki.Example:443/", " http://wiki.internal:8080/ ", "https://bücher.example"],
        allow: ["*"],
      },
    },
  });
  const { event } = assertOk(await server.post("/v1/challenge"));
  assert.equal(Object.fromEntries(event.tags).u, "https://auth.example/v1/login");
  assertOk(await server.get("/v1/me", { authorization: nip98(key, "http://auth.internal/v1/me") }));
  for (const origin of ["https://wiki.example", "http://wiki.internal:8080", "https://xn--bcher-kva.example"]) {
    const { access_token } = await login(server, key, { headers: { origin } });
    assert.equal(assertOk(await server.get("/v1/me", bearer(access_token))).app, "wiki");
  }
});

test("an origin that is ambiguous is refused, with the form that is wanted", async () => {
  const cases = {
    "wiki.example": /https:\/\//,
    "https://wiki.example/docs": /did you mean https:\/\/wiki\.example\?/,
    "https://*.example": /each origin/,
  };
  for (const [origin, remedy] of Object.entries(cases)) {
    assertStopped(
      await checkConfig(`[apps.wiki]\norigins = ["${origin}"]\nallow = ["*"]`),
      /apps\.wiki\.origins/,
      remedy,
    );
  }
});

test("addresses, durations, rates and choices may have spaces around them", async (t) => {
  const server = await gatewayFor(
    t,
    ({ port }) => ({
      server: { listen: ` 127.0.0.1:${port} `, trusted_proxies: [" 127.0.0.1 "] },
      limits: { per_pubkey: " 1 / H " },
    }),
    { TURNSTR_TOKENS__ACCESS_TTL: " 2m\r", TURNSTR_TOKENS__ALGORITHM: "ES256 ", TURNSTR_SERVER__WORKERS: "1\r" },
  );
  assert.equal((await login(server, key)).expires_in, 120);
  assertRefused(await tryLogin(server, key), 429, "RATE_LIMITED");
});

test("a capital M in a length of time is minutes, not months", async (t) => {
  assert.equal((await login(await gatewayFor(t, { tokens: { access_ttl: "2M" } }))).expires_in, 120);
});

test("a listening address that is a host name or a bare port is refused, with the form that is wanted", async () => {
  for (const listen of ['"localhost:8700"', "8700"]) {
    assertStopped(await checkConfig(`[server]\nlisten = ${listen}`), /server\.listen/, /127\.0\.0\.1:8700/);
  }
});

test("a request body may start with a byte-order mark", async () => {
  const body = `\ufeff${crlf(JSON.stringify({ event: await signedChallenge(gateway, key) }, null, 2))}`;
  assertOk(await gateway.request("/v1/login", { body, headers: { "content-type": "application/json" } }));
});

test("a bunker link with spaces around it starts a login", async () => {
  const link = `bunker://${key.pubkey}?relay=${encodeURIComponent(`ws://127.0.0.1:${gateway.port}/relay`)}`;
  for (const bunker of [` ${link} `, `\n${link}\r\n`, `\u00a0${link}\t`])
    assert.ok(assertOk(await gateway.post("/v1/connect", { bunker })).id);
});

function assertNotEchoed(text) {
  assert.ok(!text.toLowerCase().includes(key.nsec.slice(5, 25)), text);
}

test("an nsec in the settings or on the command line is refused, and never echoed", async () => {
  const app = '[apps.wiki]\norigins = ["https://wiki.example"]\n';
  for (const nsec of [key.nsec, `nostr:${key.nsec.toUpperCase()}`]) {
    const runs = [
      checkConfig(`[groups]\nstaff = ["${nsec}"]`),
      checkConfig(`${app}allow = ["${nsec}"]`),
      checkConfig(`${app}allow = ["*"]\ndeny = ["${nsec}"]`, { args: ["--json"] }),
      checkConfig(FILES["turnstr.toml"], { args: explain(nsec) }),
    ];
    for (const result of await Promise.all(runs)) assertNotEchoed(assertStopped(result, /private key/));
  }
  for (const slip of [`staff = "${key.nsec}"`, `staff = [${key.nsec}]`, `${key.nsec} = 1`])
    assertNotEchoed(assertStopped(await checkConfig(`[groups]\n${slip}`)));
  assertNotEchoed((await cli(["check-config", key.nsec])).output);
});

test("an nsec in a request is refused, and neither echoed nor logged", async (t) => {
  const server = await gatewayFor(t, { log: { level: "trace" } });
  const responses = [
    await server.post("/v1/challenge", { pubkey: key.nsec }),
    await server.post("/auth/nostr/challenge", { pubkey: key.nsec }),
    await server.post("/v1/connect", { bunker: key.nsec }),
    ...(await Promise.all(
      ["/auth/nostr/challenge", "/auth/nostr/profile", "/v1/profiles"].map((route) =>
        server.get(`${route}/${key.nsec}`),
      ),
    )),
  ];
  for (const response of responses) assert.match(assertRefused(response, 400, "MALFORMED"), /private key/);
  responses.push(
    await server.post("/v1/login", { event: key.nsec }),
    await server.get("/v1/me", bearer(key.nsec)),
    await server.get(`/${key.nsec}`),
  );
  for (const { text } of responses) assertNotEchoed(text);
  await server.stop();
  assertNotEchoed(server.output);
});
