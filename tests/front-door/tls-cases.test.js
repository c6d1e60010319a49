// The table of cases that every front passes, over the gateway's own TLS, in HTTP/1.1 and in HTTP/2.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { outcome } from "../support/check.js";
import { startDoor } from "../support/door.js";
import { fieldsOf, openFrames } from "../support/frames.js";
import { CASES, UPGRADES } from "../support/front-cases.js";
import { APPS, RULES, SETTINGS, assertCase, populate, unseen } from "../support/front-world.js";
import { assertWebSocketAtMost, takeAnyUpgrade } from "../support/fronts.js";
import { assertOk, assertRefused } from "../support/http.js";
import { nip98 } from "../support/nostr.js";
import { ADMIN_SPELLINGS, NOT_PUBLIC, PUBLIC_SPELLINGS } from "../support/path-tricks.js";
import { CLIENT, VERSIONS, openClient, secureRequest } from "../support/tls.js";

const door = await startDoor({ ...APPS, eager: { rules: RULES } }, { settings: SETTINGS });
after(door.stop);
const world = await populate(door);
const { wiki, eager, alice } = world;
takeAnyUpgrade(eager);

/** HTTP/2 has no Connection header, and the gateway's parser of it takes no bare quote in a query. */
const fitsHttp2 = (path, headers) => !headers.connection && !/\?.*"/.test(path);

async function assertMalformed(t, url, headers) {
  const named = Object.entries(headers).map(([name, value]) => [name.toLowerCase(), value]);
  const link = await openFrames(t, url);
  assert.equal(await unseen(door, () => link.ask(fieldsOf(url, Object.fromEntries(named)))), "PROTOCOL_ERROR");
}

for (const version of VERSIONS) {
  describe(`in ${version}`, () => {
    const send = (url, options) => secureRequest(url, { version, ...options });

    for (const [name, build] of Object.entries(CASES)) {
      test(name, async (t) => {
        const { to = "wiki", path = "/", headers = {}, ...rest } = build(world);
        if (version === "h2" && !fitsHttp2(path, headers)) await assertMalformed(t, world[to].origin + path, headers);
        else await assertCase(door, send, { to, path, headers, ...rest });
      });
    }

    test("NIP-98 holds for a query with quotes that are escaped, as a browser sends them", async () => {
      const path = "/?q={%22a%22:1}";
      const headers = { authorization: nip98(alice.key, wiki.origin + path) };
      assert.equal(assertOk(await send(wiki.origin + path, { headers })).url, path);
    });

    test("a client cannot claim plain http", async () => {
      const authorization = nip98(alice.key, `${wiki.origin.replace("https", "http")}/`);
      const headers = { "x-forwarded-proto": "http", authorization };
      assertRefused(await send(wiki.origin, { headers }), 401, "URL_MISMATCH");
    });

    test("the app learns the host, the scheme and the client's real address", async () => {
      const claimed = { "x-forwarded-for": "192.0.2.1", "x-forwarded-host": "evil.test", "x-forwarded-proto": "http" };
      const { headers } = assertOk(await send(`${wiki.origin}/public`, { headers: claimed }));
      const { host } = new URL(wiki.origin);
      assert.deepEqual(
        [headers.host, headers["x-forwarded-host"], headers["x-forwarded-proto"], headers["x-forwarded-for"]],
        [host, host, "https", CLIENT],
      );
    });

    test("no spelling of a protected path gets through", async () => {
      const headers = { cookie: alice.cookie };
      // In HTTP/2 a fragment is dropped before anything is judged.
      for (const path of ADMIN_SPELLINGS.filter((each) => version !== "h2" || !each.startsWith("/public#")))
        await unseen(door, () => send(wiki.origin + path, { headers }).catch((reset) => reset), path);
      for (const path of NOT_PUBLIC) assert.equal(outcome(await send(wiki.origin + path)), "401 UNAUTHENTICATED", path);
    });

    test("honest public paths reach the app as they were sent", async () => {
      for (const path of PUBLIC_SPELLINGS) assert.equal(assertOk(await send(wiki.origin + path)).url, path);
    });

    test("clients cannot reach the check endpoints", async () => {
      const headers = { "x-original-method": "GET", "x-original-url": `${wiki.origin}/public` };
      const { status } = await send(`${door.url}/v1/check/nginx`, { headers });
      assert.ok([403, 404].includes(status), `got ${status}`);
    });
  });
}

for (const [name, { headers, status }] of Object.entries(UPGRADES)) {
  test(`${name} gives no tunnel but a WebSocket, and none in HTTP/2`, async (t) => {
    const [url, earlier] = [`${eager.origin}/public`, eager.requests.length];
    const client = await openClient(url);
    t.after(client.close);
    const { outgoing, answer } = client.start(url, { headers });
    outgoing.end();
    const result = await answer;
    const upgrades = eager.requests.slice(earlier).flatMap(({ headersDistinct }) => headersDistinct.upgrade ?? []);
    assertWebSocketAtMost({ status: result.status, upgrades: upgrades.map((each) => each.toLowerCase()) }, status);
    await assertMalformed(t, url, headers);
  });
}
