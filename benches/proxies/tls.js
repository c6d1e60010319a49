// TLS 1.3 in turnstr and in nginx, with one ECDSA P-256 certificate. The clients offer one cipher and one group for the
// key exchange, and check what was negotiated. turnstr checks a bearer token, and nginx checks nothing.
//
// Requests come from h2load, with one token and one request at a time on each connection. Counting begins once its
// handshakes are over. h2load gives only totals, so those must show nothing but 2xx, and 1 KB for each answer.
// A handshake carries no request: it ends when the server's session ticket arrives, and no ticket is ever used.
import assert from "node:assert/strict";
import { once } from "node:events";
import https from "node:https";
import { createInterface } from "node:readline";
import { connect, createSecureContext } from "node:tls";
import { certificate, naming } from "../../tests/support/certificates.js";
import { race } from "../../tests/support/http.js";
import { bearer } from "../../tests/support/nostr.js";
import { freePort } from "../../tests/support/process.js";
import { LOAD_CORE, spawnOn, startMeter } from "./cores.js";
import { BODY, HOST, startApp, startNginx } from "./peers.js";
import { alternate, report, sample } from "./rounds.js";
import { assertRefuses, signIn, spoil, startTurnstr } from "./turnstr.js";
import { CONNECTIONS } from "./wrk.js";

const [VERSION, CIPHER, GROUP] = ["TLSv1.3", "TLS_AES_128_GCM_SHA256", "X25519"];

async function get(port, token, ca) {
  const headers = { host: `${HOST}:${port}`, ...bearer(token) };
  const [incoming] = await once(https.get({ host: "127.0.0.1", port, headers, ca, agent: false }), "response");
  return { status: incoming.statusCode, text: Buffer.concat(await incoming.toArray()).toString() };
}

async function requests({ port, child: server }, protocol, token) {
  const child = spawnOn(LOAD_CORE, "h2load", [
    ...[`-c${CONNECTIONS}`, "--warm-up-time=250ms", "--duration=1", `--npn-list=${protocol}`],
    ...[`--tls13-ciphers=${CIPHER}`, `--groups=${GROUP}`, `--header=authorization: Bearer ${token}`],
    ...[`--connect-to=127.0.0.1:${port}`, `https://${HOST}:${port}/`],
  ]);
  let meter, reading;
  createInterface(child.process.stdout).on("line", (line) => {
    if (line.startsWith("Main benchmark duration is started")) meter = startMeter([server]);
    if (line.startsWith("Main benchmark duration is over")) reading = meter();
  });
  assert.equal((await child.exited()).code, 0, child.output);

  const negotiated = [`Protocol: ${VERSION}`, `Cipher: ${CIPHER}`, `Temp Key: ${GROUP}`, `protocol: ${protocol}`];
  for (const words of [...negotiated, " 0 failed, 0 errored, 0 timeout", " 0 3xx, 0 4xx, 0 5xx"]) {
    assert.ok(child.stdout.includes(words), `h2load did not say "${words}":\n${child.output}`);
  }
  const forms = [/(\d+) succeeded/, /\((\d+)\) total/, /\((\d+)\) data/];
  const [count, bytes, bodyBytes] = forms.map((form) => Number(form.exec(child.stdout)[1]));
  // The bodies' bytes include those of the warm-up. The total does not, but it includes the heads.
  const right = bodyBytes % BODY.length === 0 && Math.floor(bytes / count / BODY.length) === 1;
  assert.ok(right, `not 1 KB an answer:\n${child.output}`);
  return sample(count, reading);
}

async function handshake(port, secureContext) {
  const socket = connect({ host: "127.0.0.1", port, servername: HOST, ALPNProtocols: ["http/1.1"], secureContext });
  await once(socket.resume(), "session", { signal: AbortSignal.timeout(10_000) });
  assert.deepEqual(
    [socket.getProtocol(), socket.getCipher().name, socket.getEphemeralKeyInfo().name, socket.isSessionReused()],
    [VERSION, CIPHER, GROUP, false],
  );
  await once(socket.end(), "close");
}

async function handshakes({ port, child }, secureContext) {
  const [meter, end] = [startMeter([child]), performance.now() + 1000];
  let count = 0;
  await race(CONNECTIONS, async () => {
    for (; performance.now() < end; count++) await handshake(port, secureContext);
  });
  return sample(count, meter());
}

export async function tls() {
  const [app, port] = [await startApp(), await freePort()];
  const site = await certificate(HOST, { extensions: naming(`DNS:${HOST}`) });
  const gateway = await startTurnstr({
    tls: { listen: `127.0.0.1:${port}`, certificates: [{ chain: site.file, key: site.keyFile }] },
    apps: { wiki: { origins: [`https://${HOST}:${port}`], allow: ["*"], upstream: `http://127.0.0.1:${app.port}` } },
  });
  const contenders = [
    { name: "turnstr", port, child: gateway.child },
    { name: "nginx", ...(await startNginx(app, site)) },
  ];

  const [token] = await signIn(gateway, 1);
  await assertRefuses("turnstr", spoil(token), (bad) => get(port, bad, site.cert));
  for (const each of contenders) assert.deepEqual(await get(each.port, token, site.cert), { status: 200, text: BODY });

  const context = createSecureContext({ ca: site.cert, ciphers: CIPHER, ecdhCurve: GROUP });
  const cases = {
    "A proxied request for 1 KB in HTTP/1.1": (contender) => requests(contender, "http/1.1", token),
    "A proxied request for 1 KB in HTTP/2": (contender) => requests(contender, "h2", token),
    "A full handshake": (contender) => handshakes(contender, context),
  };
  for (const [title, measure] of Object.entries(cases)) {
    report(`${title} (${VERSION}, ${CIPHER}, ${GROUP})`, await alternate(contenders, measure));
  }
  for (const { child } of [...contenders, app]) await child.kill();
}
