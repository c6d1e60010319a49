// WebSockets through the TLS listener.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { after, test } from "node:test";
import { operate } from "../support/cluster.js";
import { startDoor } from "../support/door.js";
import { login, newKey, sha256 } from "../support/nostr.js";
import { deadline, secureSocket } from "../support/tls.js";

const door = await startDoor({ wiki: {} });
after(door.stop);
const { origin } = door.apps.wiki;

test("a WebSocket needs a credential, passes messages of any size whole, and ends with a ban", async (t) => {
  await assert.rejects(secureSocket(t, origin), /401/);
  const { cookie, pubkey } = await login(door.gateway, newKey(), { app: "wiki" });
  const { socket, next } = await secureSocket(t, origin, { cookie, origin });
  assert.equal(JSON.parse(await next())["x-nostr-pubkey"], pubkey);
  for (const message of [1, 16_384, 4_000_000, 1].map((size) => randomBytes(size))) {
    socket.send(message);
    assert.equal(sha256(await next()), sha256(message));
  }
  const closed = once(socket, "close");
  await operate(door.gateway, "PUT", `/admin/bans/${pubkey}`, {});
  await deadline(closed, "the socket to close");
});
