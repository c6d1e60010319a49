// The bounds on an account's sessions, and on linked keys.
import assert from "node:assert/strict";
import { test } from "node:test";
import { lowered } from "../support/budgets.js";
import { logout, operate } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { login, newKey, sign } from "../support/nostr.js";
import { Client, clientApp } from "../support/oidc.js";
import { newPerson, unlinkKey } from "../support/people.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";
import { asUser } from "../support/token-holders.js";

const withThreeSessions = (t) => gatewayFor(t, { apps: { chat: clientApp("chat") } }, lowered({ account_sessions: 3 }));
const sessionsOf = async (gateway, { account }) =>
  (await operate(gateway, "GET", `/admin/sessions?of=${account}`)).sessions;

async function tryLink(gateway, grant) {
  const { event } = assertOk(await asUser(gateway, grant, "POST", "/v1/me/keys/challenge", {}));
  return asUser(gateway, grant, "POST", "/v1/me/keys", { event: sign(newKey(), event) });
}

test("a login past the cap ends the account's oldest session, whichever key began it", async (t) => {
  const gateway = await withThreeSessions(t);
  const [other, oldest, chat] = [await login(gateway), await newPerson(gateway), new Client(gateway, "chat")];
  const tokens = await chat.signIn(oldest);
  const later = [await login(gateway, oldest.spare), await login(gateway, oldest.key)];
  await assertSignedIn(gateway, oldest);
  later.push(await login(gateway, oldest.spare));
  await assertSignedOut(gateway, oldest);
  await chat.assertEnded(tokens);
  for (const grant of [other, ...later]) await assertSignedIn(gateway, grant);
});

test("an ended session takes no place", async (t) => {
  const gateway = await withThreeSessions(t);
  const oldest = await login(gateway);
  for (let round = 0; round < 5; round++) assertOk(await logout(gateway, await login(gateway, oldest.key)));
  await assertSignedIn(gateway, oldest);
});

test("logins at once do not pass the cap", async (t) => {
  const gateway = await withThreeSessions(t);
  const first = await login(gateway);
  await race(20, () => login(gateway, first.key));
  assert.equal((await sessionsOf(gateway, first)).length, 3);
});

test("a browser that signs in again and again stays signed in at the cap", async (t) => {
  const gateway = await withThreeSessions(t);
  let grant = await login(gateway);
  for (let round = 0; round < 6; round++) {
    grant = await login(gateway, grant.key, { headers: { cookie: grant.cookie, origin: gateway.url } });
    await assertSignedIn(gateway, grant);
  }
});

test("keys that share an account are bounded, and unlinking makes room", async (t) => {
  const gateway = await gatewayFor(t, {}, lowered({ linked_keys: 2 }));
  const [person, other] = [await newPerson(gateway), await login(gateway)];
  assertRefused(await tryLink(gateway, other), 409, "CONFLICT");
  assertOk(await unlinkKey(gateway, person, person.spare));
  assertOk(await tryLink(gateway, other));
});

test("linking counts against limits.new_accounts", async (t) => {
  const gateway = await gatewayFor(t, { limits: { new_accounts: "2/h" } });
  assertRefused(await tryLink(gateway, await newPerson(gateway)), 429, "RATE_LIMITED");
});
