// After a crash, or Redis's loss of its data, all that is dated up to then is refused. A proof that was dated
// later than that is known from the database.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { check } from "../support/check.js";
import { clusterFor, freshProof, me, newMasterKey, reportsDown, serving, startReplicas } from "../support/cluster.js";
import { btcMap, keycastHeader } from "../support/dialects.js";
import { gatewayFor } from "../support/gateway.js";
import { assertOk, assertRefused, race, tally } from "../support/http.js";
import { login, newKey, nip98, now, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { HttpClient, hosting, pair, template } from "../support/signer-clients.js";
import { PASSWORD, startPostgres, startSentinel } from "../support/stores.js";

const WIKI = "https://wiki.example";
const [team, user, clientKey] = [newKey(), newKey(), newKey()];
const SETTINGS = {
  ...hosting(team),
  nip98: { window: "2m" },
  apps: { wiki: { origins: [WIKI], allow: ["*"], replay: "allow-reads" } },
};
// Within every window, and later than any test ends.
const farAhead = () => now() + 100;

const postgres = await startPostgres();
after(() => postgres.stop());

const signerClient = (gateway) => new HttpClient(gateway, team.pubkey, { key: clientKey });

const loginOf = (dialect) => async (gateway, created_at) => {
  const event = sign(user, { ...(await dialect.begin(gateway, user.pubkey)).template, created_at });
  return async (replica) => (await dialect.begin(replica, user.pubkey)).send(event);
};

/** Each signs a proof with this date, and gives a function that sends it to a gateway. */
const PROOFS = {
  "a header for the gateway"(gateway, created_at) {
    const authorization = nip98(user, `${gateway.publicUrl}/v1/me`, "GET", { created_at });
    return (replica) => me(replica, { authorization });
  },
  "a header for an app"(_, created_at) {
    const headers = { authorization: nip98(user, `${WIKI}/`, "POST", { created_at }) };
    return (replica) => check(replica, `${WIKI}/`, { method: "POST", headers });
  },
  "a header for a socket"(_, created_at) {
    const headers = { authorization: nip98(user, `${WIKI}/`, "GET", { created_at }), upgrade: "websocket" };
    return (replica) => check(replica, `${WIKI}/`, { headers });
  },
  "Keycast's login": loginOf(keycastHeader),
  "BTC Map's login": loginOf(btcMap),
  "a request to the hosted signer"(gateway, created_at) {
    const request = signerClient(gateway).request("sign_event", [template(1)], { created_at });
    return (replica) => signerClient(replica).post(request);
  },
};

/** Signs one proof of every kind. Gives a function that sends them all, and asserts this status or code for each. */
async function signAll(gateway, date) {
  const names = Object.keys(PROOFS);
  const senders = await Promise.all(names.map((name) => PROOFS[name](gateway, date)));
  return async (replica, expected) => {
    const responses = await Promise.all(senders.map((send) => send(replica)));
    const outcomes = responses.map(({ status, headers }) => headers["x-turnstr-error"] ?? status);
    assert.deepEqual(
      names.map((name, index) => `${name}: ${outcomes[index]}`),
      names.map((name) => `${name}: ${expected}`),
    );
  };
}

/**
 * Asserts that proofs dated ahead pass once, though `lose(use)` loses the record of used proofs after it has called
 * `use`. One lot is dated `lead` seconds ahead, which should outlast the loss, and comes again only after that date.
 */
async function assertPassOnce(replicas, lose, lead = 4) {
  const [first] = replicas;
  const [far, unused] = [await signAll(first, farAhead()), await signAll(first, farAhead())];
  let soon, soonDate;
  await lose(async () => {
    soon = await signAll(first, (soonDate = now() + lead));
    for (const sendAll of [far, soon]) await sendAll(first, 200);
  });
  await serving(replicas);
  for (const replica of replicas.toReversed()) await far(replica, "REPLAYED");
  await unused(replicas.at(-1), 200);
  await waitFor(() => now() > soonDate, "the date to pass");
  for (const replica of replicas.toReversed()) await soon(replica, "REPLAYED");
}

async function paired(gateway) {
  await pair(gateway, signerClient(gateway));
  return gateway;
}

describe("proofs dated ahead stay spent", { concurrency: true }, () => {
  for (const signals of [["SIGKILL"], ["SIGTERM", "SIGKILL"], ["SIGKILL", "SIGTERM"]]) {
    test(`through ${signals.join(" and then ")}`, async (t) => {
      const gateway = await paired(await gatewayFor(t, SETTINGS));
      await assertPassOnce(
        [gateway],
        async (use) => {
          await use();
          for (const signal of signals) await gateway.restart(signal);
        },
        3 + signals.length,
      );
    });
  }
});

test("no proof dated ahead that was accepted while SIGKILL struck passes again", async (t) => {
  const gateway = await gatewayFor(t, SETTINGS);
  const senders = await race(80, () => PROOFS["a header for the gateway"](gateway, farAhead()));
  const accepted = [];
  const use = async (send) => {
    if ((await send(gateway)).status === 200 && accepted.push(send) === 10) gateway.child.signal("SIGKILL");
  };
  await Promise.allSettled(senders.map(use));
  await gateway.child.exited();
  await gateway.start();
  assert.ok(accepted.length >= 10);
  assert.deepEqual(tally(await Promise.all(accepted.map((send) => send(gateway)))), { REPLAYED: accepted.length });
});

test("a proof dated one second ahead stays spent through a crash", async (t) => {
  const gateway = await gatewayFor(t, SETTINGS);
  const send = PROOFS["a header for the gateway"](gateway, now() + 1);
  assertOk(await send(gateway));
  await gateway.restart("SIGKILL");
  assertRefused(await send(gateway), 401, "REPLAYED");
  await serving([gateway]);
  assertRefused(await send(gateway), 401, "REPLAYED");
});

test("under allow-reads, a read dated ahead may be repeated after a crash, but opens no socket", async (t) => {
  const gateway = await gatewayFor(t, SETTINGS);
  const authorization = nip98(user, `${WIKI}/`, "GET", { created_at: farAhead() });
  const ask = (headers) => check(gateway, `${WIKI}/`, { headers: { authorization, ...headers } });
  assertOk(await ask());
  await gateway.restart("SIGKILL");
  assertRefused(await ask({ upgrade: "websocket" }), 401, "REPLAYED");
  assertOk(await ask());
});

test("on replicas, proofs dated ahead", async (t) => {
  const { replicas, redis } = await clusterFor(t, postgres, 2, SETTINGS);
  await paired(replicas[0]);
  const survive = (name, lose, lead) =>
    t.test(`stay spent ${name}`, () => assertPassOnce(replicas, (use) => use().then(lose), lead));

  await t.test("pass once when they race", async () => {
    const send = PROOFS["a header for the gateway"](replicas[0], farAhead());
    assert.deepEqual(tally(await race(20, (index) => send(replicas[index % 2]))), { 200: 1, REPLAYED: 19 });
  });

  await survive("after FLUSHALL", () => redis.command("FLUSHALL"), 3);

  await survive("after Redis and every replica restart with nothing", async () => {
    await Promise.all(replicas.map((replica) => replica.kill()));
    await redis.restart();
    await Promise.all(replicas.map((replica) => replica.start()));
  });

  await redis.command("SAVE");
  await survive("after Redis restarts from an older snapshot", () => redis.restart(), 5);

  await t.test("stay spent after FLUSHALL when only one second ahead", async () => {
    const send = PROOFS["a header for the gateway"](replicas[0], now() + 1);
    assertOk(await send(replicas[0]));
    await redis.command("FLUSHALL");
    assert.match((await send(replicas[1])).headers["x-turnstr-error"], /^(UNAVAILABLE|REPLAYED)$/);
    await serving(replicas);
    assertRefused(await send(replicas[1]), 401, "REPLAYED");
  });

  await t.test("are not used up by a try while Redis is down", async () => {
    const [gateway] = replicas;
    const send = PROOFS["a header for the gateway"](gateway, farAhead());
    await redis.stop();
    try {
      await reportsDown(gateway, "redis");
      assertRefused(await send(gateway), 503, "UNAVAILABLE");
    } finally {
      await redis.start();
    }
    await serving(replicas);
    assertOk(await send(gateway));
    assertRefused(await send(gateway), 401, "REPLAYED");
  });

  await t.test("get 503 while the database is down, unless only one second ahead", async () => {
    const [gateway] = replicas;
    await login(gateway, user);
    assertOk(await me(gateway, freshProof(gateway, user)));
    await postgres.stop();
    try {
      await reportsDown(gateway, "database");
      assertOk(await me(gateway, freshProof(gateway, user)));
      assertOk(await PROOFS["a header for the gateway"](gateway, now() + 1)(gateway));
      assertRefused(await PROOFS["a header for the gateway"](gateway, farAhead())(gateway), 503, "UNAVAILABLE");
    } finally {
      await postgres.start();
    }
  });
});

test("proofs dated ahead that a promoted Redis never received stay spent", async (t) => {
  const sentinel = await startSentinel();
  t.after(() => sentinel.stopAll());
  const database_url = postgres.url(await postgres.newDatabase());
  const store = { database_url, redis_url: sentinel.url, master_key: newMasterKey() };
  const replicas = await startReplicas(t, 2, store, SETTINGS);
  await paired(replicas[0]);
  await assertPassOnce(
    replicas,
    async (use) => {
      await sentinel.failOver("kill", async (master, follower) => {
        // With a wrong password the follower cannot reconnect, and falls behind.
        await follower.command("CONFIG", "SET", "masterauth", "wrong");
        await master.command("CLIENT", "KILL", "TYPE", "replica");
        await use();
      });
      await (await sentinel.leader()).command("CONFIG", "SET", "masterauth", PASSWORD);
    },
    7,
  );
});
