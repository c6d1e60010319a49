// Settings that are wrong in several places, or valid but not what was meant.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { check, outcome } from "../support/check.js";
import { cli, gatewayFor, prepareGateway } from "../support/gateway.js";
import { newKey } from "../support/nostr.js";
import { tempDir } from "../support/process.js";
import { assertStopped, checkConfig, failedStart } from "../support/settings.js";

const WIKI = '[apps.wiki]\norigins = ["https://wiki.example"]\nallow = ["*"]\n';
const withRules = (rules, args) =>
  checkConfig(JSON.stringify({ apps: { wiki: { origins: ["https://wiki.example"], allow: ["*"], rules } } }), {
    name: "turnstr.json",
    args,
  });
const open = (path, methods) => ({ path, methods, public: true });
const guarded = (path, methods) => ({ path, methods, allow: [] });

/** Asserts that `check(args)` warns in these words and passes, also as JSON, and that --strict fails. */
async function assertWarns(check, pattern) {
  const [plain, json, strict] = await Promise.all([[], ["--json"], ["--strict"]].map(check));
  assert.equal(plain.code, 0, plain.output);
  assert.match(plain.stderr, /^warning: /);
  assert.match(plain.stderr, pattern);
  assert.match(JSON.parse(json.stdout).warnings.join("\n"), pattern);
  assertStopped(strict, pattern);
}

function assertQuiet({ code, stderr }) {
  assert.deepEqual([code, stderr], [0, ""]);
}

describe("warnings", () => {
  test("an unknown method is warned of", () =>
    assertWarns((args) => withRules([guarded("/", ["GET", "FROB"])], args), /apps\.wiki\.rules\[0\]\.methods.*FROB/));

  test("a rule for writes whose list replaces that of a rule below it is warned of, until that has its own", async () => {
    const [editor, admin] = [newKey().npub, newKey().npub];
    const rules = [
      { path: "/", methods: ["POST"], allow: [editor] },
      { path: "/admin", allow: [admin] },
    ];
    await assertWarns((args) => withRules(rules, args), /apps\.wiki\.rules\[1\]: .*rules\[0\]/);
    assertQuiet(await withRules([{ ...rules[1], methods: ["POST"] }, ...rules], ["--strict"]));
  });

  test("a settings file that lies there unread is warned of, until one is named", async () => {
    for (const name of ["turnstr.toml", "turnstr.yaml"]) {
      const cwd = tempDir();
      writeFileSync(path.join(cwd, name), "");
      await assertWarns((args) => cli(["check-config", ...args], { cwd }), new RegExp(`not read.*--config ${name}`));
      assertQuiet(await cli(["check-config", "--strict"], { cwd, env: { TURNSTR_CONFIG: name } }));
    }
  });

  test("a variable that lacks its section is told its name, and its value is not shown", async () => {
    const env = { TURNSTR_PUBLIC_URL: "https://auth.example", TURNSTR_DATABASE_URL: "postgres://me:s3cr3t@db" };
    await assertWarns((args) => checkConfig("", { env, args }), /TURNSTR_PUBLIC_URL.*TURNSTR_SERVER__PUBLIC_URL/);
    const { output } = await checkConfig("", { env });
    assert.match(output, /TURNSTR_STORE__DATABASE_URL/);
    assert.doesNotMatch(output, /s3cr3t/);
  });

  test("the commands' own variables, and those that Kubernetes makes, pass --strict", async () => {
    const env = { TURNSTR_SECRET_KEY: "1", TURNSTR_PORT: "tcp://127.0.0.1:8700", TURNSTR_SERVICE_HOST: "127.0.0.1" };
    assertQuiet(await checkConfig(WIKI, { env, args: ["--strict"] }));
  });

  test("the gateway logs them as it starts", async (t) => {
    const wiki = { origins: ["https://wiki.example"], allow: ["*"], rules: [guarded("/admin", ["FROB"])] };
    const gateway = await gatewayFor(t, { apps: { wiki } }, { TURNSTR_PUBLIC_URL: "https://auth.example" });
    for (const word of ["FROB", "TURNSTR_SERVER__PUBLIC_URL"]) {
      const isIt = ({ level, message }) => /warn/i.test(level) && message.includes(word);
      await gateway.child.until(() => gateway.logs().some(isIt), `warn of ${word}`);
    }
  });
});

