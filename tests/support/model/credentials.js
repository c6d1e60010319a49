// Shows credentials to the gateway, and compares who gets in with the model.
//
// A credential is `{kind, key, app, source, value}`. Its `source` is the model's session, token or grant, and
// without an `app` it is for the gateway itself.
import assert from "node:assert/strict";
import { decodeJwt } from "jose";
import { check, identity } from "../check.js";
import { bearer, nostrHeader } from "../nostr.js";
import { Client, secretOf } from "../oidc.js";
import { basic } from "../token-holders.js";
import { APPS, KEYS, originOf } from "./world.js";

/** How many credentials are watched, beside NIP-98. */
const WATCHED = { live: 24, ended: 8 };
const OUT = "out";

const urlOf = ({ gateway }, app) => (app ? `${originOf(app)}/` : `${gateway.url}/v1/me`);
const ofClaims = ({ pubkey, sub, groups }) => ({ pubkey, account: sub, groups });

/** Gives the response, and `told()`: the `{pubkey, account, groups}` of whoever was let in. */
async function enter(world, app, headers) {
  if (!app) {
    const response = await world.gateway.get("/v1/me", headers);
    return { response, told: () => response.json };
  }
  const response = await check(world.gateway, urlOf(world, app), { headers });
  const { pubkey, account, groups } = identity(response.headers);
  return { response, told: () => ({ pubkey, account, groups: groups.match(/[^,]+/g) }) };
}

function renewed(credential, response, token) {
  credential.value = response.json?.refresh_token ?? credential.value;
  return { response, told: () => ofClaims(decodeJwt(response.json[token])) };
}

const byCookie = (world, { app, value }) => enter(world, app, { cookie: value });
const byBearer = (world, { app, value }) => enter(world, app, bearer(value));

/** How each kind is shown. */
export const KINDS = {
  "gateway cookie": byCookie,
  "app cookie": byCookie,
  "access token": byBearer,
  "refresh token": async ({ gateway }, credential) =>
    renewed(credential, await gateway.post("/v1/refresh", { refresh_token: credential.value }), "access_token"),
  "app token": (world, { app, value }) => enter(world, app, basic(value)),
  "NIP-98"(world, { key, app }) {
    const tags = [
      ["u", urlOf(world, app)],
      ["method", "GET"],
    ];
    return enter(world, app, { authorization: nostrHeader(world.sign(key, { tags })) });
  },
  "OIDC token at its app": byBearer,
  async "OIDC token at userinfo"({ gateway }, { value }) {
    const response = await gateway.get("/oauth/userinfo", bearer(value));
    return { response, told: () => ofClaims(response.json) };
  },
  async "OIDC refresh token"({ gateway }, credential) {
    const client = new Client(gateway, credential.app, { secret: secretOf(credential.app) });
    return renewed(credential, await client.refresh({ refresh_token: credential.value }), "id_token");
  },
};

export const proofs = () =>
  KEYS.flatMap((key) => [undefined, ...Object.keys(APPS)].map((app) => ({ kind: "NIP-98", key, app })));

/** Begins to watch credentials, given as `{kind: value}`. */
export function watch(world, source, values, app = source.app) {
  for (const [kind, value] of Object.entries(values))
    world.credentials.push({ kind, key: source.key, app, source, value });
}

/** Stops watching credentials at random, until few enough are left. Rare kinds are the last to go. */
export function thin(world) {
  const { model, random } = world;
  const keep = (isLive, count) => {
    const kept = world.credentials.filter(({ source }) => model.isLive(source) === isLive);
    const countOf = ({ kind }) => kept.filter((one) => one.kind === kind).length;
    while (kept.length > count) {
      const [one, other] = [random.pick(kept), random.pick(kept)];
      kept.splice(kept.indexOf(countOf(one) > countOf(other) ? one : other), 1);
    }
    return kept;
  };
  world.credentials = [...keep(true, WATCHED.live), ...keep(false, WATCHED.ended)];
}

/**
 * The gateway ends a grant soon after its key has lost access, but not within the step. If access comes back first,
 * the manual leaves open whether the grant does, so it is no longer watched. A ban leaves no such doubt.
 */
export function dropDoubtfulGrants(world) {
  const { model } = world;
  for (const grant of model.grants)
    grant.hasLostAccess ||= grant.app in model.apps && !model.admits(grant.key, grant.app);
  const isDoubtful = (source) => source.hasLostAccess && model.isLive(source) && model.admits(source.key, source.app);
  world.credentials = world.credentials.filter(({ source }) => !isDoubtful(source));
}

const inAs = (key, account, groups) => `in as ${key} of ${account ?? "no account"}, groups [${groups.toSorted()}]`;

/** What the model says of a credential. */
export function expected({ model }, { key, app, source }) {
  const isIn = (!source || model.isLive(source)) && model.admits(key, app);
  return isIn ? inAs(key, model.accountOf(key), model.groupsOf(key)) : OUT;
}

/** Asserts that the gateway says what the model does, and gives "in" or "out". */
export async function compare(world, credential) {
  const { kind, key, app, source } = credential;
  const { response, told } = await KINDS[kind](world, credential);
  let actual = [400, 401, 403].includes(response.status) ? OUT : "neither in nor out";
  if (response.status === 200) {
    const { pubkey, account, groups } = told();
    actual = inAs(world.names.get(pubkey), account ? (world.names.get(account) ?? account) : undefined, groups ?? []);
  }
  const wanted = expected(world, credential);
  if (actual !== wanted) {
    const what = `the ${kind} of ${key} for ${app ?? "the gateway"}${source ? `, from step ${source.step},` : ""}`;
    assert.fail(`${what} should be ${wanted}, but is ${actual}: ${response.status} ${response.text.slice(0, 300)}`);
  }
  return actual === OUT ? "out" : "in";
}
