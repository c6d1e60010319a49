// Four libraries read and write through the guard, before two relays that we did not write.
import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import { prepareGateway } from "../support/gateway.js";
import { addressed, authEvent, dial, guardingRelay, note, relayApp } from "../support/guarded.js";
import { newKeys } from "../support/lists.js";
import { peerBin, run, waitFor } from "../support/process.js";
import { outputOf } from "../support/recipes.js";
import { openLink } from "../support/relay-link.js";
import { nodeRelay, peerScript, rustRelay } from "../support/relays.js";
import { slowLink } from "../support/slow-link.js";

const [member, ann, ben, stranger] = newKeys(4);
const allow = [member, ann, ben];
const [node, rust, challenging, demanding] = await Promise.all([
  nodeRelay(),
  rustRelay(),
  nodeRelay({ hostname: "127.0.0.1" }),
  rustRelay({ nip42: true }),
]);
const gateway = await prepareGateway(guardingRelay(node, {}));

const [news, letter, secret] = [note(ann), addressed(4, ann, member), addressed(4, ann, ben)];
const stored = [news, letter, secret];
const ids = (events) => events.map(({ id }) => id).sort();

/** Libraries name the relay as they dial it, so each app has the port of a link, which is a little slow. */
async function guarded(name, title, relay, policy) {
  const link = await slowLink(gateway.port, { delay: 20 });
  after(link.close);
  const origins = [link.url, `http://${name}.localhost`];
  gateway.configure({ apps: { [name]: relayApp(name, relay, { allow, origins, ...policy }) } });
  return { name, title, relay, url: link.url.replace("http", "ws") };
}

const sites = [
  await guarded("node", "@nostr-relay/core", node),
  await guarded("rust", "rust-nostr's relay", rust),
  await guarded("challenging", "@nostr-relay/core with upstream_auth", challenging, { upstream_auth: true }),
];
// This relay takes only answers that name its own port, so that is its app's origin too.
const origins = [demanding.url.replace("ws", "http")];
gateway.configure({ apps: { demanding: relayApp("demanding", demanding, { allow, origins, upstream_auth: true }) } });
await gateway.start();
for (const site of sites) {
  site.direct = await openLink(site.relay.url);
  for (const event of stored) assert.ok((await site.direct.publish(event)).accepted);
}

async function holds({ direct }, { id }) {
  const { answer, events, close } = direct.subscribe([{ ids: [id] }]);
  await answer();
  close();
  return events.length === 1;
}

const inNode = (library) => [process.execPath, [peerScript("guarded-client.js"), library]];
const LIBRARIES = {
  "nostr-tools": inNode("nostr-tools"),
  NDK: inNode("ndk"),
  applesauce: inNode("applesauce"),
  "rust-nostr": [peerBin("python"), [peerScript("rust_guarded_client.py")]],
};

describe("libraries", { concurrency: 2 }, () => {
  for (const [library, command] of Object.entries(LIBRARIES)) {
    test(library, async (t) => {
      const visits = sites.flatMap((site) => [member, stranger].map((key) => ({ site, key, event: note(key) })));
      const wishes = visits.map(({ site, key, event }) => ({
        url: site.url,
        secret: key.hex,
        filter: { ids: ids(stored) },
        event,
      }));
      const results = JSON.parse(outputOf(await run(...command, { input: JSON.stringify(wishes) })));

      for (const [index, { site, key, event }] of visits.entries()) {
        const { read, refusal } = results[index];
        await t.test(`as a ${key === member ? "member" : "stranger"}, before ${site.title}`, async () => {
          assert.deepEqual(read.sort(), key === member ? ids([news, letter]) : []);
          assert.match(refusal ?? "taken", key === member ? /^taken$/ : /restricted: /);
          assert.equal(await holds(site, event), key === member);
        });
      }
    });
  }
});

for (const site of sites.slice(0, 2)) {
  test(`live events from ${site.title} are sifted like stored ones`, async () => {
    const [reader, writer] = [await dial(gateway, site.name, { keys: [member] }), await dial(gateway, site.name)];
    await reader.subscribe("a", { authors: [ben.pubkey] });
    const events = [addressed(4, ben, ann), addressed(1059, ben, ann), addressed(1059, ben, member), note(ben)];
    for (const event of events) assert.equal(await writer.publish(event), "ok");
    await waitFor(() => reader.got("a").includes(events[3].id));
    assert.deepEqual(reader.got("a").sort(), ids(events.slice(2)));
    assert.ok(await holds(site, events[1]));
  });
}

test("rust-nostr's relay counts and syncs through the guard", async () => {
  const client = await dial(gateway, "rust", { keys: [member] });
  const count = async (filter) => (await client.ask(["COUNT", "a", filter], ["COUNT", "CLOSED"], "a"))[2];
  assert.deepEqual(await count({ kinds: [4], "#p": [member.pubkey] }), { count: 1 });
  assert.match(await count({ kinds: [4] }), /^restricted: /);
  const emptyList = "6100000200";
  const [, , difference] = await client.ask(["NEG-OPEN", "b", { kinds: [1] }, emptyList], ["NEG-MSG", "NEG-ERR"], "b");
  assert.ok(difference.includes(news.id), difference);
});

test("a relay that challenges late takes a protected event once its own challenge is answered", async () => {
  const client = await dial(gateway, "demanding", { headers: { host: new URL(demanding.url).host } });
  assert.equal(await Object.assign(client, { relay: demanding.url }).authenticate(member), "ok");
  const event = note(member, { tags: [["-"]] });
  assert.match(await client.publish(event), /^auth-required: /);
  const [, [challenge]] = await waitFor(() => client.all("AUTH").length === 2 && client.all("AUTH"));
  assert.equal(await client.publish(authEvent(member, demanding.url, challenge), "AUTH"), "ok");
  assert.equal(await client.publish(event), "ok");
});