describe("rules that would guard nothing", { concurrency: 2 }, () => {
  const admitting = (allow, path, methods) => ({ path, methods, allow });
  const HIDDEN = /apps\.wiki\.rules\[1\]: rules\[0\].*hides.*before it/;

  for (const [name, rules] of Object.entries({
    "a public one for a shorter path": [open("/"), guarded("/admin")],
    "a public one for the same path": [open("/admin"), guarded("/admin")],
    "public reads of a shorter path": [open("/", ["GET"]), guarded("/admin")],
    "a public one for the same method": [open("/api", ["GET", "POST"]), guarded("/api/keys", ["post", "PUT"])],
    "one for every key": [admitting(["*"], "/"), guarded("/admin")],
    "every key's writes": [admitting(["*"], "/", ["POST"]), guarded("/admin")],
    "other keys' reads": [admitting([newKey().npub], "/", ["GET"]), guarded("/admin")],
    "a stricter one": [guarded("/"), open("/docs")],
    "a stricter one for its methods": [guarded("/", ["GET", "POST"]), open("/docs", ["POST"])],
    "one for the same sockets": [open("/", ["WEBSOCKET"]), guarded("/admin", ["WEBSOCKET", "POST"])],
  })) {
    test(`a rule behind ${name} is refused`, async () => assertStopped(await withRules(rules), HIDDEN));
  }

  test("so is one whose methods several others share out", async () => {
    const rules = [guarded("/", ["GET"]), guarded("/", ["POST"]), open("/docs", ["GET", "POST"])];
    assertStopped(await withRules(rules), /apps\.wiki\.rules\[2\].*hides/);
  });

  test("rules in a sound order pass --strict", async () => {
    for (const rules of [
      [guarded("/admin"), open("/")],
      [open("/admin-help"), guarded("/admin")],
      [open("/", ["OPTIONS"]), guarded("/admin")],
      [open("/posts", ["GET"]), guarded("/posts")],
      [open("/", ["GET"]), guarded("/admin", ["POST"])],
      [guarded("/", ["POST"]), open("/docs", ["GET", "POST"])],
      [guarded("/", ["GET"]), admitting(["*"], "/docs")],
      [guarded("/dav", ["PROPFIND", "patch", "WEBSOCKET", "MKCALENDAR", "VERSION-CONTROL", "PURGE"])],
    ]) {
      assertQuiet(await withRules(rules, ["--strict"]));
    }
  });

  test("a method that is nearly a known one is refused, with the one that was meant", async () => {
    const slips = { DELTE: "DELETE", psot: "POST", DEL: "DELETE", PROFIND: "PROPFIND", WEBSOCKETS: "WEBSOCKET" };
    for (const [slip, meant] of Object.entries(slips)) {
      const pattern = new RegExp(`apps\\.wiki\\.rules\\[0\\]\\.methods.*${slip}.*did you mean ${meant}\\?`);
      assertStopped(await withRules([guarded("/", ["GET", slip])]), pattern);
    }
  });

  test("so is a word for methods", async () => {
    for (const word of ["ALL", "write", "WS"])
      assertStopped(await withRules([guarded("/", [word])]), /rules\[0\]\.methods.*no HTTP method/);
  });

  test("so are rules for an OpenID Connect client that has no origins", async () => {
    const oidc = { redirect_uris: ["https://wiki.example/callback"] };
    const settings = JSON.stringify({ apps: { wiki: { allow: ["*"], oidc, rules: [guarded("/admin")] } } });
    assertStopped(await checkConfig(settings, { name: "turnstr.json" }), /apps\.wiki\.rules: without `origins`/);
  });

  test("they stop a start, and a reload leaves the old settings", async (t) => {
    const gateway = await gatewayFor(t, { apps: { wiki: { origins: ["https://wiki.example"], allow: ["*"] } } });
    const rules = [open("/"), guarded("/admin"), guarded("/keys", ["DELTE"])];
    assert.equal(await gateway.reload({ apps: { wiki: { rules } } }), false);
    assert.equal(outcome(await check(gateway, "https://wiki.example/admin")), "401 UNAUTHENTICATED");
    await gateway.stop();
    assertStopped(await failedStart(gateway), HIDDEN, /DELTE/);
  });
});

