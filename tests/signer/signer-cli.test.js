// `turnstr signer`, and the key files that it makes and the gateway reads.
import assert from "node:assert/strict";
import { existsSync, readFileSync, statSync } from "node:fs";
import path from "node:path";
import { test } from "node:test";
import jsQR from "jsqr";
import * as nip49 from "nostr-tools/nip49";
import { prepareGateway, startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { formatUri, parseUri } from "../support/nip46.js";
import { newKey } from "../support/nostr.js";
import { builtinRelay } from "../support/relays.js";
import {
  HttpClient,
  assertError,
  assertResult,
  assertSigned,
  hosting,
  relayClient,
} from "../support/signer-clients.js";

const PASSWORD = "correct horse ﬁle";
const key = newKey();
const gateway = await startGateway(hosting(key));
const passwordFile = gateway.writeFile("password", `${PASSWORD}\n`);
const fileIn = (name) => path.join(gateway.dir, name);
const decrypted = (name) => newKey(nip49.decrypt(readFileSync(fileIn(name), "utf8").trim(), PASSWORD));

async function signer(args, options) {
  const result = await gateway.cli(["signer", ...args], options);
  assert.equal(result.code, 0, result.output);
  return result;
}

/** Reads a QR code drawn in half blocks, light on dark or dark on light. */
function readTerminalQr(text) {
  const lines = text
    .split("\n")
    .filter((line) => /[▀▄█]/.test(line))
    .map((line) => [...line].filter((cell) => " ▀▄█".includes(cell)));
  const rows = lines.flatMap((line) => ["▀█", "▄█"].map((inked) => line.map((cell) => inked.includes(cell))));
  const [scale, margin] = [4, 4];
  const size = (Math.max(rows.length, rows[0].length) + 2 * margin) * scale;
  const inkAt = (pixel) =>
    rows[Math.floor(pixel / size / scale) - margin]?.[Math.floor((pixel % size) / scale) - margin];
  return jsQR(
    Uint8ClampedArray.from({ length: size * size * 4 }, (_, byte) => (inkAt(byte >> 2) ? 255 : 0)),
    size,
    size,
  )?.data;
}

test("`new` writes a private NIP-49 file, shows only the public key, and overwrites nothing", async () => {
  const args = ["new", fileIn("new.key"), "--password-file", passwordFile];
  const { output } = await signer(args);
  const made = decrypted("new.key");
  assert.ok(output.includes(made.npub) && !output.includes(made.nsec) && !output.includes(made.hex), output);
  assert.equal(statSync(fileIn("new.key")).mode & 0o777, 0o600);

  const before = readFileSync(fileIn("new.key"), "utf8");
  assert.notEqual((await gateway.cli(["signer", ...args])).code, 0);
  assert.equal(readFileSync(fileIn("new.key"), "utf8"), before);
});

test("`import` encrypts the key on its input, and does not echo a bad one", async () => {
  const args = (name) => ["import", fileIn(name), "--password-file", passwordFile];
  await signer(args("imported.key"), { input: `${key.nsec}\n` });
  assert.equal(decrypted("imported.key").hex, key.hex);

  const mistyped = key.nsec.slice(0, -1);
  const { code, output } = await gateway.cli(["signer", ...args("bad.key")], { input: mistyped });
  assert.ok(code !== 0 && !output.includes(mistyped) && !existsSync(fileIn("bad.key")), output);
});

test("the gateway opens an ncryptsec file from nostr-tools, and does not start without its password", async (t) => {
  const secret_file = gateway.writeFile("theirs.key", nip49.encrypt(key.secret, PASSWORD, 8));
  const own = await prepareGateway(hosting(key, { secret: undefined, secret_file }));
  t.after(() => own.kill());
  for (const password of [undefined, "wrong"]) {
    const child = own.configure({ signer: { keys: { team: { password } } } }).spawn();
    assert.notEqual((await child.exited()).code, 0);
    assert.match(child.output, /signer\.keys\.team[^]*password|password[^]*signer\.keys\.team/);
  }
  await own.configure({ signer: { keys: { team: { password: undefined, password_file: passwordFile } } } }).start();
  assert.equal(assertOk(await own.get("/nip46/info")).pubkey, key.pubkey);
});

test("a misspelt permission is refused by check-config", async () => {
  for (const permission of ["sign_events", "sign_event:note", "nip44_encrypt:1"]) {
    const { code, output } = await (
      await prepareGateway(hosting(key, { permissions: [permission] }))
    ).cli(["check-config"]);
    assert.ok(code !== 0 && output.includes(permission), output);
  }
});

test("`uri` prints a URI and its QR code; `list` shows who used it, and `revoke` ends that", async () => {
  const { stdout, output } = await signer(["uri"]);
  const [uri] = /^bunker:\S+/m.exec(stdout);
  assert.equal(readTerminalQr(output), uri);

  const client = new HttpClient(gateway, key.pubkey);
  assertResult(await client.connect(parseUri(uri).secret, "", JSON.stringify({ name: "Notes\u001b[2J" })));
  const listed = (await signer(["list"])).stdout;
  assert.ok(listed.includes("Notes") && !listed.includes("\u001b[2J"), listed);
  assert.ok(
    [client.key.pubkey, client.key.npub].some((form) => listed.includes(form)),
    listed,
  );
  assert.ok(
    JSON.parse((await signer(["list", "--json"])).stdout).pairings.some(
      (pairing) => pairing.client === client.key.pubkey,
    ),
  );

  await signer(["revoke", client.key.npub]);
  assertError(await client.sign(1));
  assert.notEqual((await gateway.cli(["signer", "revoke", client.key.npub])).code, 0);
});

test("`pair` takes a client's URI", async (t) => {
  const relays = [builtinRelay(gateway)];
  const client = await relayClient(t, relays, key.pubkey);
  await signer([
    "pair",
    formatUri("nostrconnect", { pubkey: client.key.pubkey, relays, secret: "0s8j2djs" }),
    "--key",
    "team",
  ]);
  assert.equal(assertResult(await client.answer()), "0s8j2djs");
  assertSigned(await client.sign(1), key);
});
