// A page that was left open names its account, and so changes nothing of whoever has signed in since.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { operate, sessionOf } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { invite } from "../support/lists.js";
import { newAddress, startMailbox } from "../support/mail.js";
import { login, newKey, sign } from "../support/nostr.js";
import { newPerson } from "../support/people.js";
import { GIT, GIT_APP, asUser, makeToken } from "../support/token-holders.js";

const mailbox = await startMailbox();
after(mailbox.close);
const gateway = await startGateway({ mail: mailbox.settings, groups: { staff: [] }, apps: { git: GIT_APP } });
const earlier = await login(gateway);

/** Each gives the method, target and body of a write that would succeed for this person. */
const WRITES = {
  "deleting the account": () => ["DELETE", "/v1/me"],
  "setting the address": () => ["PATCH", "/v1/me", { email: newAddress() }],
  "making a token": () => ["POST", "/v1/me/tokens", { app: "git", name: "laptop" }],
  "revoking a token": async (person) => ["DELETE", `/v1/me/tokens/${(await makeToken(gateway, person)).id}`],
  "linking a key": async (person) => {
    const { event } = assertOk(await asUser(gateway, person, "POST", "/v1/me/keys/challenge", {}));
    return ["POST", "/v1/me/keys", { event: sign(newKey(), event) }];
  },
  "unlinking a key": ({ spare }) => ["DELETE", `/v1/me/keys/${spare.pubkey}`],
  "ending a session": (person) => ["DELETE", `/v1/me/sessions/${sessionOf(person)}`],
  "accepting an invitation": async () => [
    "POST",
    "/v1/invites/accept",
    { token: (await invite(gateway, "staff")).token },
  ],
  "signing out": () => ["POST", "/v1/logout", { all: true }],
};

async function stateOf(person) {
  const reads = ["keys", "email", "tokens", "sessions"].map((part) => asUser(gateway, person, "GET", `/v1/me/${part}`));
  return [(await Promise.all(reads)).map(assertOk), (await operate(gateway, "GET", "/admin/groups/staff")).members];
}

for (const [name, prepare] of Object.entries(WRITES)) {
  test(`${name} does nothing if it names another account, and works if it names this one`, async () => {
    const person = await newPerson(gateway);
    const [method, target, json] = await prepare(person);
    const headers = { cookie: person.cookie, origin: gateway.url };
    const send = ({ account }) =>
      gateway.request(target, { method, json, headers: { ...headers, "x-turnstr-account": account } });
    const before = await stateOf(person);
    const response = await send(earlier);
    assertRefused(response, 409, "CONFLICT");
    assert.deepEqual([response.cookies, await stateOf(person)], [[], before]);
    assertOk(await send(person));
  });
}

test("such a page can still ask who is signed in", async () => {
  const grant = await login(gateway);
  const response = await gateway.get("/v1/me", { cookie: grant.cookie, "x-turnstr-account": earlier.account });
  assert.equal(assertOk(response).account, grant.account);
});

test("an app's page may send the header", async () => {
  const { headers } = await gateway.request("/v1/logout", {
    method: "OPTIONS",
    headers: {
      origin: GIT,
      "access-control-request-method": "POST",
      "access-control-request-headers": "x-turnstr-account",
    },
  });
  assert.match(headers["access-control-allow-headers"], /x-turnstr-account/i);
});
