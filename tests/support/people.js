// People with several keys and every kind of credential, and what becomes of each.
import assert from "node:assert/strict";
import { once } from "node:events";
import { check, outcome } from "./check.js";
import { operate } from "./cluster.js";
import { assertOk, parseJson } from "./http.js";
import { originOf, visit } from "./lists.js";
import { confirmEmail, tokenOf } from "./mail.js";
import { bearer, login, newKey, nip98, sign } from "./nostr.js";
import { waitFor } from "./process.js";
import { open, openSocket } from "./streams.js";
import { asUser, linkKey, makeToken, present } from "./token-holders.js";

/** A signed-in user with a second key, `spare`. Gives the grant, with `name`, which is `account:` and its id. */
export async function newPerson(gateway, key) {
  const grant = await login(gateway, key);
  return { ...grant, spare: await linkKey(gateway, grant), name: `account:${grant.account}` };
}

/** Gets every kind of credential for an app with `key`. Gives a function that tries each, at this gateway or another. */
export async function credentialsFor(gateway, app, key) {
  const session = await login(gateway, key, { app });
  const token = await makeToken(gateway, await login(gateway, key), { app });
  const url = `${originOf(app)}/`;
  return async (at = gateway) => ({
    cookie: outcome(await check(at, url, { headers: { cookie: session.cookie } })),
    accessToken: outcome(await check(at, url, { headers: bearer(session.access_token) })),
    appToken: outcome(await present(at, token, url)),
    proof: outcome(await visit(at, app, key)),
  });
}

/** Asserts that all which `credentialsFor` gave has this outcome. */
export async function assertEach(tryAll, wanted, at) {
  assert.deepEqual(await tryAll(at), { cookie: wanted, accessToken: wanted, appToken: wanted, proof: wanted });
}

export const unlinkKey = (gateway, grant, { pubkey }) => asUser(gateway, grant, "DELETE", `/v1/me/keys/${pubkey}`);
export const deleteAccount = (gateway, grant) => asUser(gateway, grant, "DELETE", "/v1/me");
export const pubkeysOf = (keys) => keys.map(({ pubkey }) => pubkey).sort();

/** Asks for a recovery link, and gives its token. */
export async function recoveryToken(gateway, mailbox, email) {
  const nth = mailbox.links(email).length + 1;
  assertOk(await gateway.post("/v1/recover", { email }));
  return tokenOf(await mailbox.link(email, nth));
}

/** Follows a recovery link with `key`, and gives the last response. `headers` go with it, and the rest in its body. */
export async function recover(gateway, token, key = newKey(), { headers, ...fields } = {}) {
  const challenge = await gateway.post("/v1/recover/challenge", { token });
  if (challenge.status !== 200) return challenge;
  return gateway.post(
    "/v1/recover/complete",
    { token, event: sign(key, challenge.json.event), ...fields },
    { headers },
  );
}

/** Runs a command that must succeed, and gives what it printed. */
export async function command(gateway, ...args) {
  const { code, output } = await gateway.cli(args);
  assert.equal(code, 0, output);
  return output;
}

/** Sends all of a POST but its last byte. Gives a function that sends that, and gives the response. */
export async function beginPost(gateway, target, json, headers) {
  const body = JSON.stringify(json);
  const request = open(gateway.url + target, {
    method: "POST",
    headers: { "content-type": "application/json", "content-length": Buffer.byteLength(body), ...headers },
  });
  const answered = once(request, "response");
  await new Promise((resolve) => request.write(body.slice(0, -1), resolve));
  return async () => {
    request.end(body.slice(-1));
    const [response] = await answered;
    const text = Buffer.concat(await response.toArray()).toString();
    return { status: response.statusCode, headers: response.headers, text, json: parseJson(text) };
  };
}

/** Waits until one of these has logged the end of what was issued under a name that has left the settings. */
export function untilOrphaned(gateways, name) {
  const isEnding = (line) => line.includes('"orphaned"') && line.includes(`"name":"${name}"`);
  return waitFor(() => gateways.some(({ output }) => output.split("\n").some(isEnding)), `what ${name} had to end`);
}

/**
 * The operations of /openapi.json, as `{line, method, target, schemes, description, call(headers)}`.
 * A call has made-up parameters, and an empty object for a body.
 */
export async function operationsOf(gateway) {
  const { paths } = assertOk(await gateway.get("/openapi.json"));
  return Object.entries(paths).flatMap(([path, byMethod]) =>
    Object.entries(byMethod).map(([verb, { security, description, requestBody }]) => {
      const [method, target] = [verb.toUpperCase(), path.replace(/\{.*?\}/g, "x")];
      const send = (options) =>
        path.startsWith("/admin/") ? gateway.admin(target, options) : gateway.request(target, options);
      const call = (headers) => send({ method, headers, json: requestBody && {} });
      return { line: `${method} ${path}`, method, target, schemes: security.flatMap(Object.keys), description, call };
    }),
  );
}

/** Opens a WebSocket to an app from `startApp` with each kind of credential. Gives `{assertOpen, assertCut}`. */
export async function openStreams(t, gateway, app, key) {
  const [{ cookie }, url] = [await login(gateway, key, { app }), new URL(originOf(app))];
  const { token } = await makeToken(gateway, await login(gateway, key), { app });
  const streams = [];
  for (const credential of [{ cookie }, bearer(token), { authorization: nip98(key, url.href) }]) {
    const stream = await openSocket(`${gateway.url}/`, { headers: { host: url.host, ...credential } });
    t.after(() => stream.socket.terminate());
    await stream.next();
    streams.push(stream);
  }
  return {
    async assertOpen() {
      for (const { socket, next } of streams) {
        assert.equal(socket.readyState, socket.OPEN);
        socket.send("still here");
        assert.equal(String(await next()), "still here");
      }
    },
    assertCut: () =>
      waitFor(() => streams.every(({ socket }) => socket.readyState === socket.CLOSED), "streams to end"),
  };
}

/** Each takes a person's first key from the account, and gives a key that the account has then. */
export const unlinkings = (gateway, mailbox) => ({
  async "its owner"(person) {
    assertOk(await unlinkKey(gateway, await login(gateway, person.spare), person.key));
    return person.spare;
  },
  async "an operator"(person) {
    await operate(gateway, "DELETE", `/admin/account-keys/${person.pubkey}`);
    return person.spare;
  },
  async "a recovery"(person) {
    const [key, email] = [newKey(), await confirmEmail(gateway, mailbox, person)];
    assertOk(await recover(gateway, await recoveryToken(gateway, mailbox, email), key, { unlink_old_keys: true }));
    return key;
  },
});
