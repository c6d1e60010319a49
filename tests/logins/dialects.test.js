// Every login dialect goes through the same checks: signature, single use, limits and policy.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { DIALECTS, credentialOf, keycastChallenge, middlewareText, native } from "../support/dialects.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { forge, login, newKey, now, sign } from "../support/nostr.js";

const [member, denied] = [newKey(), newKey()];
const WIKI = "https://wiki.example";
const onWiki = { origin: WIKI, headers: { origin: WIKI, host: "wiki.example" } };

const gateway = await startGateway({
  apps: { wiki: { origins: [WIKI], allow: [member.npub, denied.npub], deny: [denied.npub], compat_logins: true } },
});
const closed = await startGateway({ login: { registration: "closed" }, groups: { staff: [member.npub] } });
const perKey = await startGateway({ limits: { per_pubkey: "2/h" } });
const perAddress = await startGateway({ limits: { per_ip: "2/h" } });

for (const [index, dialect] of DIALECTS.entries()) {
  const { begin, attempt, refused } = dialect;

  describe(dialect.name, () => {
    test("signs in to the key's one account", async () => {
      const key = newKey();
      const me = assertOk(await gateway.get("/v1/me", credentialOf(await attempt(gateway, key))));
      const grant = await login(gateway, key);
      assert.deepEqual([me.pubkey, me.account, grant.new_account], [key.pubkey, grant.account, false]);
    });

    test("40 racing redemptions of one proof give one login", async () => {
      const key = newKey();
      const { template, send } = await begin(gateway, key.pubkey);
      const event = sign(key, template);
      assert.deepEqual(tally(await race(40, () => send(event))), { 200: 1, REPLAYED: 39 });
      assertRefused(await send(event), refused, "REPLAYED");
    });

    test("forged events neither spend the proof nor drain the named key's quota", async () => {
      const key = newKey();
      const { template, send } = await begin(perKey, key.pubkey);
      const honest = sign(key, template);
      const edited = { ...honest, tags: [...honest.tags, ["t", "added"]] };
      for (const event of [
        forge(key, honest),
        { ...honest, sig: "0".repeat(128) },
        { ...honest, id: "1".repeat(64) },
        edited,
      ]) {
        assertRefused(await send(event), refused, "BAD_SIGNATURE");
      }
      assertOk(await send(honest));
      assertOk(await attempt(perKey, key));
      assertRefused(await attempt(perKey, key), 429, "RATE_LIMITED");
    });

    test("a signed event of another kind is refused", async () => {
      const key = newKey();
      const { template, send } = await begin(gateway, key.pubkey);
      assertRefused(await send(sign(key, { ...template, kind: 1 })), refused, "WRONG_KIND");
    });

    test("an event that repeats a tag is refused", async () => {
      const key = newKey();
      const { template, send } = await begin(gateway, key.pubkey);
      for (const tag of template.tags.filter(([name]) => name !== "p")) {
        const response = await send(sign(key, { ...template, tags: [...template.tags, tag] }));
        assert.match(assertRefused(response, refused, "MALFORMED"), new RegExp(`\`${tag[0]}\``));
      }
    });

    test("the per-address limit counts its proofs", async () => {
      const key = newKey();
      const { template, send } = await begin(perAddress, key.pubkey, { from: `127.0.1.${index + 1}` });
      const options = { from: `127.0.2.${index + 1}` };
      for (let i = 0; i < 2; i++) assertRefused(await send(forge(key, template), options), refused, "BAD_SIGNATURE");
      assertRefused(await send(sign(key, template), options), 429, "RATE_LIMITED");
    });

    test("closed registration keeps a stranger out", async () => {
      assertRefused(await attempt(closed, newKey()), 403, "FORBIDDEN");
      assertOk(await attempt(closed, member));
    });

    test("on an app's own origin, that app's policy decides", async () => {
      const credential = credentialOf(await attempt(gateway, member, onWiki));
      assert.equal(assertOk(await gateway.get("/v1/me", { ...onWiki.headers, ...credential })).app, "wiki");
      for (const key of [newKey(), denied]) assertRefused(await attempt(gateway, key, onWiki), 403, "FORBIDDEN");
    });

    if (dialect.challenged) {
      test("a second event for a used challenge is refused", async () => {
        const key = newKey();
        const { template, send } = await begin(gateway, key.pubkey);
        assertOk(await send(sign(key, template)));
        assertRefused(await send(sign(key, { ...template, created_at: now() + 1 })), refused, "REPLAYED");
      });

      test("a signer may rewrite created_at, add a client tag, or hand in an event 70 s old", async () => {
        const key = newKey();
        for (const shift of [-70, -7200, 7200]) {
          const { template, send } = await begin(gateway, key.pubkey);
          assertOk(
            await send(
              sign(key, { ...template, created_at: now() + shift, tags: [["client", "a signer"], ...template.tags] }),
            ),
          );
        }
      });
    } else {
      test("an event that is stale, or for another URL or method, is refused", async () => {
        const key = newKey();
        const { template, send } = await begin(gateway, key.pubkey);
        const [url, method] = template.tags;
        const faults = {
          STALE_EVENT: { created_at: now() - 120 },
          URL_MISMATCH: { tags: [["u", `https://other.example${dialect.path}`], method] },
          METHOD_MISMATCH: { tags: [url, ["method", "GET"]] },
        };
        for (const [code, fault] of Object.entries(faults))
          assertRefused(await send(sign(key, { ...template, ...fault })), refused, code);
      });
    }
  });
}

test("a challenge is good only in the dialect that issued it", async () => {
  const key = newKey();
  const dialects = [native, middlewareText, keycastChallenge];
  const begun = await Promise.all(dialects.map(({ begin }) => begin(gateway, key.pubkey)));
  const isChallenge = ([name]) => name === "challenge";
  for (const { template, send } of begun) {
    for (const other of begun.filter((other) => other.template !== template)) {
      const tags = template.tags.map((tag) => (isChallenge(tag) ? other.template.tags.find(isChallenge) : tag));
      assertRefused(await send(sign(key, { ...template, tags })), 401, "BAD_CHALLENGE");
    }
  }
});
