// Signers of every age and temper: both NIP-46 texts, their ways to refuse, and signers that lie.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { stopwatch, untilUsed } from "../support/budgets.js";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { assertFailed, assertSignedIn, connectTo, outcome, parseUri, seal, startConnect } from "../support/nip46.js";
import { forge, newKey, now, sign, signedChallenge } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { builtinRelay } from "../support/relays.js";
import { scriptedSigner, silence } from "../support/signers.js";

const gateway = await startGateway({ login: { wait: "1s" } });
const relay = builtinRelay(gateway);
const signerWith = (t, options) => scriptedSigner(t, [relay], options);
const signing = (make) => ({
  sign_event: async ({ params }, { user }) => ({ result: JSON.stringify(await make(JSON.parse(params[0]), user)) }),
});

async function assertLogsIn(t, options) {
  const signer = await signerWith(t, options);
  assertSignedIn(await connectTo(gateway, signer.bunker), signer.user);
  return signer;
}

describe("the 2024 text", () => {
  test("an npub#secret token reaches a NIP-04 signer, once NIP-44 has gone unanswered", async (t) => {
    const signer = await signerWith(t, { ciphers: ["nip04"] });
    assertSignedIn(await connectTo(gateway, `${signer.user.npub}#${signer.secret}?relay=${relay}`), signer.user);
  });

  test("a signer may answer the QR code with a connect request of its own", async (t) => {
    const signer = await signerWith(t, { ciphers: ["nip04"] });
    const { id, uri } = await startConnect(gateway);
    await signer.scan(uri, { method: "connect", params: [signer.key.pubkey, parseUri(uri).secret] });
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("the cipher is detected for each message", async (t) => {
    const inCipher = (cipher) => (request, signer) => signer.reply(request, undefined, { cipher });
    await assertLogsIn(t, {
      script: { connect: inCipher("nip04"), get_public_key: inCipher("nip44"), sign_event: inCipher("nip04") },
    });
  });
});

describe("a signer is accepted", () => {
  const cases = {
    "with a key that is not the user's": { key: newKey() },
    "with no secret": { secret: null },
    "that echoes the secret instead of ack": { script: { connect: ({ params }) => ({ result: params[1] }) } },
    "that sends an empty or null error": {
      script: {
        connect: () => ({ result: "ack", error: "" }),
        sign_event: (request, signer) => ({ ...signer.honest(request), error: null }),
      },
    },
    "that redates the event and adds a tag": {
      script: signing((event, user) =>
        sign(user, { ...event, created_at: now() - 100, tags: [...event.tags, ["client", "Amber"]] }),
      ),
    },
    "that never answers logout": { script: { logout: silence } },
  };
  for (const [name, options] of Object.entries(cases)) test(name, (t) => assertLogsIn(t, options));

  test("from a token pasted with spaces around it", async (t) => {
    const signer = await signerWith(t);
    assertSignedIn(await connectTo(gateway, `  ${signer.bunker}\n`), signer.user);
  });
});

describe("a refusal", () => {
  for (const shape of [{ result: "" }, { result: "error" }, {}]) {
    test(`is understood as ${JSON.stringify({ ...shape, error: "…" })}, and passed on`, async (t) => {
      const signer = await signerWith(t, { script: { sign_event: () => ({ ...shape, error: "not today" }) } });
      assert.match(assertFailed(await connectTo(gateway, signer.bunker), "SIGNER_REFUSED"), /not today/);
      await signer.asked("logout");
    });
  }

  test("of the secret is told apart from the user's no", async (t) => {
    const [strict, unwilling] = [
      await signerWith(t),
      await signerWith(t, { script: { connect: () => ({ error: "user rejected" }) } }),
    ];
    assertFailed(await connectTo(gateway, strict.bunker.replace(strict.secret, "0123")), "WRONG_SECRET");
    assertFailed(await connectTo(gateway, unwilling.bunker), "SIGNER_REFUSED");
    const amber = await signerWith(t, { script: { connect: () => ({ error: "already connected" }) } });
    assertFailed(await connectTo(gateway, amber.bunker), "WRONG_SECRET");
  });

  test("is cut short when it is long", async (t) => {
    const signer = await signerWith(t, { script: { connect: () => ({ error: "no ".repeat(3000) }) } });
    assert.ok(assertFailed(await connectTo(gateway, signer.bunker), "SIGNER_REFUSED").length < 1000);
  });
});

describe("auth_url", () => {
  const url = "https://signer.example/approve?x=1";

  for (const method of ["connect", "sign_event"]) {
    test(`at ${method} is shown, and the answer follows under the same id`, async (t) => {
      const signer = await signerWith(t, { script: { [method]: () => ({ result: "auth_url", error: url }) } });
      const { id } = await startConnect(gateway, { bunker: signer.bunker });
      const asked = await outcome(gateway, id);
      assert.deepEqual([asked.status, asked.auth_url], ["auth_url", url]);
      signer.reply(await signer.asked(method));
      assertSignedIn(
        await waitFor(() => outcome(gateway, id, url).then((answer) => answer.status !== "auth_url" && answer)),
        signer.user,
      );
    });
  }

  test("is passed on only if it is http or https", async (t) => {
    const signer = await signerWith(t, {
      script: { sign_event: () => ({ result: "auth_url", error: "javascript:alert(1)" }) },
    });
    const { id } = await startConnect(gateway, { bunker: signer.bunker });
    await signer.asked("sign_event");
    for (let poll = 0; poll < 2; poll++) {
      const response = await gateway.post("/v1/connect/wait", { id, seen: "signing" });
      assert.doesNotMatch(response.text, /javascript:/);
    }
  });
});

describe("a stranger", () => {
  test("cannot take or end a QR login with an ack, a guess, an error or an auth_url", async (t) => {
    const [stranger, signer] = [await signerWith(t), await signerWith(t)];
    const { id, uri } = await startConnect(gateway);
    await stranger.scan(uri, { result: "ack" });
    await stranger.scan(uri, { result: parseUri(uri).secret.slice(0, -1) });
    await stranger.scan(uri, { method: "connect", params: [stranger.key.pubkey] });
    await stranger.scan(uri, { error: "denied" });
    await stranger.scan(uri, { result: "auth_url", error: "https://elsewhere.example/" });
    await signer.scan(uri);
    assertSignedIn(await outcome(gateway, id), signer.user);
    assert.deepEqual(stranger.requests, []);
  });

  test("is not heard once a signer has paired, even with the secret and the request's id", async (t) => {
    const [stranger, signer] = [await signerWith(t), await signerWith(t, { script: { get_public_key: silence } })];
    const { id, uri } = await startConnect(gateway);
    await signer.scan(uri);
    const request = await signer.asked("get_public_key");
    await stranger.scan(uri);
    await stranger.links[0].publish(
      seal(stranger.key, request.event.pubkey, { id: request.id, result: stranger.user.pubkey }),
    );
    signer.reply(request);
    assertSignedIn(await outcome(gateway, id), signer.user);
  });

  test("whose wrong secret was the only answer is named at the deadline", async (t) => {
    // A machine that is too slow to answer well before the deadline gets a later one.
    for (let seconds = 2; ; seconds *= 2) {
      const hasty = await gatewayFor(t, { login: { approval_timeout: `${seconds}s` } });
      const [stranger, elapsed] = [await scriptedSigner(t, [builtinRelay(hasty)]), stopwatch()];
      const { id, uri } = await startConnect(hasty);
      await stranger.scan(uri, { result: "ack" });
      await untilUsed(hasty, "arriving_events", 0);
      if (elapsed() < seconds / 2) return assertFailed(await outcome(hasty, id), "WRONG_SECRET");
    }
  });
});

describe("nobody is signed in by a signer that claims someone else's key", () => {
  const victim = newKey();
  const cases = {
    "and signs with its own": signing((event, user) => sign(user, event)),
    "and forges the signature": signing((event) => forge(victim, event)),
    "and returns the victim's answer to another challenge": signing(() => signedChallenge(gateway, victim)),
    "and returns the victim's note": signing((event) => sign(victim, { ...event, kind: 1 })),
    "and returns no event": signing(() => "ok"),
  };
  for (const [name, script] of Object.entries(cases)) {
    test(name, async (t) => {
      const signer = await signerWith(t, { script: { ...script, get_public_key: () => ({ result: victim.pubkey }) } });
      const answer = await connectTo(gateway, signer.bunker);
      assert.deepEqual([answer.status, answer.cookie], ["failed", undefined]);
    });
  }
});

test("the signed challenge cannot be used a second time at /v1/login", async (t) => {
  let event;
  await assertLogsIn(t, { script: signing((template, user) => (event = sign(user, template))) });
  assertRefused(await gateway.post("/v1/login", { event }), 401, "REPLAYED");
  assertOk(await gateway.post("/v1/login", { event: await signedChallenge(gateway, newKey()) }));
});
