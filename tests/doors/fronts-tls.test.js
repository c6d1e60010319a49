// The proxy files with their TLS lines taken in, spoken to over HTTP/2.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import http2 from "node:http2";
import path from "node:path";
import { test } from "node:test";
import { WebSocket } from "ws";
import { NAVIGATION, assertSignIn } from "../support/check.js";
import { FRONTS, startSite } from "../support/fronts.js";
import { login, newKey, nip98 } from "../support/nostr.js";
import { tempDir, waitFor } from "../support/process.js";
import { loopbackCertificate } from "../support/relays.js";

/** Does what the files say, but stays on loopback, and gives Caddy a certificate instead of having it fetch one. */
function withTls(text, certFile) {
  const keyFile = path.join(path.dirname(certFile), "key.pem");
  const bothFile = path.join(tempDir(), "both.pem");
  writeFileSync(bothFile, Buffer.concat([readFileSync(certFile), readFileSync(keyFile)]));
  return text
    .replace(/^.*\b8080\b.*\n(?= *# TLS: )/gm, "")
    .replace(/# TLS: /g, "")
    .replace(/(?<=listen |address: |bind ):?443/g, "127.0.0.1:8080")
    .replaceAll("(:443)", "(:8080)")
    .replace("0.0.0.0, port_value: 443", "127.0.0.1, port_value: 8080")
    .replace(/^http:(\/\/.*\{)$/gm, `https:$1\n\ttls ${certFile} ${keyFile}`)
    .replace(/\S+fullchain\.pem/g, certFile)
    .replace(/\S+chain-and-key\.pem/g, bothFile)
    .replace(/\S+privkey\.pem/g, keyFile);
}

/** One GET over HTTP/2. The certificate is the test's own and names no app, so it is not checked. */
async function get(url, headers) {
  const { host, hostname, port, pathname } = new URL(url);
  const session = http2.connect(`https://127.0.0.1:${port}`, { servername: hostname, rejectUnauthorized: false });
  await once(session, "connect");
  const stream = session.request({ ":authority": host, ":path": pathname, ...headers });
  const [received] = await once(stream, "response");
  const text = (await stream.toArray()).join("");
  session.destroy();
  return { status: received[":status"], headers: received, text };
}

for (const front of FRONTS.filter((name) => name !== "builtin")) {
  test(`${front} guards an https origin`, async (t) => {
    const { file } = await loopbackCertificate();
    const site = await startSite(front, { wiki: {} }, { scheme: "https", edit: (text) => withTls(text, file) });
    t.after(site.stop);
    await waitFor(async () => (await get(`${site.url}/healthz`)).status === 200);
    const [key, url] = [newKey(), `${site.apps.wiki.origin}/page`];

    assertSignIn((await get(url, NAVIGATION)).headers.location, site.url, url);
    const { cookie } = await login(site.gateway, key, { app: "wiki" });
    // HTTP/2 clients send each cookie in a header of its own.
    for (const credential of [{ cookie: ["a=1", cookie, "b=2"] }, { authorization: nip98(key, url) }]) {
      const { headers } = JSON.parse((await get(url, credential)).text);
      assert.deepEqual([headers["x-nostr-pubkey"], headers["x-forwarded-proto"]], [key.pubkey, "https"]);
    }

    const { host, hostname } = new URL(url);
    const options = { headers: { host, cookie }, servername: hostname, rejectUnauthorized: false };
    const socket = new WebSocket(`wss://127.0.0.1:${site.port}/live`, options);
    const [greeting] = await once(socket, "message");
    socket.terminate();
    assert.equal(JSON.parse(greeting)["x-nostr-pubkey"], key.pubkey);
  });
}
