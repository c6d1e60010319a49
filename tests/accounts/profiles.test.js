// Profiles: kind 0 from the configured relays, and NIP-05 names once they are verified.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { nip05Domain } from "../support/nip05.js";
import { bearer, forge, login, newKey, nip98, nip98Event, nostrHeader, now, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { loopbackCertificate, nodeRelay, rustRelay } from "../support/relays.js";
import { openLink } from "../support/relay-link.js";

const ca = await loopbackCertificate();
const metadata = (fields, age = 0) => ({ kind: 0, created_at: now() - age, content: JSON.stringify(fields) });
const lookUps = (relay, key) =>
  relay.sent("REQ").filter((request) => JSON.stringify(request).includes(key.pubkey)).length;

async function setUp(t, { relays, ...settings } = {}) {
  const relay = await nodeRelay();
  const gateway = await gatewayFor(
    t,
    { ...settings, relays: { urls: [relay.url], ...relays } },
    { SSL_CERT_FILE: ca.file },
  );
  return { relay, gateway, key: newKey() };
}

/** The profile of `key`, as it is told to that key. */
const ownProfile = (gateway, key, target = `/v1/profiles/${key.pubkey}`) =>
  gateway.get(target, { authorization: nip98(key, gateway.url + target) });

/** Waits until the key's profile has this field, and gives it. */
function profileWith(gateway, key, field = "name") {
  return waitFor(() => ownProfile(gateway, key).then(({ json }) => json[field] && json), `a profile with ${field}`);
}

const blank = ({ pubkey }) => ({ pubkey, name: null, about: null, picture: null, nip05: null });

test("a profile is fetched after a login, shown everywhere and kept with the account", async (t) => {
  const [relay, key] = [await rustRelay(), newKey()];
  const fields = { name: "Zoë <b>", about: "Two\nlines", picture: "https://example.com/zoe.png" };
  await (await openLink(relay.url)).publish(sign(key, metadata(fields)));
  const gateway = await gatewayFor(t, { relays: { urls: [relay.url] } });
  const grant = await login(gateway, key);

  const expected = { pubkey: key.pubkey, ...fields, nip05: null };
  assert.deepEqual(await profileWith(gateway, key), expected);
  assert.deepEqual(assertOk(await gateway.get(`/v1/profiles/${key.npub}`, { cookie: grant.cookie })), expected);
  assert.deepEqual(assertOk(await gateway.get("/v1/me", bearer(grant.access_token))).profile, expected);
  assert.equal(
    assertOk(await gateway.get(`/auth/nostr/profile/${key.pubkey}`, bearer(grant.access_token))).name,
    fields.name,
  );

  await relay.stop();
  await gateway.restart();
  assert.deepEqual((await login(gateway, key)).profile, expected);
});

test("nobody but its own key learns that a key has an account", async (t) => {
  const { relay, gateway, key } = await setUp(t, { apps: { wiki: { origins: ["https://wiki.test"], allow: ["*"] } } });
  relay.events.push(sign(key, metadata({ name: "Zoë" })));
  const [other, stranger] = [await login(gateway), newKey()];
  const ended = await login(gateway, key);
  await profileWith(gateway, key);
  assertOk(await gateway.post("/v1/logout", {}, { headers: { cookie: ended.cookie } }));
  const inApp = await login(gateway, other.key, { app: "wiki" });
  for (const route of ["/v1/profiles", "/auth/nostr/profile"]) {
    for (const headers of [{}, { cookie: other.cookie }, bearer(other.access_token), bearer(inApp.access_token)]) {
      for (const asked of [key, stranger])
        assert.deepEqual(assertOk(await gateway.get(`${route}/${asked.pubkey}`, headers)), blank(asked));
    }
    const target = `${route}/${key.pubkey}`;
    assert.deepEqual(assertOk(await ownProfile(gateway, other.key, target)), blank(key));
    const authorization = nostrHeader(forge(key, nip98Event(key, gateway.url + target)));
    for (const headers of [
      { authorization },
      { cookie: ended.cookie },
      bearer(ended.access_token),
      bearer("a backend's own"),
    ])
      assert.deepEqual(assertOk(await gateway.get(target, headers)), blank(key));
    assert.equal((await ownProfile(gateway, key, target)).headers["cache-control"], "no-store");
  }
});

test("a backend with one of compat.api_keys reads any profile, on the middleware's route alone", async (t) => {
  const { relay, gateway, key } = await setUp(t, { compat: { api_keys: ["the backend's key"] } });
  relay.events.push(sign(key, metadata({ name: "Zoë" })));
  await login(gateway, key);
  const [profile, headers] = [await profileWith(gateway, key), { "x-api-key": "the backend's key" }];
  assert.deepEqual(assertOk(await gateway.get(`/auth/nostr/profile/${key.pubkey}`, headers)), profile);
  assertRefused(await gateway.get(`/auth/nostr/profile/${newKey().pubkey}`, headers), 404, "NOT_FOUND");
  assert.deepEqual(assertOk(await gateway.get(`/v1/profiles/${key.pubkey}`, headers)), blank(key));
});

test("a login does not wait for a relay that never answers", async (t) => {
  const { relay, gateway, key } = await setUp(t, { relays: { timeout: "2m" } });
  relay.intercept = () => true;
  assert.equal((await login(gateway, key)).pubkey, key.pubkey);
  await waitFor(() => lookUps(relay, key));
});

test("the newest event counts, and only if the key signed it as kind 0", async (t) => {
  const { relay, gateway, key } = await setUp(t);
  const events = [
    sign(key, metadata({ name: "old" }, 200)),
    sign(key, metadata({ name: "right" }, 100)),
    sign(key, metadata({ name: "older" }, 300)),
    forge(key, metadata({ name: "forged" })),
    sign(newKey(), metadata({ name: "someone else" })),
    sign(key, { ...metadata({ name: "a note" }), kind: 1 }),
  ];
  relay.intercept = ([type, id], reply) => type === "REQ" && events.forEach((event) => reply(["EVENT", id, event]));
  await login(gateway, key);
  assert.equal((await profileWith(gateway, key)).name, "right");
});

test("fields are capped, and a picture must be a web address", async (t) => {
  const { relay, gateway, key } = await setUp(t);
  relay.events.push(
    sign(key, metadata({ name: "n".repeat(5000), about: "a".repeat(20_000), picture: "javascript:alert(1)" })),
  );
  await login(gateway, key);
  const { name, about, picture } = await profileWith(gateway, key);
  assert.deepEqual([name.length, about.length, picture], [100, 1000, null]);
});

test("a NIP-05 name is shown only if its domain names the key", async (t) => {
  const { relay, gateway, key } = await setUp(t, { relays: { allow_private: true } });
  const [domain, impostor] = [await nip05Domain(ca), newKey()];
  domain.documents.zoe = { names: { zoe: key.pubkey } };
  const nip05 = `zoe@${domain.host}`;
  for (const author of [impostor, key]) relay.events.push(sign(author, metadata({ name: "Zoë", nip05 })));

  await login(gateway, impostor);
  await waitFor(() => domain.requests.length);
  await login(gateway, key);
  assert.equal((await profileWith(gateway, key, "nip05")).nip05, nip05);
  assert.equal((await profileWith(gateway, impostor)).nip05, null);
});

test("a NIP-05 name on loopback is not looked up by default", async (t) => {
  const { relay, gateway, key } = await setUp(t);
  const domain = await nip05Domain(ca);
  domain.documents.zoe = { names: { zoe: key.pubkey } };
  relay.events.push(sign(key, metadata({ name: "Zoë", nip05: `zoe@localhost:${domain.port}` })));
  await login(gateway, key);
  assert.equal((await profileWith(gateway, key)).nip05, null);
  assert.equal(domain.dialled, 0);
});

test("strangers' questions reach no relay, and repeated logins ask once", async (t) => {
  const { relay, gateway, key } = await setUp(t);
  const [stranger, nameless, last] = [newKey(), newKey(), newKey()];
  relay.events.push(sign(key, metadata({ name: "Zoë" })));
  for (const target of [`/v1/profiles/${stranger.pubkey}`, `/auth/nostr/profile/${stranger.pubkey}`]) {
    for (const response of [await gateway.get(target), await ownProfile(gateway, stranger, target)])
      assert.deepEqual(assertOk(response), blank(stranger));
  }
  for (const user of [nameless, key]) await race(5, () => login(gateway, user));
  await profileWith(gateway, key);
  for (const user of [nameless, key]) await race(5, () => login(gateway, user).then(() => ownProfile(gateway, user)));

  await login(gateway, last);
  await waitFor(() => lookUps(relay, last));
  assert.deepEqual(
    [stranger, nameless, key].map((user) => lookUps(relay, user)),
    [0, 1, 1],
  );
});

test("a crowd of new keys is looked up in a few requests", async (t) => {
  const { relay, gateway } = await setUp(t);
  const grants = await race(40, () => login(gateway));
  await waitFor(() => grants.every(({ key }) => lookUps(relay, key)));
  assert.ok(relay.sent("REQ").length < 20, `${relay.sent("REQ").length} requests`);
});

test("a stale profile is fetched anew, and survives a relay that has lost it", async (t) => {
  const { relay, gateway, key } = await setUp(t, { profiles: { ttl: "1s" } });
  relay.events.push(sign(key, metadata({ name: "before" }, 10)));
  await login(gateway, key);
  await profileWith(gateway, key);
  const nameAtLogin = async () => (await login(gateway, key)).profile.name;
  const pace = { interval: 200 };

  relay.events.push(sign(key, metadata({ name: "after" })));
  await waitFor(async () => (await nameAtLogin()) === "after", "the new name", pace);

  relay.events.length = 0;
  const asked = lookUps(relay, key);
  await waitFor(async () => (await nameAtLogin(), lookUps(relay, key) >= asked + 2), "two look-ups", pace);
  assert.equal(await nameAtLogin(), "after");
});
