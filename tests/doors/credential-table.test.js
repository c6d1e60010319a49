// Every credential at every door: for its own app, for another, and after each way of losing access.
// The tables say what the manual promises. A new credential needs a row in each, and a new door a column.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { logout, operate } from "../support/cluster.js";
import { CARRIERS, DOORS, gather, startWorld, twinOf } from "../support/credentials.js";
import { assertOk } from "../support/http.js";
import { login, newKey } from "../support/nostr.js";
import { asUser, linkKey } from "../support/token-holders.js";

/** Gives `{row: {column: cell}}`. Cells are at least two spaces apart. */
function table(text) {
  const [[, ...columns], ...rows] = text
    .trim()
    .split("\n")
    .map((line) => line.trim().split(/ {2,}/));
  const cellsOf = (cells) => Object.fromEntries(columns.map((column, index) => [column, cells[index]]));
  return Object.fromEntries(rows.map(([name, ...cells]) => [name, cellsOf(cells)]));
}

// in   It is let in. If the door is an app's, then only at the app that the credential was made for.
// any  It is let in at any app that admits its key.
// -    It is refused.
//
// The app's cookie comes from single sign-on, and its access token from a login of its own. NIP-98 is signed for the
// very request, and AUTH for the relay and the door's challenge. The token with no server is for an upload.

// Ordinary apps by the built-in proxy and the three checks; a relay's HTTP, handshake and AUTH message; a Blossom
// server by the built-in proxy and by a check.
const AT_APPS = table(`
  credential             proxy  socket  nginx  forward  envoy  page  handshake  auth  get  put  get-check  put-check
  gateway cookie         -      -       -      -        -      -     -          -     -    -    -          -
  gateway access token   -      -       -      -        -      -     -          -     -    -    -          -
  gateway refresh token  -      -       -      -        -      -     -          -     -    -    -          -
  sign-on code           -      -       -      -        -      -     -          -     -    -    -          -
  app cookie             in     in      in     in       in     in    -          -     in   -    in         -
  app access token       in     in      in     in       in     in    -          -     in   -    in         -
  app refresh token      -      -       -      -        -      -     -          -     -    -    -          -
  app token              in     in      in     in       in     in    -          -     in   -    in         -
  OIDC code              -      -       -      -        -      -     -          -     -    -    -          -
  OIDC access token      in     in      in     in       in     in    -          -     in   -    in         -
  OIDC refresh token     -      -       -      -        -      -     -          -     -    -    -          -
  OIDC ID token          -      -       -      -        -      -     -          -     -    -    -          -
  OIDC client secret     -      -       -      -        -      -     -          -     -    -    -          -
  login event            -      -       -      -        -      -     -          -     -    -    -          -
  NIP-98                 in     in      in     in       in     in    in         -     in   -    in         -
  NIP-98 for elsewhere   -      -       -      -        -      -     -          -     -    -    -          -
  NIP-42 AUTH            -      -       -      -        -      -     -          in    -    -    -          -
  Blossom get            -      -       -      -        -      -     -          -     in   -    in         -
  Blossom upload         -      -       -      -        -      -     -          -     -    in   -          in
  Blossom, no server     -      -       -      -        -      -     -          -     -    any  -          any
  invitation             -      -       -      -        -      -     -          -     -    -    -          -
  recovery link          -      -       -      -        -      -     -          -     -    -    -          -
  admin token            -      -       -      -        -      -     -          -     -    -    -          -
`);

// /v1/me, a read and a write of the account, the two ways on to an app, /oauth/userinfo and the admin API.
const AT_ROUTES = table(`
  credential             me  sessions  link  sso  authorize  userinfo  admin
  gateway cookie         in  in        in    any  any        -         -
  gateway access token   in  in        in    -    -          -         -
  gateway refresh token  -   -         -     -    -          -         -
  sign-on code           -   -         -     -    -          -         -
  app cookie             in  -         -     -    -          -         -
  app access token       in  -         -     -    -          -         -
  app refresh token      -   -         -     -    -          -         -
  app token              -   -         -     -    -          -         -
  OIDC code              -   -         -     -    -          -         -
  OIDC access token      -   -         -     -    -          in        -
  OIDC refresh token     -   -         -     -    -          -         -
  OIDC ID token          -   -         -     -    -          -         -
  OIDC client secret     -   -         -     -    -          -         -
  login event            -   -         -     -    -          -         -
  NIP-98                 in  -         -     -    -          -         -
  NIP-98 for elsewhere   -   -         -     -    -          -         -
  NIP-42 AUTH            -   -         -     -    -          -         -
  Blossom get            -   -         -     -    -          -         -
  Blossom upload         -   -         -     -    -          -         -
  Blossom, no server     -   -         -     -    -          -         -
  invitation             -   -         -     -    -          -         -
  recovery link          -   -         -     -    -          -         -
  admin token            -   -         -     -    -          -         in
`);

