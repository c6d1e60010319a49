// Addresses that users supply: NIP-05 discovery, and the guard on what the gateway dials.
// Every address here leads to a server of this file's own.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { startGateway } from "../support/gateway.js";
import { race, serve } from "../support/http.js";
import { nip05Domain } from "../support/nip05.js";
import { assertSignedIn, connectTo, formatUri, outcome } from "../support/nip46.js";
import { newKey } from "../support/nostr.js";
import { builtinRelay, loopbackCertificate, nodeRelay } from "../support/relays.js";
import { scriptedSigner } from "../support/signers.js";

const ca = await loopbackCertificate();
const trusting = await startGateway({ relays: { allow_private: true, timeout: "3s" } }, { SSL_CERT_FILE: ca.file });
const guarded = await startGateway({}, { SSL_CERT_FILE: ca.file });
const bunkerOn = (relays, { key = newKey(), secret } = {}) =>
  formatUri("bunker", { pubkey: key.pubkey, relays, secret });

/** Why a login failed, be it at its start or later: `{code, message}`. */
async function failure(gateway, bunker) {
  const { json, status } = await gateway.post("/v1/connect", { bunker });
  const answer = status === 200 ? await outcome(gateway, json.id) : json;
  assert.ok(answer.code && answer.message, JSON.stringify(answer));
  return answer;
}

describe("a NIP-05 address", () => {
  async function setUp(t, options) {
    const [domain, relay] = [await nip05Domain(ca), await nodeRelay()];
    const signer = await scriptedSigner(t, [relay.url], { secret: null, ...options });
    const { pubkey } = signer.user;
    return { domain, relay, signer, pubkey, document: { names: { bob: pubkey }, nip46: { [pubkey]: [relay.url] } } };
  }

  test("finds the signer's relays under the user's key, in whatever case it is typed", async (t) => {
    const { domain, signer, document } = await setUp(t);
    domain.documents.bob = document;
    assertSignedIn(await connectTo(trusting, `Bob@${domain.host}`), signer.user);
  });

  test("finds the signer under the name _", async (t) => {
    const { domain, relay, signer, pubkey } = await setUp(t, { key: newKey() });
    domain.documents.bob = { names: { bob: pubkey } };
    domain.documents._ = { names: { _: signer.key.pubkey }, nip46: { relays: [relay.url] } };
    assertSignedIn(await connectTo(trusting, `bob@${domain.host}`), signer.user);
  });

  test("does not sign in as another key than the one it names", async (t) => {
    const { domain, relay, signer } = await setUp(t, { key: newKey() });
    domain.documents.bob = { names: { bob: newKey().pubkey } };
    domain.documents._ = { names: { _: signer.key.pubkey }, nip46: { relays: [relay.url] } };
    await failure(trusting, `bob@${domain.host}`);
  });

  test("that is unknown, or has no signer, is refused with the reason", async (t) => {
    const { domain, pubkey } = await setUp(t);
    domain.documents.bob = { names: { bob: pubkey } };
    domain.documents.ann = { names: {} };
    for (const [name, reason] of Object.entries({
      bob: /no remote signer/,
      ann: /no such name/,
      nobody: /nostr\.json/,
    })) {
      assert.match((await failure(trusting, `${name}@${domain.host}`)).message, reason);
    }
  });

  test("is not followed through a redirect", async (t) => {
    const { domain, document } = await setUp(t);
    const target = await nip05Domain(ca);
    target.documents.bob = document;
    domain.documents.bob = (response) =>
      response.writeHead(302, { location: `https://${target.host}/.well-known/nostr.json?name=bob` }).end();
    await failure(trusting, `bob@${domain.host}`);
    assert.equal(target.dialled, 0);
  });

  test("is given up when its answer is huge or never ends", async (t) => {
    const { domain, signer, document } = await setUp(t);
    domain.documents.bob = { ...document, padding: "x".repeat(4_000_000) };
    domain.documents.slow = (response) => response.write("{");
    await Promise.all(["bob", "slow"].map((name) => failure(trusting, `${name}@${domain.host}`)));
    assert.deepEqual(signer.requests, []);
  });

  test("cannot choose the path or query that is fetched", async (t) => {
    const { domain } = await setUp(t);
    for (const address of [`bob@${domain.host}/admin?`, `bob@${domain.host}\\admin`, `bob&x=1@${domain.host}`]) {
      assert.equal((await failure(trusting, address)).code, "MALFORMED");
    }
    assert.equal(domain.dialled, 0);
  });
});

describe("the guard", () => {
  const LOOPBACK = ["127.0.0.1", "localhost", "LOCALHOST", "2130706433", "0x7f.1", "[::ffff:127.0.0.1]"];

  test("dials no loopback relay, however it is spelt", async () => {
    const [plain, secure] = [await nodeRelay(), await nodeRelay({ tls: ca })];
    for (const url of [plain.url, ...LOOPBACK.map((host) => `wss://${host}:${secure.port}`)]) {
      assert.equal((await failure(guarded, bunkerOn([url]))).code, "RELAY_REFUSED", url);
    }
    assert.deepEqual([plain.dialled, secure.dialled], [0, 0]);
  });

  test("fetches no NIP-05 document from loopback", async () => {
    const domain = await nip05Domain(ca);
    for (const host of LOOPBACK)
      assert.match((await failure(guarded, `bob@${host}:${domain.port}`)).code, /^(RELAY_REFUSED|MALFORMED)$/, host);
    assert.equal(domain.dialled, 0);
  });

  test("passes over a refused or misspelt relay when another will do", async (t) => {
    const local = await nodeRelay();
    const signer = await scriptedSigner(t, [builtinRelay(guarded)]);
    assertSignedIn(
      await connectTo(guarded, bunkerOn([local.url, `127.0.0.1:${local.port}`, "", builtinRelay(guarded)], signer)),
      signer.user,
    );
    assert.equal(local.dialled, 0);
  });

  test("takes only WebSocket addresses for relays, even with allow_private", async () => {
    const relay = await nodeRelay();
    for (const scheme of ["http", "ftp"]) {
      assert.match(
        (await failure(trusting, bunkerOn([`${scheme}://127.0.0.1:${relay.port}`]))).code,
        /^(RELAY_REFUSED|MALFORMED)$/,
      );
    }
    assert.equal(relay.dialled, 0);
  });

  test("follows no relay's redirect", async () => {
    const target = await nodeRelay();
    const { port } = await serve((_request, response) => response.writeHead(302, { location: target.url }).end());
    assert.equal((await failure(trusting, bunkerOn([`ws://127.0.0.1:${port}`]))).code, "RELAY_UNREACHABLE");
    assert.equal(target.dialled, 0);
  });

  test("dials only a few of the relays in one token", async (t) => {
    const relays = await race(20, () => nodeRelay());
    const signer = await scriptedSigner(t, [relays[0].url]);
    assertSignedIn(
      await connectTo(
        trusting,
        bunkerOn(
          relays.map(({ url }) => url),
          signer,
        ),
      ),
      signer.user,
    );
    assert.ok(relays.filter(({ dialled }) => dialled).length <= 10);
  });
});
