// Peers that vanish without a word, on a gateway whose clocks libfaketime runs ten times as fast.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayFor } from "../support/gateway.js";
import { dial, guardingRelay, recordingRelay } from "../support/guarded.js";

test("a client or a relay that misses two pings is dropped, and an idle one that answers is kept", async (t) => {
  const relay = await recordingRelay();
  const env = { LD_PRELOAD: "/usr/$LIB/faketime/libfaketimeMT.so.1", FAKETIME: "+0 x10" };
  const gateway = await gatewayFor(t, guardingRelay(relay, { square: { allow: [], public_read: true } }), env);
  const idle = await dial(gateway, "square");
  const [deaf, deserted] = [await dial(gateway, "square", { autoPong: false }), await dial(gateway, "square")];
  relay.linkOf(deserted).socket.pause();
  assert.deepEqual([await deaf.ended(), await deserted.ended()], [1001, 1013]);
  await relay.linkOf(deaf).ended();
  assert.equal(await idle.subscribe("a"), "ok");
});
