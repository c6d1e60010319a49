// Whoever is turned away is told the true cause.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { appFor, invite, joinAs, originOf } from "../support/lists.js";
import { confirmEmail, startMailbox, tokenOf } from "../support/mail.js";
import { login, newKey, tryLogin } from "../support/nostr.js";
import { newPerson, recoveryToken } from "../support/people.js";
import { asUser } from "../support/token-holders.js";

const mailbox = await startMailbox();
after(mailbox.close);
const gateway = await startGateway({
  mail: mailbox.settings,
  groups: { staff: [] },
  apps: { desk: appFor("desk", { allow: ["group:staff"] }) },
});

test("closed registration gives the npub to send, and tells a banned key of its ban", async (t) => {
  const [closed, key] = [await gatewayFor(t, { login: { registration: "closed" } }), newKey()];
  const refusal = async () => assertRefused(await tryLogin(closed, key), 403, "FORBIDDEN");
  assert.match(await refusal(), new RegExp(key.npub));
  await operate(closed, "PUT", `/admin/bans/${key.pubkey}`, { key_only: true });
  assert.equal(await refusal(), "this key is banned; ask the operator");
});

test("/v1/site follows a membership and a ban", async () => {
  const person = await newPerson(gateway);
  async function standing(cookie) {
    const site = assertOk(await gateway.get(`/v1/site?return_to=${originOf("desk")}/`, { cookie }));
    return [site.banned, site.app.admitted];
  }
  assert.deepEqual(await standing(person.cookie), [false, false]);
  await operate(gateway, "PUT", `/admin/groups/staff/${person.spare.pubkey}`);
  assert.deepEqual(await standing(person.cookie), [false, true]);
  await operate(gateway, "PUT", `/admin/bans/${person.spare.pubkey}`, {});
  assert.deepEqual(await standing(person.cookie), [true, false]);
  assert.deepEqual(await standing(undefined), [false, null]);
});

test("an invitation that is cut off is called incomplete", async () => {
  const [whole, grant] = [(await invite(gateway, "staff")).token, await login(gateway)];
  for (const token of ["", whole.slice(0, -1), `${whole}.`, `${whole.slice(0, -1)}g`]) {
    for (const response of [
      await gateway.post("/v1/invites/show", { token }),
      await asUser(gateway, grant, "POST", "/v1/invites/accept", { token }),
      await joinAs(gateway, newKey(), { token }),
    ])
      assert.match(assertRefused(response, 400, "MALFORMED"), /^this invitation link is incomplete/);
  }
});

test("so is a mailed link", async () => {
  const email = await confirmEmail(gateway, mailbox, await login(gateway));
  for (const [target, token] of [
    ["/v1/email/confirm", tokenOf(await mailbox.link(email))],
    ["/v1/recover/challenge", await recoveryToken(gateway, mailbox, email)],
  ]) {
    const response = await gateway.post(target, { token: token.slice(0, -8) });
    assert.match(assertRefused(response, 401, "BAD_TOKEN"), /^this link is incomplete/);
  }
});