describe("faults", () => {
  test("a key that stands twice is refused, in every format", async () => {
    const files = {
      "a.json": '{"apps": {"wiki": {"origins": ["https://wiki.example"], "allow": ["*"], "deny": ["*"], "deny": []}}}',
      "b.json": '{"apps": {"wiki": {"rules": [{"deny": ["*"], "d\\u0065ny": []}]}}}',
      "a.toml": `${WIKI}deny = ["*"]\ndeny = []`,
      "a.yaml":
        'apps:\n  wiki:\n    origins: ["https://wiki.example"]\n    allow: ["*"]\n    deny: ["*"]\n    deny: []\n',
    };
    for (const [name, content] of Object.entries(files)) {
      assertStopped(await checkConfig(content, { name }), new RegExp(name), /twice|duplicate/i);
    }
  });

  test("all are reported at once, each on one line, by check-config and at the start", async () => {
    const gateway = await prepareGateway(
      {
        server: { lisen: "127.0.0.1:1", trusted_proxies: ["10.0.0.0/33"] },
        tokens: { algorithm: "HS256", access_ttl: "soon" },
        groups: { staff: ["npub1nonsense", newKey().npub, "nobody"] },
        apps: {
          wiki: { origins: ["https://wiki.example"], allow: ["group:nobody"] },
          shop: { origins: ["https://shop.example"], allow: ["*"], claims: { pubkey: "x" } },
        },
      },
      { TURNSTR_LIMITS__PER_IP: "many" },
    );
    const keys = [
      /turnstr\.json: server\.lisen:/,
      /server\.trusted_proxies/,
      /tokens\.access_ttl/,
      /tokens\.secret/,
      /groups\.staff\[0\]/,
      /groups\.staff\[2\]/,
      /apps\.wiki.*nobody/,
      /apps\.shop.*pubkey/,
      /TURNSTR_LIMITS__PER_IP: limits\.per_ip/,
    ];
    for (const result of [await gateway.cli(["check-config"]), await failedStart(gateway)]) {
      assert.equal(
        assertStopped(result, ...keys)
          .trim()
          .split("\n").length,
        keys.length,
        result.output,
      );
    }
  });

  test("a misspelt key is not also reported as missing", async () => {
    const output = assertStopped(await checkConfig(WIKI.replace("allow", "alow")), /alow.*`allow`/);
    assert.equal(output.trim().split("\n").length, 1, output);
  });

  test("a key that resembles none gets no suggestion", async () => {
    for (const content of ["[server]\ntls = true", "[database]\nx = 1", `${WIKI}colour = "red"`, `${WIKI}name = "a"`]) {
      assert.doesNotMatch(assertStopped(await checkConfig(content), /unknown setting/), /did you mean/);
    }
  });

  test("a contact has at most 500 bytes", async () => {
    assertQuiet(await checkConfig(`${WIKI}contact = "${"x".repeat(500)}"`));
    assertStopped(await checkConfig(`${WIKI}contact = "${"x".repeat(501)}"`), /apps\.wiki\.contact.*500/);
  });
});
