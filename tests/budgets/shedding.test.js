// A client that asks again at once after OVERLOADED is made to wait, so that it cannot keep the gateway busy refusing.
import assert from "node:assert/strict";
import { test } from "node:test";
import { doorFor } from "../support/door.js";
import { assertOk, assertRefused } from "../support/http.js";
import { bearer, login, newKey, nip98 } from "../support/nostr.js";
import { VERSIONS, openClient } from "../support/tls.js";

for (const version of VERSIONS) {
  test(`${version}: a connection that is shed again and again gets its refusals late, and is served on`, async (t) => {
    const { gateway, url } = await doorFor(t, {}, { settings: { limits: { spent_proofs: 4 } } });
    const grant = await login(gateway);
    const client = await openClient(url, { version });
    t.after(client.close);
    const me = (headers) => client.request(`${url}/v1/me`, { headers });
    const proofs = Array.from({ length: 7 }, (_, index) => ({
      authorization: nip98(index < 3 ? grant.key : newKey(), `${url}/v1/me`, "GET", { content: `${index}` }),
    }));
    for (const headers of proofs.splice(0, 3)) assertOk(await me(headers));

    const began = performance.now();
    for (const headers of proofs) assertRefused(await me(headers), 503, "OVERLOADED");
    assert.ok(performance.now() - began >= 1400, "three of the four refusals wait at least half a second each");
    assertOk(await me(bearer(grant.access_token)));
  });
}
