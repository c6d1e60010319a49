// Cheap requests, mail and signatures, for a test that makes a million of them.
import { createECDH, createHash } from "node:crypto";
import http from "node:http";
import net from "node:net";
import { createInterface } from "node:readline";
import { getEventHash } from "nostr-tools/pure";
import { parseJson } from "../http.js";
import { tokenOf } from "../mail.js";
import { now } from "../nostr.js";
import { freePort } from "../process.js";
import { listen } from "../relays.js";

/** Has `gateway` keep its connections open. A response has what `request` gives, but of a cookie only `{name, pair}`. */
export function keepAlive(t, gateway) {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 8 });
  t.after(() => agent.destroy());
  const sender =
    (port) =>
    (path, { method, headers = {}, json, body = JSON.stringify(json) } = {}) =>
      new Promise((resolve, reject) => {
        const outgoing = http.request({
          host: "127.0.0.1",
          port,
          path,
          agent,
          method: method ?? (body ? "POST" : "GET"),
        });
        if (json) outgoing.setHeader("content-type", "application/json");
        for (const [name, value] of Object.entries(headers)) if (value) outgoing.setHeader(name, value);
        outgoing.on("error", reject).on("response", (incoming) => read(incoming).then(resolve, reject));
        outgoing.end(body);
      });
  return Object.assign(gateway, { request: sender(gateway.port), admin: sender(gateway.adminPort) });
}

async function read(incoming) {
  let text = "";
  await new Promise((resolve, reject) =>
    incoming
      .on("data", (piece) => (text += piece))
      .on("end", resolve)
      .on("error", reject),
  );
  const { statusCode: status, headers } = incoming;
  const cookies = (headers["set-cookie"] ?? []).map((line) => ({ name: line.split("=")[0], pair: line.split(";")[0] }));
  return { status, headers, text, json: text ? parseJson(text) : undefined, cookies };
}

/**
 * An SMTP server that greets at once, and bears a sender that is killed halfway. Gives `{settings, tokens, close}`,
 * where `tokens` has the token of the latest link to each address.
 */
export async function quickMailbox() {
  const tokens = new Map();
  const server = net.createServer({ noDelay: true }, (socket) => {
    let [to, message] = [null, null];
    const reply = (line) => {
      if (message === null) {
        to = /^RCPT TO:<(.*?)>/.exec(line)?.[1] ?? to;
        if (line === "DATA") message = "";
        return { DATA: 354, QUIT: 221 }[line] ?? 250;
      }
      if (line !== ".") {
        // Quoted-printable ends a line that goes on with "=".
        message += line.endsWith("=") ? line.slice(0, -1) : `${line}\n`;
        return null;
      }
      const link = /https?:\/\/\S+#\S+/.exec(message);
      if (link) tokens.set(to, tokenOf(link[0]));
      message = null;
      return 250;
    };
    const say = (code) => code && socket.write(`${code} ok\r\n`);
    createInterface({ input: socket, crlfDelay: Infinity })
      .on("error", () => socket.destroy())
      .on("line", (line) => say(reply(line)));
    say(220);
  });
  const port = await freePort();
  return {
    settings: { smtp_url: `smtp://127.0.0.1:${port}`, from: "turnstr@example.test", per_ip: "off", per_address: "off" },
    tokens,
    close: await listen(server, port),
  };
}

const ORDER = 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n;
const TAG = createHash("sha256").update("BIP0340/challenge").digest("hex");

/** The x of a secret's point, and the scalar that gives that x with an even y. The secret is random unless given. */
export function evenPoint(secret) {
  const curve = createECDH("secp256k1");
  if (secret) curve.setPrivateKey(secret);
  else curve.generateKeys();
  const point = curve.getPublicKey("hex", "compressed");
  const scalar = BigInt(`0x${curve.getPrivateKey("hex")}`);
  return { x: point.slice(2), scalar: point.startsWith("02") ? scalar : ORDER - scalar };
}

const NONCES = Array.from({ length: 64 }, () => evenPoint());
let signatures = 0;

/**
 * Signs by BIP-340 with a key from `evenPoint`, a hundred times faster than nostr-tools. It reuses nonces, which gives
 * the key away, so it is for throwaway keys alone. A tag makes each event unique.
 */
export function quickSign(key, { kind = 27235, tags, content = "" }) {
  const nonce = NONCES[++signatures % NONCES.length];
  const event = { pubkey: key.x, created_at: now(), kind, tags: [...tags, ["n", `${signatures}`]], content };
  const id = getEventHash(event);
  const hash = createHash("sha256").update(`${TAG}${TAG}${nonce.x}${key.x}${id}`, "hex").digest("hex");
  const s = (nonce.scalar + BigInt(`0x${hash}`) * key.scalar) % ORDER;
  return { ...event, id, sig: nonce.x + s.toString(16).padStart(64, "0") };
}
