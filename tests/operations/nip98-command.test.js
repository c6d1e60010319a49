// `turnstr nip98`, which makes headers for curl.
import assert from "node:assert/strict";
import { test } from "node:test";
import { unpackEventFromToken, validateToken } from "nostr-tools/nip98";
import { cli, startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { newKey, sha256 } from "../support/nostr.js";

const gateway = await startGateway();
const key = newKey();
const ME = `${gateway.url}/v1/me`;

async function header(args, env = { TURNSTR_SECRET_KEY: key.nsec }) {
  const { code, stdout, output } = await cli(["nip98", ...args], { env });
  assert.equal(code, 0, output);
  assert.match(stdout, /^Nostr \S+\n$/);
  return stdout.trim();
}

test("its header satisfies nostr-tools and the gateway, with the key from the environment or a file", async () => {
  for (const authorization of [
    await header([ME]),
    await header(["--key-file", gateway.writeFile("user.key", key.hex), ME], {}),
  ]) {
    assert.equal(await validateToken(authorization, ME, "GET"), true);
    assert.equal(assertOk(await gateway.get("/v1/me", { authorization })).pubkey, key.pubkey);
  }
});

test("it signs the method and the exact bytes of a body", async () => {
  const bytes = Buffer.from([0xef, 0xbb, 0xbf, 0, 0xff, 13, 10]);
  const tagsOf = async (...args) => Object.fromEntries((await unpackEventFromToken(await header([...args, ME]))).tags);
  const file = gateway.writeFile("body", bytes);
  assert.deepEqual(await tagsOf("--method", "PUT", "--body-file", file), {
    u: ME,
    method: "PUT",
    payload: sha256(bytes),
  });
  assert.deepEqual(await tagsOf("--method", "POST", "--body", "{ }"), {
    u: ME,
    method: "POST",
    payload: sha256("{ }"),
  });
});

test("without a usable key or URL it says what is missing, and never repeats the key", async () => {
  const damaged = key.nsec.slice(0, -1);
  const cases = [
    [[ME], undefined, /--key-file.*TURNSTR_SECRET_KEY|TURNSTR_SECRET_KEY.*--key-file/s],
    [[ME], damaged, /nsec/],
    [[ME], key.npub, /nsec/],
    [["--key-file", `${gateway.dir}/absent.key`, ME], undefined, /absent\.key/],
    [["--key-file", key.nsec, ME], undefined, /key/],
    [["/v1/me"], key.nsec, /URL/],
  ];
  for (const [args, secret, cause] of cases) {
    const { code, stdout, stderr } = await cli(["nip98", ...args], { env: { TURNSTR_SECRET_KEY: secret } });
    assert.notEqual(code, 0);
    assert.equal(stdout, "");
    assert.match(stderr, cause);
    assert.ok(!stderr.includes(damaged), stderr);
  }
});

test("its help does not show the key in the environment", async () => {
  const { code, output } = await cli(["nip98", "--help"], { env: { TURNSTR_SECRET_KEY: key.nsec } });
  assert.equal(code, 0);
  assert.ok(!output.includes(key.nsec), output);
});
