// Logout at a client's request: our own test of each demand in the OpenID Foundation's RP-initiated and
// back-channel plans, and then whose session such a request may end.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { SignJWT, decodeProtectedHeader, generateKeyPair } from "jose";
import { NAVIGATION, assertPage } from "../support/check.js";
import { startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import { login, now } from "../support/nostr.js";
import { startInbox } from "../support/oidc-inbox.js";
import {
  assertDenied,
  buttonOf,
  clientApp,
  clientsOf,
  encode,
  farewellOf,
  locationOf,
  postForm,
  returnOf,
  unsigned,
  visit,
  withClaims,
  wordsOf,
} from "../support/oidc.js";
import { assertSignedIn, assertSignedOut, tamper } from "../support/sessions.js";

const inbox = await startInbox();
const gateway = await startGateway({
  apps: { wiki: clientApp("wiki", inbox.settings("wiki")), chat: clientApp("chat", inbox.settings("chat")) },
});
const { wiki, chat } = clientsOf(gateway);
const [BYE, STATE] = [farewellOf("wiki"), "-._~!*'();:@&=+$,/?#[] é"];

const asking = ({ id_token }, params) => ({
  id_token_hint: id_token,
  post_logout_redirect_uri: BYE,
  state: STATE,
  ...params,
});
const logOut = (tokens, params) => wiki.logOut(tokens.user, asking(tokens, params));
const confirm = (user, page) => visit(gateway, user, buttonOf(page, "confirm"));

async function assertGone({ user }) {
  assertDenied(await wiki.answer(user, { prompt: "none" }), "login_required");
  await assertSignedOut(gateway, user);
}

function assertSentBack(response, params = { state: STATE }) {
  const { origin, pathname, searchParams } = new URL(locationOf(response));
  assert.deepEqual([origin + pathname, Object.fromEntries(searchParams)], [BYE, params]);
}

function assertSaysSignedOut(page) {
  assert.equal(page.status, 200);
  assert.match(wordsOf(page), /You are signed out/);
}

describe("RP-initiated", () => {
  test("discovery names the endpoint", async () => {
    const document = assertOk(await gateway.get("/.well-known/openid-configuration"));
    assert.equal(document.end_session_endpoint, `${gateway.url}/oauth/logout`);
  });

  test("a hint signs the user out, clears the cookie and sends them back with the state", async () => {
    const tokens = await wiki.signIn();
    const response = await logOut(tokens);
    assertSentBack(response);
    const [{ name, attributes }] = response.cookies;
    assert.deepEqual([name, attributes["max-age"]], [tokens.user.cookie.split("=")[0], "0"]);
    await assertGone(tokens);
    await wiki.assertEnded(tokens);
    assertSentBack(await logOut(tokens));
  });

  test("with no state, nothing is added to the address", async () => {
    const tokens = await wiki.signIn();
    assert.equal(locationOf(await logOut(tokens, { state: undefined })), BYE);
    await assertGone(tokens);
  });

  test("with no address, a page says that the user is signed out", async () => {
    const tokens = await wiki.signIn();
    assertSaysSignedOut(await logOut(tokens, { post_logout_redirect_uri: undefined }));
    await assertGone(tokens);
  });

  for (const params of [{}, { state: STATE }]) {
    test(`with ${params.state ? "only a state" : "no parameter"}, the user is asked and then signed out`, async () => {
      const tokens = await wiki.signIn();
      const page = await wiki.logOut(tokens.user, params);
      await assertSignedIn(gateway, tokens.user);
      assertSaysSignedOut(await confirm(tokens.user, page));
      await assertGone(tokens);
    });
  }

  test("a bad address or hint gets a page, with no redirect and no logout", async () => {
    const tokens = await wiki.signIn();
    const { privateKey } = await generateKeyPair("RS256");
    const header = decodeProtectedHeader(tokens.id_token);
    const hints = [
      unsigned(tokens.id_token),
      await new SignJWT(tokens.claims).setProtectedHeader(header).sign(privateKey),
      withClaims(tokens.id_token, { exp: now() + 1e6 }),
      tokens.access_token,
    ];
    const addresses = ["https://evil.test/", `${BYE}?foo=bar`, `${BYE}/`, wiki.redirectUri, farewellOf("chat")];
    for (const [params, cause] of [
      ...addresses.map((uri) => [{ post_logout_redirect_uri: uri }, "post_logout_redirect_uri"]),
      ...hints.map((hint) => [{ id_token_hint: hint }, "id_token_hint"]),
      [{ id_token_hint: undefined }, "id_token_hint"],
      [{ client_id: "chat", post_logout_redirect_uri: farewellOf("chat") }, "another client"],
      [{ id_token_hint: undefined, client_id: "nobody" }, "nobody"],
    ]) {
      const response = await logOut(tokens, params);
      assertPage(response, 400, "MALFORMED", [cause]);
      assert.deepEqual([response.headers.location, response.cookies], [undefined, []]);
    }
    await assertSignedIn(gateway, tokens.user);
  });

  test("a POST from another site is sent on to the GET", async () => {
    const tokens = await wiki.signIn();
    const headers = { ...NAVIGATION, origin: "https://wiki.test", "sec-fetch-site": "cross-site" };
    const response = await postForm(gateway, "/oauth/logout", asking(tokens), { headers });
    assert.deepEqual([response.status, response.cookies], [303, []]);
    assertSentBack(await visit(gateway, tokens.user, locationOf(response)));
    await assertGone(tokens);
  });
});

describe("Back-channel", () => {
  test("discovery says that it is served, with sid", async () => {
    const document = assertOk(await gateway.get("/.well-known/openid-configuration"));
    const { backchannel_logout_supported, backchannel_logout_session_supported } = document;
    assert.deepEqual([backchannel_logout_supported, backchannel_logout_session_supported], [true, true]);
  });

  test("each client of the session is posted a logout token with sub, sid and exp, and no nonce", async () => {
    const tokens = await wiki.signIn(undefined, { nonce: "n" });
    const ofChat = await chat.signIn(tokens.user);
    assertSentBack(await logOut(tokens));
    const ids = new Set();
    for (const [client, { claims }] of [
      [wiki, tokens],
      [chat, ofChat],
    ]) {
      const { method, url, headers, form, token } = await inbox.told(claims);
      assert.deepEqual(
        [method, url, headers["content-type"], [...form.keys()]],
        ["POST", `/${client.id}/logout?from=gateway`, "application/x-www-form-urlencoded", ["logout_token"]],
      );
      const { jti, iat, exp, ...rest } = await client.verify(token, "logout+jwt");
      const events = { "http://schemas.openid.net/event/backchannel-logout": {} };
      assert.deepEqual(rest, { iss: gateway.url, aud: client.id, sub: claims.sub, sid: claims.sid, events });
      assert.ok(iat <= now() && exp > now() && exp <= now() + 120);
      ids.add(jti);
    }
    assert.equal(ids.size, 2);
    await assertGone(tokens);
  });

  test("a logout token is no hint and no access token", async () => {
    const tokens = await wiki.signIn();
    await logOut(tokens);
    const { token } = await inbox.told(tokens.claims);
    assertPage(await wiki.logOut(await login(gateway, tokens.user.key), { id_token_hint: token }), 400, "MALFORMED");
    assert.equal((await wiki.userinfo({ access_token: token })).json.error, "invalid_token");
  });
});

describe("Whose session ends", () => {
  test("the user's other sessions go on", async () => {
    const tokens = await wiki.signIn();
    const elsewhere = await wiki.signIn(await login(gateway, tokens.user.key));
    assertSentBack(await logOut(tokens));
    await wiki.assertActive(elsewhere);
  });

  test("client_id does for the address, but the user is asked, on a page that cannot be framed", async () => {
    const tokens = await wiki.signIn();
    const page = await logOut(tokens, { id_token_hint: undefined, client_id: "wiki" });
    assert.match(page.headers["content-security-policy"], /frame-ancestors 'none'/);
    await assertSignedIn(gateway, tokens.user);
    assertSentBack(await confirm(tokens.user, page));
    await assertGone(tokens);
  });

  test("another user's hint, or another user's yes, signs nobody out unasked", async () => {
    const [victim, attacker] = [await login(gateway), await wiki.signIn()];
    assert.ok(buttonOf(await wiki.logOut(victim, asking(attacker)), "confirm"));
    const yes = buttonOf(await wiki.logOut(attacker.user), "confirm");
    const own = buttonOf(await wiki.logOut(victim), "confirm");
    for (const link of [yes, tamper(own, own.length - 10), `${own}&${encode({ client_id: "wiki" })}`])
      assert.ok(buttonOf(await visit(gateway, victim, link), "confirm"));
    await assertSignedIn(gateway, victim);
  });

  test("a hint from a session that has ended does not sign its user out of a later one unasked", async () => {
    const old = await wiki.signIn();
    await logOut(old);
    const later = await login(gateway, old.user.key);
    assert.ok(buttonOf(await wiki.logOut(later, asking(old)), "confirm"));
    await assertSignedIn(gateway, later);
  });

  test("whoever has only someone's ID token signs them out of that client, and of nothing else", async () => {
    for (const holder of [undefined, await login(gateway)]) {
      const victim = await wiki.signIn();
      const ofChat = await chat.signIn(victim.user);
      assertSentBack(await confirm(holder, await wiki.logOut(holder, asking(victim))));
      await wiki.assertEnded(victim);
      await chat.assertActive(ofChat);
      await assertSignedIn(gateway, victim.user);
    }
  });

  test("a session that prompt=login has replaced ends with the new one, or at once if that is another's", async () => {
    const replace = async ({ user }, key) => {
      const returnTo = returnOf(gateway, await wiki.authorize(user, { prompt: "login" }));
      const renewed = await login(gateway, key, { headers: { cookie: user.cookie } });
      return { ...(await wiki.redeem(wiki.read(await visit(gateway, renewed, returnTo)).code)), user: renewed };
    };
    const [first, stranger] = [await chat.signIn(), await chat.signIn()];
    const third = await replace(await replace(first, first.user.key), first.user.key);
    await chat.assertActive(first);
    assertSentBack(await logOut(third));
    await chat.assertEnded(first);
    await inbox.told(first.claims);

    await replace(stranger);
    await chat.assertEnded(stranger);
  });
});
