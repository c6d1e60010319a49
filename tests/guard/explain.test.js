// `turnstr check-config --explain`: which rule decides, and why.
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { check } from "../support/check.js";
import { startGateway } from "../support/gateway.js";
import { newKey, nip98 } from "../support/nostr.js";

const WIKI = "https://wiki.example";
const [boss, editor, fired] = [newKey(), newKey(), newKey()];
let gateway;

before(async () => {
  const rules = [
    { path: "/public", methods: ["GET"], public: true },
    { path: "/admin", allow: [boss.npub] },
  ];
  const wiki = { origins: [WIKI], allow: ["group:staff"], deny: [fired.npub], rules };
  gateway = await startGateway({ groups: { staff: [boss.npub, editor.npub, fired.npub] }, apps: { wiki } });
});
after(() => gateway?.kill());

const explain = (...args) => gateway.cli(["check-config", "--explain", ...args]);

for (const [name, method, url, key, verdict, reason] of [
  ["the group that admits a key", "GET", `${WIKI}/`, editor, "allow", /apps\.wiki\.allow.*group:staff/],
  ["the rule that lists a key", "GET", `${WIKI}/admin/users`, boss, "allow", /apps\.wiki\.rules\[1\].*lists this key/],
  ["the rule that leaves a key out", "GET", `${WIKI}/admin`, editor, "deny", /apps\.wiki\.rules\[1\].*neither/],
  ["the deny list", "GET", `${WIKI}/public`, fired, "deny", /apps\.wiki\.deny/],
  ["the public rule", "GET", `${WIKI}/public?a=b`, undefined, "allow", /apps\.wiki\.rules\[0\].*public/],
  [
    "the default, for a method that no rule takes",
    "POST",
    `${WIKI}/public`,
    undefined,
    "deny",
    /apps\.wiki\.allow.*needs a key/,
  ],
  [
    "every rule that a path trick touches",
    "GET",
    `${WIKI}/public/../admin`,
    editor,
    "deny",
    /several ways.*rules\[0\].*rules\[1\]/s,
  ],
  ["an origin that no app has", "GET", "https://other.example/", boss, "deny", /no app.*https:\/\/other\.example/],
]) {
  test(`it names ${name}, and the running gateway agrees`, async () => {
    const { stdout } = await explain(method, url, key?.npub ?? "-");
    assert.equal(stdout.split("\n")[0], verdict);
    assert.match(stdout, reason);
    const { status } = await check(gateway, url, {
      method,
      headers: { authorization: key && nip98(key, url, method) },
    });
    assert.equal(status === 200, verdict === "allow");
  });
}

test("--json gives the verdict and its reasons", async () => {
  const { allowed, reasons } = JSON.parse((await explain("get", `${WIKI}/admin`, boss.pubkey, "--json")).stdout);
  assert.equal(allowed, true);
  assert.match(reasons[0], /rules\[1\]/);
});

test("a bad URL or key is an error, not a verdict", async () => {
  for (const args of [
    ["/admin", boss.npub],
    [WIKI, "npub1typo"],
    [WIKI, boss.nsec],
  ]) {
    const { code, stdout, stderr } = await explain("GET", ...args);
    assert.notEqual(code, 0);
    assert.equal(stdout, "");
    assert.ok(stderr && !stderr.includes(boss.nsec));
  }
});
