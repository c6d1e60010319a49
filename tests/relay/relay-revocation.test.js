// Bans and changes of group, on connections that are open. All go in at one replica and must hold at both.
import assert from "node:assert/strict";
import { test } from "node:test";
import { clusterFor, operate } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import { delivered, dial, guardingRelay, note, recordingRelay, relayApp } from "../support/guarded.js";
import { eventually, listOf, newKeys, push, untilMembers } from "../support/lists.js";
import { newKey } from "../support/nostr.js";
import { nodeRelay } from "../support/relays.js";
import { startPostgres } from "../support/stores.js";

const [relay, postgres] = await Promise.all([recordingRelay(), startPostgres()]);
const RESTRICTED = /^restricted: /;
const news = note(newKey());

/** A client with a subscription and a sync open. */
async function reading(gateway, name, ...keys) {
  const client = await dial(gateway, name, { keys });
  await eventually(async () => assert.equal(await client.subscribe("a"), "ok"));
  assert.equal(await client.query("NEG-OPEN", "b", { kinds: [1] }), "ok");
  return client;
}

const hears = async (client, id = "a") => (await delivered(client, relay.linkOf(client), id, [news])).length === 1;

async function assertEnded(client) {
  assert.match(
    (
      await client.heard(
        "CLOSED",
        "a",
        client.messages.findIndex(([verb]) => verb === "EOSE"),
      )
    )[2],
    RESTRICTED,
  );
  assert.match((await client.heard("NEG-ERR", "b"))[2], RESTRICTED);
  await Promise.all([relay.linkOf(client).heard("CLOSE", "a"), relay.linkOf(client).heard("NEG-CLOSE", "b")]);
  assert.equal(await hears(client), false);
  assert.match(await client.subscribe("c"), RESTRICTED);
}

test("on two replicas", { concurrency: true }, async (t) => {
  const allow = ["group:members"];
  const apps = { club: { allow }, square: { allow, public_read: true } };
  const { replicas } = await clusterFor(
    t,
    postgres,
    2,
    guardingRelay(relay, apps, { groups: { members: [] }, store: { timeout: "20s" } }),
  );
  const membership = (method, { pubkey }) => operate(replicas[0], method, `/admin/groups/members/${pubkey}`);
  const ban = ({ pubkey }) => operate(replicas[0], "PUT", `/admin/bans/${pubkey}`, {});
  const newMember = async (key = newKey()) => (await membership("PUT", key), key);
  const onBoth = (...args) => Promise.all(replicas.map((replica) => reading(replica, ...args)));

  await Promise.all([
    t.test("a ban ends a key's subscriptions and its writing, and nobody else's", async () => {
      const [key, other] = [await newMember(), await newMember()];
      const [clients, bystanders] = [await onBoth("club", key), await onBoth("club", other)];
      await ban(key);
      await Promise.all(clients.map(assertEnded));
      for (const client of [...clients, ...bystanders]) assert.match(await client.publish(note(key)), RESTRICTED);
      for (const client of bystanders) assert.ok(await hears(client));
    }),

    t.test("a ban holds on a public relay, and beside a key that is in good standing", async () => {
      const [key, other] = [newKey(), await newMember()];
      const clients = [...(await onBoth("square", key)), ...(await onBoth("club", other, key))];
      await ban(key);
      await Promise.all(clients.map(assertEnded));
      for (const client of clients) assert.match(await client.publish(note(other)), RESTRICTED);
    }),

    t.test("leaving the group ends them, and coming back needs no new connection", async () => {
      const key = await newMember();
      const clients = await onBoth("club", key);
      await membership("DELETE", key);
      await Promise.all(clients.map(assertEnded));
      for (const client of clients) assert.match(await client.publish(note(key)), RESTRICTED);
      await newMember(key);
      for (const client of clients) {
        await eventually(async () => assert.equal(await client.subscribe("d"), "ok"));
        assert.deepEqual([await hears(client, "a"), await hears(client, "d")], [false, true]);
        assert.equal(await client.publish(note(key)), "ok");
      }
    }),

    t.test("a connection reads for as long as one of its keys may", async () => {
      const [first, second] = [await newMember(), await newMember()];
      const [both, witnesses] = [await onBoth("club", first, second), await onBoth("club", second)];
      await membership("DELETE", second);
      await Promise.all(witnesses.map(assertEnded));
      for (const client of both) assert.ok(await hears(client));
      await membership("DELETE", first);
      await Promise.all(both.map(assertEnded));
    }),
  ]);
});

test("on one gateway", async (t) => {
  const [[owner, friend, listed, denied], source] = [newKeys(4), await nodeRelay()];
  push(source, listOf(owner, [friend]));
  const apps = {
    friends: { allow: ["group:friends"] },
    club: { allow: [listed, denied] },
    square: { allow: [], public_read: true },
    gone: { allow: [listed] },
    commons: { allow: ["*"] },
    moved: { allow: [listed] },
    changed: { allow: [listed] },
  };
  const groups = { friends: { follows: owner.npub, relays: [source.url] } };
  const gateway = await gatewayFor(t, guardingRelay(relay, apps, { groups }));

  await t.test("an unfollow ends a subscription", async () => {
    await untilMembers(gateway, "friends", [owner, friend]);
    const client = await reading(gateway, "friends", friend);
    push(source, listOf(owner, []));
    await assertEnded(client);
  });

  await t.test("a reload ends those that the new settings would refuse", async () => {
    const [stays, anonymous] = [await reading(gateway, "club", listed), await reading(gateway, "square")];
    const clients = [await reading(gateway, "club", denied), await reading(gateway, "gone", listed)];
    const changes = { club: { deny: [denied.npub] }, square: { public_read: false }, gone: undefined };
    assert.ok(await gateway.reload({ apps: changes }));
    await Promise.all(clients.map(assertEnded));
    assert.match((await anonymous.heard("CLOSED", "a"))[2], /^auth-required: /);
    assert.deepEqual([await hears(anonymous), await hears(stays)], [false, true]);
  });

  await t.test("so does denying a key that has come along with a reader", async () => {
    const companion = newKey();
    const client = await reading(gateway, "club", listed, companion);
    assert.ok(await gateway.reload({ apps: { club: { deny: [companion.npub] } } }));
    await assertEnded(client);
  });

  await t.test("so does an address that leads to another relay, or to none", async () => {
    const clients = [await reading(gateway, "moved", listed), await reading(gateway, "changed", listed)];
    const heir = relayApp("moved", relay, { allow: [listed] });
    assert.ok(await gateway.reload({ apps: { moved: undefined, heir, changed: { protocol: "http" } } }));
    await Promise.all(clients.map(assertEnded));
  });

  await t.test("so does closing registration, for a key that has no account", async () => {
    const client = await reading(gateway, "commons", newKey());
    assert.ok(await gateway.reload({ login: { registration: "closed" } }));
    await assertEnded(client);
  });

  await t.test("a shutdown tells clients to come back", async () => {
    const client = await reading(gateway, "club", listed);
    assert.equal((await gateway.stop()).code, 0);
    assert.equal(await client.ended(), 1012);
  });
});
