// What is special about nginx: it asks again after an internal redirect, and relays no refusal by itself.
import assert from "node:assert/strict";
import { mkdirSync, writeFileSync } from "node:fs";
import path from "node:path";
import { after, before, test } from "node:test";
import { startSite } from "../support/fronts.js";
import { assertOk, assertRefused, request } from "../support/http.js";
import { newKey, nip98 } from "../support/nostr.js";

let site, origin;
const key = newKey();

before(async () => {
  site = await startSite("nginx", { wiki: {}, metered: { per_pubkey: "2/h" } });
  origin = site.apps.wiki.origin;
  mkdirSync(path.join(site.dir, "html/handbook/empty"), { recursive: true });
  writeFileSync(path.join(site.dir, "html/handbook/index.html"), "the handbook");
});
after(() => site?.stop());

const signed = (url, headers) => ({ headers: { authorization: nip98(key, url), ...headers } });

for (const [redirects, target] of [
  ["index", "/handbook/"],
  ["try_files and then index", "/handbook/any/route?x=1"],
]) {
  test(`NIP-98 survives ${redirects}, and still works only once`, async () => {
    const options = signed(origin + target);
    const { status, text } = await request(origin + target, options);
    assert.deepEqual([status, text], [200, "the handbook"]);
    assertRefused(await request(origin + target, options), 401, "REPLAYED");
  });
}

test("an internal redirect is charged to a quota once", async () => {
  const url = `${site.apps.metered.origin}/handbook/any/route`;
  for (let i = 0; i < 2; i++) assert.equal((await request(url, signed(url))).status, 200);
  assertRefused(await request(url, signed(url)), 429, "RATE_LIMITED");
});

test("files are guarded like the app", async () => {
  assertRefused(await request(`${origin}/handbook/index.html`), 401, "UNAUTHENTICATED");
});

test("neither the client nor the app sees the receipt", async () => {
  const response = await request(`${origin}/`, signed(`${origin}/`));
  assert.equal(response.headers["x-turnstr-receipt"], undefined);
  assert.equal(assertOk(response).headers["x-turnstr-receipt"], undefined);
});

test("a client cannot replay with a real receipt", async () => {
  const { headers } = signed(`${origin}/`);
  const answer = await site.gateway.get("/v1/check/nginx", {
    ...headers,
    "x-original-method": "GET",
    "x-original-url": `${origin}/`,
  });
  const receipt = answer.headers["x-turnstr-receipt"];
  assert.ok(receipt);
  assertRefused(
    await request(`${origin}/`, { headers: { ...headers, "x-turnstr-receipt": receipt } }),
    401,
    "REPLAYED",
  );
});

test("a refusal keeps its message, whatever text that quotes", async () => {
  const message = assertRefused(
    await request(`${origin}/a.html`, signed(`${origin}/"café"\\$host`)),
    401,
    "URL_MISMATCH",
  );
  assert.match(message, /café.*\$host/);
});

test("an oversized credential ends as 413", async () => {
  assertRefused(
    await request(`${origin}/`, { headers: { authorization: `Nostr ${"A".repeat(17 * 1024)}` } }),
    413,
    "TOO_LARGE",
  );
});

test("a 403 from nginx itself is not dressed as the gateway's", async () => {
  const url = `${origin}/handbook/empty/`;
  const { status, headers } = await request(url, signed(url));
  assert.deepEqual([status, headers["x-turnstr-error"]], [403, undefined]);
});
