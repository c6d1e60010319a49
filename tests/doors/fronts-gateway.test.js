// What the proxies send to the gateway. An app that takes any upgrade, and allows every check, stands in for it.
import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { startApp } from "../support/app.js";
import { UPGRADES } from "../support/front-cases.js";
import { FRONTS, assertWebSocketAtMost, startSite, takeAnyUpgrade, tryUpgrade } from "../support/fronts.js";
import { assertOk, request } from "../support/http.js";

for (const front of FRONTS.filter((name) => name !== "builtin")) {
  describe(`behind ${front}`, () => {
    let site, standIn;

    before(async () => {
      standIn = await startApp("gateway");
      takeAnyUpgrade(standIn);
      site = await startSite(front, { wiki: {} }, { edit: (text) => text.replace(/\b8700\b/g, standIn.port) });
    });
    after(async () => {
      await site?.stop();
      standIn.close();
    });

    for (const [name, { headers, status }] of Object.entries(UPGRADES)) {
      test(`${name} gives no tunnel to the gateway but a WebSocket`, async () => {
        assertWebSocketAtMost(await tryUpgrade(standIn, `${site.url}/relay`, headers), status);
        assertWebSocketAtMost(await tryUpgrade(standIn, `${site.apps.wiki.origin}/.turnstr/site`, headers));
      });
    }

    test("an allow that says nothing of caching or reuse is taken the safe way, whatever the client says", async () => {
      const { wiki } = site.apps;
      wiki.routes["/lasting"] = (_, outgoing) =>
        outgoing.writeHead(200, { "cache-control": "public, max-age=60" }).end();
      const claims = { "x-turnstr-cache": "keep", "x-turnstr-reuse": "1" };
      const { headers } = await request(`${wiki.origin}/lasting`, { body: "a=1", headers: claims });
      assert.equal(headers["cache-control"], "private, max-age=60");
      assert.equal(wiki.requests.at(-1).headers.connection, "close");
    });

    // Envoy's check is the request's own target, after a prefix.
    if (front !== "envoy") {
      test("the client's query is not added to the check's URL", async () => {
        assert.equal(assertOk(await request(`${site.apps.wiki.origin}/page?q=1`)).url, "/page?q=1");
        assert.match(standIn.requests.at(-1).url, /^\/v1\/check\/(nginx|forwarded(\?echo=authorization)?)$/);
      });
    }
  });
}
