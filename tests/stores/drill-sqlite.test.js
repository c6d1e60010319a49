// The fault drill on one machine.
import { test } from "node:test";
import { DRILL_SETTINGS, LONG, drill } from "../support/drill.js";
import { gatewayFor } from "../support/gateway.js";

test("SIGKILLs under load lose no login, undo no logout and let no proof pass twice", async (t) => {
  const gateway = await gatewayFor(t, DRILL_SETTINGS);
  const plan = Array(LONG ? 100 : 4).fill("SIGKILL");
  await drill(t, [gateway], { SIGKILL: () => gateway.restart("SIGKILL") }, plan);
});
