// What ends or suspends an app token, and the sockets that it has opened.
import assert from "node:assert/strict";
import { once } from "node:events";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { lowered } from "../support/budgets.js";
import { everywhere, gatewayWithClock, logout, operate } from "../support/cluster.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused, race } from "../support/http.js";
import { confirmEmail, startMailbox, tokenOf } from "../support/mail.js";
import { bearer, login, newKey, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { assertSignedOut } from "../support/sessions.js";
import { open, openSocket } from "../support/streams.js";
import {
  GIT_APP,
  asUser,
  basic,
  linkKey,
  makeToken,
  newHolder,
  present,
  revokeToken,
  tokensOf,
} from "../support/token-holders.js";

const [app, mailbox] = await Promise.all([startApp("git"), startMailbox()]);
after(() => Promise.all([app.close(), mailbox.close()]));
const apps = { git: { ...GIT_APP, upstream: app.url } };
const gateway = await startGateway({ apps, mail: mailbox.settings });

/** Opens a WebSocket with a token. Gives checks that both still work, or that both have stopped. */
async function inUse(t, holder, at = gateway) {
  const { socket, next } = await openSocket(`${at.url}/`, {
    headers: { host: "git.localhost", ...basic(holder.token) },
  });
  t.after(() => socket.terminate());
  await next();
  return {
    async assertWorks() {
      assertOk(await present(at, holder));
      socket.send("still here");
      assert.equal(String(await next()), "still here");
    },
    async assertStopped(status, code) {
      assertRefused(await present(at, holder), status, code);
      await waitFor(() => socket.readyState === socket.CLOSED, "the socket to close");
    },
  };
}

async function recover(grant) {
  const email = await confirmEmail(gateway, mailbox, grant);
  assertOk(await gateway.post("/v1/recover", { email }));
  const token = tokenOf(await mailbox.link(email, 2));
  const event = sign(newKey(), assertOk(await gateway.post("/v1/recover/challenge", { token })).event);
  assertOk(await gateway.post("/v1/recover/complete", { token, event }));
}

const ENDINGS = {
  "its owner revokes it": async (holder) => assertOk(await revokeToken(gateway, holder, holder)),
  "an operator revokes it": ({ id }) => operate(gateway, "DELETE", `/admin/tokens/${id}`),
  "its owner deletes the account": async (holder) => assertOk(await asUser(gateway, holder, "DELETE", "/v1/me")),
  "an operator deletes the account": ({ account }) => operate(gateway, "DELETE", `/admin/accounts/${account}`),
  "the account is recovered": recover,
};

for (const [name, end] of Object.entries(ENDINGS)) {
  test(`a token and its socket end when ${name}, and another user's go on`, async (t) => {
    const [holder, other] = await race(2, () => newHolder(gateway));
    const [ending, staying] = [await inUse(t, holder), await inUse(t, other)];
    await end(holder);
    await ending.assertStopped(401, "BAD_TOKEN");
    await staying.assertWorks();
    assert.deepEqual(await tokensOf(gateway, await login(gateway, holder.key)), []);
    assertRefused(await present(gateway, holder), 401, "BAD_TOKEN");
  });
}

test("unlinking a key ends the tokens that it made, for good, and not the account's others", async (t) => {
  const first = await newHolder(gateway);
  const second = await newHolder(gateway, { key: await linkKey(gateway, first) });
  const [staying, ending] = [await inUse(t, first), await inUse(t, second)];
  assertOk(await asUser(gateway, first, "DELETE", `/v1/me/keys/${second.pubkey}`));
  await ending.assertStopped(401, "BAD_TOKEN");
  await staying.assertWorks();
  await linkKey(gateway, first, second.key);
  assertRefused(await present(gateway, second), 401, "BAD_TOKEN");
});

test("a request for a token that is still arriving when its key is unlinked makes none", async () => {
  const first = await login(gateway);
  const second = await login(gateway, await linkKey(gateway, first));
  const headers = { ...bearer(second.access_token), "content-type": "application/json", expect: "100-continue" };
  const outgoing = open(`${gateway.url}/v1/me/tokens`, { method: "POST", headers });
  const answer = once(outgoing, "response");
  await once(outgoing, "continue");
  assertOk(await asUser(gateway, first, "DELETE", `/v1/me/keys/${second.pubkey}`));
  outgoing.end(JSON.stringify({ app: "git", name: "late" }));
  assert.equal((await answer)[0].resume().headers["x-turnstr-error"], "REVOKED");
  assert.deepEqual(await tokensOf(gateway, first), []);
});

test("a token and its socket end when it expires, and it leaves the list", async (t) => {
  const own = await gatewayWithClock(t, { apps });
  const grant = await login(own);
  const brief = await makeToken(own, grant, { expires_in: 120 });
  const used = await inUse(t, brief, own);
  own.pass(120);
  await everywhere([own], "TOKEN_EXPIRED", () => present(own, brief));
  await used.assertStopped(401, "TOKEN_EXPIRED");
  assert.deepEqual(await tokensOf(own, grant), []);
});

test("a token outlasts its owner's sessions, and the key that signed them", async (t) => {
  const holder = await newHolder(gateway);
  const used = await inUse(t, holder);
  assertOk(await logout(gateway, holder, { all: true }));
  await assertSignedOut(gateway, holder);
  const { keys } = await operate(gateway, "GET", "/admin/keys");
  await operate(gateway, "DELETE", `/admin/keys/${keys[0].id}`);
  await used.assertWorks();
});

test("a ban stops a token for as long as it holds", async (t) => {
  const holder = await newHolder(gateway);
  const used = await inUse(t, holder);
  await operate(gateway, "PUT", `/admin/bans/${holder.pubkey}`, {});
  await used.assertStopped(403, "FORBIDDEN");
  await operate(gateway, "DELETE", `/admin/bans/${holder.pubkey}`);
  assertOk(await present(gateway, holder));
});

for (const [name, change] of Object.entries({
  "denies its key": ({ pubkey }) => ({ deny: [pubkey] }),
  "denies its account": ({ account }) => ({ deny: [`account:${account}`] }),
  "allows others only": () => ({ allow: [newKey().npub] }),
  "takes no tokens": () => ({ app_tokens: false }),
})) {
  test(`a token stops while the app ${name}, and can still be listed`, async (t) => {
    const holder = await newHolder(gateway);
    const used = await inUse(t, holder);
    assert.ok(await gateway.reload({ apps: { git: change(holder) } }));
    try {
      await used.assertStopped(403, "FORBIDDEN");
      assert.equal((await tokensOf(gateway, holder)).length, 1);
    } finally {
      assert.ok(await gateway.reload({ apps: { git: { ...apps.git, deny: [] } } }));
    }
    assertOk(await present(gateway, holder));
  });
}

test("with more tokens in use than memory holds, all work, and a revoked one still loses its socket", async (t) => {
  const own = await gatewayFor(t, { apps }, lowered({ app_tokens: 2 }));
  const grant = await login(own);
  const tokens = await race(12, () => makeToken(own, grant));
  const used = [];
  for (const token of tokens) used.push(await inUse(t, token, own));
  for (const index of [0, 11]) {
    assertOk(await revokeToken(own, grant, tokens[index]));
    await used[index].assertStopped(401, "BAD_TOKEN");
  }
  for (const staying of used.slice(1, 11)) await staying.assertWorks();
});

test("a crash neither loses a token nor brings a revoked one back", async (t) => {
  const own = await gatewayFor(t, { apps });
  const [kept, ended] = await race(2, () => newHolder(own));
  assertOk(await revokeToken(own, ended, ended));
  await own.restart("SIGKILL");
  assertOk(await present(own, kept));
  assertRefused(await present(own, ended), 401, "BAD_TOKEN");
});
