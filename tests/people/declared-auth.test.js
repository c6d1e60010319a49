// Every route enforces the credential that /openapi.json declares for it, and the account that its caller names.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { after, test } from "node:test";
import { outcome } from "../support/check.js";
import { logout, operate } from "../support/cluster.js";
import { credentialOf, middlewareText } from "../support/dialects.js";
import { startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { startMailbox } from "../support/mail.js";
import { bearer, login, newKey, nip98 } from "../support/nostr.js";
import { operationsOf } from "../support/people.js";
import { hosting } from "../support/signer-clients.js";
import { GIT, GIT_APP, newHolder } from "../support/token-holders.js";

const mailbox = await startMailbox();
after(mailbox.close);
const gateway = await startGateway({ ...hosting(newKey()), mail: mailbox.settings, apps: { git: GIT_APP } });

const operations = await operationsOf(gateway);
const taking = (schemes) => operations.filter((operation) => operation.schemes.join() === schemes);
const [ofAdmin, ofSession] = [taking("admin"), taking("bearer,cookie")];
const ofAccount = ofSession.filter(({ line }) => !line.endsWith("/logout"));

/** Asserts that each operation has this outcome. `headers` may be a function of the operation. */
async function assertAll(listed, headers, wanted) {
  assert.ok(listed.length);
  const found = [];
  for (const operation of listed) {
    const response = await operation.call(typeof headers === "function" ? headers(operation) : headers);
    found.push(`${operation.line}: ${outcome(response)}`);
  }
  assert.deepEqual(
    found,
    listed.map(({ line }) => `${line}: ${wanted}`),
  );
}

test("all that is an operator's or an account's is declared so", () => {
  const linesOf = (listed) => listed.map(({ line }) => line);
  const matching = (pattern) => linesOf(operations).filter((line) => pattern.test(line));
  assert.deepEqual(linesOf(ofAdmin), matching(/ \/admin\/|bunker-uri/));
  assert.deepEqual(linesOf(ofAccount), matching(/ \/v1\/me\/|^(PATCH|DELETE) \/v1\/me$|invites\/accept|approvals/));
});

test("every route that declares a credential refuses a request with none", async () => {
  const declaring = operations.filter(({ schemes, line }) => schemes.length && !line.includes("/v1/check/"));
  await assertAll(declaring, {}, "401 UNAUTHENTICATED");
});

test("an operator's route takes no user's token, and a user's route not the operator's", async () => {
  await assertAll(ofAdmin, bearer((await login(gateway)).access_token), "401 BAD_TOKEN");
  await assertAll(ofSession, bearer(gateway.adminToken), "401 MALFORMED");
});

test("a route that needs a session takes no signed request or app token", async () => {
  const holder = await newHolder(gateway);
  const signed = ({ method, target }) => ({ authorization: nip98(holder.key, gateway.url + target, method) });
  await assertAll(ofSession, signed, "401 UNAUTHENTICATED");
  await assertAll(ofSession, bearer(holder.token), "401 BAD_TOKEN");
});

test("an account's route takes no app's session, and no cookie from an app's page", async () => {
  await assertAll(ofAccount, bearer((await login(gateway, newKey(), { app: "git" })).access_token), "401 BAD_TOKEN");
  await assertAll(ofAccount, { cookie: (await login(gateway)).cookie, origin: GIT }, "403 FORBIDDEN");
});

test("nor a session whose signature named no site", async () => {
  await assertAll(ofAccount, credentialOf(await middlewareText.attempt(gateway, newKey())), "401 STEP_UP");
});

test("nor an ended session, or a banned account's", async () => {
  const [ended, banned] = [await login(gateway), await login(gateway)];
  assertOk(await logout(gateway, ended));
  await operate(gateway, "PUT", `/admin/bans/account:${banned.account}`, {});
  await assertAll(ofSession, bearer(ended.access_token), "401 REVOKED");
  await assertAll(ofAccount, bearer(banned.access_token), "403 FORBIDDEN");
});

test("every route that needs a session refuses another account's, and a name that is no id", async () => {
  const grant = await login(gateway);
  const naming = (account) => ({ cookie: grant.cookie, origin: gateway.url, "x-turnstr-account": account });
  await assertAll(ofSession, naming(randomUUID()), "409 CONFLICT");
  for (const name of ["", "me", `${grant.account}, ${grant.account}`])
    await assertAll(ofSession, naming(name), "400 MALFORMED");
  assertOk(await gateway.get("/v1/me", { cookie: grant.cookie }));
});
