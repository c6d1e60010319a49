// Users who make app tokens, and the programs that present them.
import { check } from "./check.js";
import { assertOk } from "./http.js";
import { bearer, login, newKey, sign } from "./nostr.js";

export const GIT = "http://git.localhost";
/** An app that takes any key's tokens, and is told the username in `X-User`. */
export const GIT_APP = { origins: [GIT], allow: ["*"], app_tokens: true, headers: { "X-User": "username" } };

/** Request headers that carry a user name and a password. */
export const basic = (password, user = "anyone") => ({
  authorization: `Basic ${Buffer.from(`${user}:${password}`).toString("base64")}`,
});

/** Calls a route of the gateway in the session of `grant`. */
export const asUser = (gateway, grant, method, target, json) =>
  gateway.request(target, { method, json, headers: bearer(grant.access_token) });

export const askForToken = (gateway, grant, wish) =>
  asUser(gateway, grant, "POST", "/v1/me/tokens", { app: "git", name: "laptop", ...wish });

export const makeToken = async (...args) => assertOk(await askForToken(...args));
export const tokensOf = async (gateway, grant) => assertOk(await asUser(gateway, grant, "GET", "/v1/me/tokens")).tokens;
export const revokeToken = (gateway, grant, { id }) => asUser(gateway, grant, "DELETE", `/v1/me/tokens/${id}`);

/** Signs in and makes a token. Gives the grant, with the token's `id`, `token` and `expires_at`. */
export async function newHolder(gateway, { key, ...wish } = {}) {
  const grant = await login(gateway, key);
  return { ...grant, ...(await makeToken(gateway, grant, wish)) };
}

/** Asks about a request that has a token as its password. Options are those of `check`. */
export const present = (gateway, { token }, url = `${GIT}/`, options = {}) =>
  check(gateway, url, { headers: basic(token), ...options });

/** Links a key to the account of `grant`, and gives that key. */
export async function linkKey(gateway, grant, key = newKey()) {
  const { event } = assertOk(await asUser(gateway, grant, "POST", "/v1/me/keys/challenge", {}));
  assertOk(await asUser(gateway, grant, "POST", "/v1/me/keys", { event: sign(key, event) }));
  return key;
}

/** Asks the admin API to rename an account, and gives the response. */
export const rename = (gateway, account, username) =>
  gateway.admin(`/admin/accounts/${account}`, {
    method: "PATCH",
    json: { username },
    headers: bearer(gateway.adminToken),
  });

export const usernameOf = async (gateway, grant) => assertOk(await asUser(gateway, grant, "GET", "/v1/me")).username;

/** The name that an account has until it is renamed: its id in Crockford's base 32, last digit first. */
export function derivedName(account) {
  const id = BigInt(`0x${account.replaceAll("-", "")}`);
  const digit = (_, place) => "0123456789abcdefghjkmnpqrstvwxyz"[Number((id >> BigInt(5 * place)) & 31n)];
  return `u${Array.from({ length: 26 }, digit).join("")}`;
}