// Where one thing is traded for another. `compat` is nostr-auth-middleware's login, which takes AUTH's kind of event.
// `client`, `inspect`, `code` and `renew` are an OpenID Connect client's login, introspection and two grants.
const AT_EXCHANGES = table(`
  credential             login  compat  refresh  callback  client  inspect  code  renew  join  recover
  gateway cookie         -      -       -        -         -       -        -     -      -     -
  gateway access token   -      -       -        -         -       -        -     -      -     -
  gateway refresh token  -      -       in       -         -       -        -     -      -     -
  sign-on code           -      -       -        in        -       -        -     -      -     -
  app cookie             -      -       -        -         -       -        -     -      -     -
  app access token       -      -       -        -         -       -        -     -      -     -
  app refresh token      -      -       in       -         -       -        -     -      -     -
  app token              -      -       -        -         -       -        -     -      -     -
  OIDC code              -      -       -        -         -       -        in    -      -     -
  OIDC access token      -      -       -        -         -       in       -     -      -     -
  OIDC refresh token     -      -       -        -         -       in       -     in     -     -
  OIDC ID token          -      -       -        -         -       -        -     -      -     -
  OIDC client secret     -      -       -        -         in      -        -     -      -     -
  login event            in     -       -        -         -       -        -     -      -     -
  NIP-98                 -      -       -        -         -       -        -     -      -     -
  NIP-98 for elsewhere   -      -       -        -         -       -        -     -      -     -
  NIP-42 AUTH            -      -       -        -         -       -        -     -      -     -
  Blossom get            -      -       -        -         -       -        -     -      -     -
  Blossom upload         -      -       -        -         -       -        -     -      -     -
  Blossom, no server     -      -       -        -         -       -        -     -      -     -
  invitation             -      -       -        -         -       -        -     -      in    -
  recovery link          -      -       -        -         -       -        -     -      -     in
  admin token            -      -       -        -         -       -        -     -      -     -
`);

// What is left of the above. The user's account is in the apps' group; under a `*`, the group lists the key itself.
//
// all      It opens what it did.
// gateway  It opens no app any more, but still the gateway's own routes.
// -        It opens nothing.
const AFTERWARDS = table(`
  credential             logout  logout all  ban  removal  unlinking  deletion  unlinking*  deletion*
  gateway cookie         -       -           -    gateway  -          -         -           -
  gateway access token   -       -           -    all      -          -         -           -
  gateway refresh token  -       -           -    all      -          -         -           -
  sign-on code           -       -           -    -        -          -         -           -
  app cookie             -       -           -    -        -          -         -           -
  app access token       all     -           -    -        -          -         -           -
  app refresh token      all     -           -    -        -          -         -           -
  app token              all     all         -    -        -          -         -           -
  OIDC code              -       -           -    -        -          -         -           -
  OIDC access token      -       -           -    -        -          -         -           -
  OIDC refresh token     -       -           -    -        -          -         -           -
  OIDC ID token          -       -           -    -        -          -         -           -
  OIDC client secret     all     all         all  all      all        all       all         all
  login event            all     all         -    all      all        all       all         all
  NIP-98                 all     all         -    gateway  gateway    gateway   all         all
  NIP-98 for elsewhere   -       -           -    -        -          -         -           -
  NIP-42 AUTH            all     all         -    -        -          -         all         all
  Blossom get            all     all         -    -        -          -         all         all
  Blossom upload         all     all         -    -        -          -         all         all
  Blossom, no server     all     all         -    -        -          -         all         all
  invitation             all     all         -    all      all        all       all         all
  recovery link          all     all         -    all      all        -         all         -
  admin token            all     all         all  all      all        all       all         all
`);
const GATEWAY_DOORS = ["me", "sessions", "link"];

// How each is sent to a door that reads headers. In any other way it opens nothing. The rest are tried as `bearer`.
const SENT_AS = {
  "gateway cookie": ["cookie"],
  "app cookie": ["cookie"],
  "app token": ["bearer", "basic"],
  "login event": ["nostr"],
  "NIP-98": ["nostr"],
  "NIP-98 for elsewhere": ["nostr"],
  "NIP-42 AUTH": ["nostr"],
  "Blossom get": ["nostr"],
  "Blossom upload": ["nostr"],
  "Blossom, no server": ["nostr"],
};

const listedKeys = { "unlinking*": newKey(), "deletion*": newKey() };
const world = await startWorld(Object.values(listedKeys));
const { gateway } = world;
after(world.stop);

const membershipOf = ({ account }) => `/admin/groups/staff/account:${account}`;

async function unlink(session) {
  const other = await login(gateway, await linkKey(gateway, session));
  assertOk(await asUser(gateway, other, "DELETE", `/v1/me/keys/${session.pubkey}`));
}

const deleteAccount = async (session) => assertOk(await asUser(gateway, session, "DELETE", "/v1/me"));

