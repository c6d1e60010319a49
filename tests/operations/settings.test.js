// Where settings come from, and what a wrong one is told.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { jwtVerify } from "jose";
import { BINARY, cli, gatewayFor, prepareGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";
import { startServer, tempDir } from "../support/process.js";
import { assertStopped, checkConfig, failedStart } from "../support/settings.js";

const key = newKey();
const SECRET = "0123456789012345678901234567890123456789";
const WIKI = '[apps.wiki]\norigins = ["https://wiki.example"]\n';

test("TOML, YAML and JSON say the same thing", async () => {
  const files = {
    "a.toml": `${WIKI}allow = ["${key.npub}"]`,
    "a.yaml": `apps:\n  wiki:\n    origins:\n      - https://wiki.example\n    allow: [${key.npub}]\n`,
    "a.json": JSON.stringify({ apps: { wiki: { origins: ["https://wiki.example"], allow: [key.npub] } } }),
  };
  for (const [name, content] of Object.entries(files)) {
    const explain = async ({ pubkey }) =>
      (await checkConfig(content, { name, args: ["--explain", "GET", "https://wiki.example/", pubkey] })).stdout;
    assert.match(await explain(key), /^allow/, name);
    assert.match(await explain(newKey()), /^deny/, name);
  }
});

test("the file overrides the defaults, and the environment overrides the file", async (t) => {
  const gateway = await gatewayFor(t, { tokens: { access_ttl: "2m", session_ttl: "1h" } });
  assert.equal((await login(gateway)).expires_in, 120);
  gateway.env = {
    TURNSTR_TOKENS__ACCESS_TTL: "3m",
    TURNSTR_SERVER__WORKERS: "1",
    TURNSTR_COMPAT__BTCMAP: "false",
    TURNSTR_OTHER: "no setting",
  };
  await gateway.restart();
  assert.equal((await login(gateway)).expires_in, 180);
  assert.equal((await gateway.post("/auth/nostr/login", {})).status, 404);
});

test("lists and secrets can come from the environment, and a secret of digits stays text", async (t) => {
  const other = newKey();
  const env = {
    TURNSTR_GROUPS__STAFF: `${key.npub}, ${other.pubkey}`,
    TURNSTR_TOKENS__ALGORITHM: "HS256",
    TURNSTR_TOKENS__SECRET: SECRET,
  };
  const gateway = await gatewayFor(t, {}, env);
  for (const member of [key, other]) {
    const { payload } = await jwtVerify((await login(gateway, member)).access_token, Buffer.from(SECRET));
    assert.deepEqual(payload.groups, ["staff"]);
  }
});

test("a variable for a secret or its file replaces both, and nothing else that ends in _file", async () => {
  const file = (line) => `[admin]\n${line}\n[groups]\nteam = []\n[apps.my-wiki.oidc]\n${line.replace("token", "secret")}
redirect_uris = ["https://wiki.example/back"]\n[apps.my-wiki]\nallow = ["group:team"]`;
  const given = { TURNSTR_ADMIN__TOKEN: SECRET, TURNSTR_APPS__MY_WIKI__OIDC__SECRET: SECRET };
  const { code, output } = await checkConfig(file('token_file = "absent.txt"'), {
    env: { ...given, TURNSTR_GROUPS__TEAM_FILE: key.npub },
  });
  assert.equal(code, 0, output);
  for (const env of [{}, given]) {
    const run = checkConfig(file(`token = "${SECRET}"`), { env: { ...env, TURNSTR_ADMIN__TOKEN_FILE: "absent.txt" } });
    assertStopped(await run, /^[^\n]*TURNSTR_ADMIN__TOKEN_FILE: admin\.token_file: cannot read[^\n]*\n$/);
  }
});

test("a secret's file that is left blank, as by a template's unset variable, does not pass for no secret", async () => {
  for (const [text, cause] of [
    ["apps: {wiki: {allow: ['*'], oidc: {redirect_uris: ['https://wiki.example/'], secret_file: }}}", /secret_file/],
    ["compat:\n  api_keys_file:\n", /compat\.api_keys_file/],
    ["compat:\n  api_keys:\n", /compat\.api_keys/],
  ])
    assertStopped(await checkConfig(text, { name: "turnstr.yaml" }), cause);
});

test("a whole name in quotes is no setting, so it cannot vie with its section", async () => {
  const apps = { wiki: { origins: ["https://wiki.example"], allow: [] } };
  for (const name of ["apps.wiki.allow", "apps[0]"]) {
    const run = checkConfig(JSON.stringify({ apps, [name]: ["*"] }), { name: "turnstr.json" });
    assert.ok(assertStopped(await run, /unknown setting/).includes(name));
  }
});

test("no variable undoes another, or a list of the file's that it does not name", async () => {
  const file = `[groups]\nbanned = ["${key.npub}"]\n[apps.wiki]\norigins = ["https://wiki.example"]\nallow = ["*"]
deny = ["group:banned"]`;
  for (const [env, cause] of [
    [{ TURNSTR_APPS__WIKI: '{"allow": []}', TURNSTR_APPS__WIKI__DENY: "" }, /the same thing/],
    [{ TURNSTR_APPS__WIKI__DENY: key.npub, TURNSTR_APPS__wiki__DENY: "" }, /the same thing/],
    [{ "TURNSTR_APPS__WIKI__DENY[0]": newKey().npub }, /DENY\[0\]: unknown setting/],
    [{ "TURNSTR_APPS__WIKI.DENY": "" }, /WIKI\.DENY: unknown setting/],
    [{ TURNSTR_GROUPS__BANNED__KEYS: "" }, /replace all of `groups\.banned`/],
  ])
    assertStopped(await checkConfig(file, { env }), cause);
});

test("a variable in lower case is not turnstr's", async () => {
  assert.equal((await checkConfig("", { env: { turnstr_limits__per_ip: "many" } })).code, 0);
});

test("paths, a secret's file among them, are relative to the settings file", async (t) => {
  const gateway = await prepareGateway({
    server: { data_dir: "state" },
    tokens: { algorithm: "HS256", secret_file: "jwt.secret" },
  });
  gateway.writeFile("jwt.secret", `${SECRET}\n`);
  const child = await startServer(BINARY, ["serve"], {
    port: gateway.port,
    cwd: tempDir(),
    env: { TURNSTR_CONFIG: gateway.configFile },
  });
  t.after(() => child.kill());
  await jwtVerify((await login(gateway)).access_token, Buffer.from(SECRET));
  assert.ok(existsSync(path.join(gateway.dir, "state/turnstr.db")));
});

test("names of apps and groups keep their case", async (t) => {
  const gateway = await gatewayFor(t, {
    groups: { Staff: [key.npub] },
    apps: { myWiki: { origins: ["https://wiki.example"], allow: ["group:Staff"] } },
  });
  const me = assertOk(await gateway.get("/v1/me", bearer((await login(gateway, key, { app: "myWiki" })).access_token)));
  assert.deepEqual([me.app, me.groups], ["myWiki", ["Staff"]]);
});

test("an unknown key is told its file and the nearest right spelling", async () => {
  const cases = [
    ['[server]\nlisen = "127.0.0.1:1"', /server\.lisen/, /`(server\.)?listen`/],
    ['[token]\naccess_ttl = "1m"', /token/, /`tokens`/],
    [`${WIKI}allow = ["*"]\ndenny = []`, /apps\.wiki\.denny/, /deny`/],
    [`${WIKI}allow = ["*"]\n[[apps.wiki.rules]]\npath = "/a"\npublik = true`, /apps\.wiki\.rules.*publik/, /public`/],
  ];
  for (const [content, ...patterns] of cases) assertStopped(await checkConfig(content), /turnstr\.toml/, ...patterns);
});

test("a fault in the environment is told its variable", async () => {
  assertStopped(
    await checkConfig("", { env: { TURNSTR_TOKENS__ACESS_TTL: "1m" } }),
    /TURNSTR_TOKENS__ACESS_TTL/,
    /access_ttl/i,
  );
  assertStopped(await checkConfig("", { env: { TURNSTR_LIMITS__PER_IP: "many" } }), /TURNSTR_LIMITS__PER_IP/);
});

test("a variable with one underscore where two belong is refused, and others are left alone", async () => {
  assertStopped(
    await checkConfig("", { env: { TURNSTR_LOGIN_REGISTRATION: "closed" } }),
    /TURNSTR_LOGIN__REGISTRATION/,
  );
  assert.equal(
    (await checkConfig("", { env: { TURNSTR_PORT: "tcp://127.0.0.1:8700", TURNSTR_ADMIN_SERVICE_PORT: "8701" } })).code,
    0,
  );
});

test("a key outside its section is told where it belongs", async () => {
  assertStopped(await checkConfig('listen = "127.0.0.1:8700"'), /server\.listen/);
});

test("a list of secrets can come from a file, one a line", async (t) => {
  const gateway = await prepareGateway({ compat: { api_keys_file: "keys.txt" } });
  t.after(() => gateway.kill());
  gateway.writeFile("keys.txt", "first-key\r\nsecond-key\r\n");
  await gateway.start();
  const status = async (offered) =>
    (await gateway.get(`/auth/nostr/challenge/${key.pubkey}`, { "x-api-key": offered })).status;
  assert.deepEqual([await status("first-key"), await status("second-key"), await status("")], [200, 200, 401]);
});

const BAD_VALUES = {
  "an address without a port": ['[server]\nlisten = "127.0.0.1"', /server\.listen/],
  "a public URL without a scheme": ['[server]\npublic_url = "auth.example"', /server\.public_url/, /https:\/\//],
  "a bad address range": ['[server]\ntrusted_proxies = ["10.0.0.0/33"]', /server\.trusted_proxies/],
  "a negative count": ["[server]\nworkers = -1", /server\.workers/],
  "a duration without a unit": ["[tokens]\naccess_ttl = 900", /tokens\.access_ttl/],
  "a lifetime of zero": ['[login]\nchallenge_ttl = "0s"', /login\.challenge_ttl/],
  "a lifetime beyond any calendar": ['[tokens]\nsession_ttl = "18446744073709551615s"', /tokens\.session_ttl/],
  "a rate in an unknown unit": ['[limits]\nper_ip = "5/day"', /limits\.per_ip/, /N\/min/],
  "a misspelt choice": ['[login]\nregistration = "close"', /login\.registration/, /closed/],
  "an unknown algorithm": ['[tokens]\nalgorithm = "none"', /tokens\.algorithm/, /EdDSA/],
  "HS256 without a secret": ['[tokens]\nalgorithm = "HS256"', /tokens\.secret/],
  "a short HS256 secret": ['[tokens]\nalgorithm = "HS256"\nsecret = "short"', /tokens\.secret/, /32/],
  "a secret given twice": [`[admin]\ntoken = "${SECRET}"\ntoken_file = "turnstr.toml"`, /token_file/],
  "a secret's missing file": ['[admin]\ntoken_file = "absent.txt"', /admin\.token_file/, /absent\.txt/],
  "an app without an allow list": [WIKI, /apps\.wiki/, /allow/],
  "an unknown group": [`${WIKI}allow = ["group:staf"]\n[groups]\nstaff = []`, /apps\.wiki/, /staf\b/],
  "a claim that the gateway owns": [`${WIKI}allow = ["*"]\nclaims = { pubkey = "x" }`, /apps\.wiki/, /pubkey/],
  "broken syntax": ["[server]\n\nlisten = ", /line 3/],
};
for (const [name, [content, ...patterns]] of Object.entries(BAD_VALUES)) {
  test(`${name} is refused, with the file and the cause`, async () => {
    assertStopped(await checkConfig(content), /turnstr\.toml/, ...patterns);
  });
}

test("a file that is missing or of an unknown format is named", async () => {
  assertStopped(await cli(["check-config", "--config", "absent.toml"], { cwd: tempDir() }), /absent\.toml/);
  assertStopped(await checkConfig("", { name: "turnstr.ini" }), /turnstr\.ini/, /toml/i);
});

test("check-config shows no secret, whether the file is right or wrong", async () => {
  const secret = "s3cr3t-".repeat(6);
  const files = [
    `algorithm = "HS256"\nsecret = "${secret}"`,
    `secret = "${secret}`,
    `secret = ["${secret}"]`,
    `secert = "${secret}"`,
  ];
  for (const [index, content] of files.entries()) {
    for (const args of [[], ["--json"]]) {
      const { code, output } = await checkConfig(`[tokens]\n${content}\n`, { args });
      assert.equal(code, index === 0 ? 0 : 1, output);
      assert.ok(!output.includes("s3cr3t"), output);
    }
  }
});

test("neither check-config nor a start with bad settings makes a data folder", async () => {
  const gateway = await prepareGateway();
  assert.equal((await gateway.cli(["check-config"])).code, 0);
  assertStopped(
    await failedStart(gateway.configure({ nip98: { windw: "5s" } })),
    /turnstr\.json/,
    /nip98\.windw/,
    /window/,
  );
  assert.equal(existsSync(gateway.dataDir), false);
});