const ENDINGS = {
  logout: async (session) => assertOk(await logout(gateway, session)),
  "logout all": async (session) => assertOk(await logout(gateway, session, { all: true })),
  ban: ({ pubkey }) => operate(gateway, "PUT", `/admin/bans/${pubkey}`, {}),
  removal: (session) => operate(gateway, "DELETE", membershipOf(session)),
  unlinking: unlink,
  deletion: deleteAccount,
  "unlinking*": unlink,
  "deletion*": deleteAccount,
};

const NAMES = Object.keys(AFTERWARDS);
const rowOf = (name) => ({ ...AT_APPS[name], ...AT_ROUTES[name], ...AT_EXCHANGES[name] });
const carriersOf = (name) => SENT_AS[name] ?? ["bearer"];

/** A member with every credential. */
async function newMember(listedKey) {
  const session = await login(gateway, listedKey);
  if (!listedKey) await operate(gateway, "PUT", membershipOf(session));
  return { session, credentials: await gather(world, session) };
}

/** What a door does with a credential, as a cell. The twin is first, so that nothing has been used up by then. */
async function cellAt(door, { session, credentials }, name, carrier) {
  const knock = (at) => door.knock({ gateway, key: session.key, credential: credentials[name], carrier, at });
  const opensTwin = door.hasTwin && (await knock(twinOf(door.app)));
  if (await knock(door.app)) return opensTwin ? "any" : "in";
  return opensTwin ? "the twin alone" : "-";
}

/** Shows each credential at the doors that `cellsOf(name)` has, in each of `carriers(name)`, and asserts those cells. */
async function assertCells(member, cellsOf, { carriers = carriersOf, doors = DOORS } = {}) {
  const faults = [];
  const tryCell = async (name, column, cell, carrier) => {
    const found = await cellAt(doors[column], member, name, carrier).catch((error) => error.message);
    if (found !== cell) faults.push(`${name}, as ${carrier}, at ${column}: expected ${cell}, got ${found}`);
  };
  // A row's doors are taken in order, since introspection must see a refresh token before it is traded.
  const tryRow = async (name) => {
    for (const [column, cell] of Object.entries(cellsOf(name))) {
      const ways = doors[column].readsHeaders ? carriers(name) : ["a field"];
      await Promise.all(ways.map((carrier) => tryCell(name, column, cell, carrier)));
    }
  };
  await Promise.all(NAMES.map(tryRow));
  assert.ok(faults.length === 0, faults.sort().join("\n"));
}

const cellsWhere = (name, fits) => Object.entries(rowOf(name)).filter(([column, cell]) => fits(DOORS[column], cell));
const refusedAt = (cells) => Object.fromEntries(cells.map(([column]) => [column, "-"]));

test("the tables have every credential and every door", async () => {
  const names = Object.keys((await newMember()).credentials);
  for (const rows of [AT_APPS, AT_ROUTES, AT_EXCHANGES, AFTERWARDS]) assert.deepEqual(Object.keys(rows), names);
  for (const name of names) {
    assert.deepEqual(Object.keys(rowOf(name)), Object.keys(DOORS));
    assert.deepEqual(Object.keys(AFTERWARDS[name]), Object.keys(ENDINGS));
    for (const left of Object.values(AFTERWARDS[name])) assert.match(left, /^(all|gateway|-)$/);
  }
});

describe("a credential", { concurrency: 3 }, () => {
  test("opens its own doors at its own app, and no others", async () => assertCells(await newMember(), rowOf));

  test("opens nothing when it is sent as another kind", async () => {
    const headerDoors = (name) => refusedAt(cellsWhere(name, (door) => door.readsHeaders));
    const otherCarriers = (name) => Object.keys(CARRIERS).filter((carrier) => !carriersOf(name).includes(carrier));
    const doors = Object.fromEntries(Object.entries(DOORS).map(([name, door]) => [name, { ...door, hasTwin: false }]));
    await assertCells(await newMember(), headerDoors, { carriers: otherCarriers, doors });
  });

  for (const [ending, end] of Object.entries(ENDINGS)) {
    test(`opens only what is left to it after ${ending.replace("*", ", though a list names its key")}`, async () => {
      const member = await newMember(listedKeys[ending]);
      // So that whatever the gateway caches has been cached. The other doors would use a credential up.
      await assertCells(member, (name) =>
        Object.fromEntries(cellsWhere(name, (door, cell) => door.readsHeaders && cell !== "-")),
      );
      await end(member.session);
      await assertCells(member, (name) => {
        const left = AFTERWARDS[name][ending];
        const stays = (column) => left === "all" || (left === "gateway" && GATEWAY_DOORS.includes(column));
        const opened = cellsWhere(name, (_, cell) => cell !== "-");
        return Object.fromEntries(opened.map(([column, cell]) => [column, stays(column) ? cell : "-"]));
      });
    });
  }
});
