// Direct messages and gift wraps reach only their parties, though the relay would give them to anyone.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { startGateway } from "../support/gateway.js";
import { addressed, delivered, dial, drained, guardingRelay, note, recordingRelay } from "../support/guarded.js";
import { newKeys } from "../support/lists.js";

const [ann, ben, cat, eve] = newKeys(4);
const relay = await recordingRelay();
const allow = [ann, ben, cat, eve];
const gateway = await startGateway(guardingRelay(relay, { club: { allow }, square: { allow, public_read: true } }));

const PRIVATE_KINDS = [4, 14, 15, 1059, 21059];
const secrets = PRIVATE_KINDS.map((kind) => addressed(kind, ann, ben, cat));
const open = addressed(1, ann, ben);

/** A client with a subscription, its link at the relay, and `gets(events)`. */
async function listening(name, keys, filter = {}) {
  const client = await dial(gateway, name, { keys });
  assert.equal(await client.subscribe("a", filter), "ok");
  const link = relay.linkOf(client);
  return { client, link, gets: (events) => delivered(client, link, "a", events) };
}

describe("events", { concurrency: true }, () => {
  test("the author and each recipient get them", async () => {
    for (const keys of [[ann], [ben], [cat], [eve, ben]]) {
      assert.deepEqual(await (await listening("club", keys)).gets(secrets), secrets);
    }
  });

  test("another member does not, by any filter", async () => {
    const filters = [{}, { ids: secrets.map(({ id }) => id) }, { kinds: PRIVATE_KINDS }, { "#p": [ben.pubkey] }];
    for (const filter of [...filters, { authors: [ann.pubkey] }, { search: "note" }, { kinds: [1] }]) {
      assert.deepEqual(await (await listening("club", [eve], filter)).gets([...secrets, open]), [open]);
    }
  });

  test("a reader of a public relay gets them only once it has authenticated", async () => {
    const { client, gets } = await listening("square", []);
    assert.deepEqual(await gets([...secrets, open]), [open]);
    await client.authenticate(ben);
    assert.deepEqual(await gets(secrets), secrets);
  });

  test("one who asks for nothing else is told to authenticate", async () => {
    const client = await dial(gateway, "square");
    assert.match(await client.subscribe("a", { kinds: [4, 1059], "#p": [ben.pubkey] }), /^auth-required: /);
    assert.equal(await client.subscribe("b", { kinds: [1, 4] }), "ok");
  });

  test("an early request for both sorts waits for the key, so that it misses nothing", async () => {
    const client = await dial(gateway, "square");
    const answer = client.subscribe("a", { kinds: [1, 4] });
    await client.authenticate(ben);
    assert.equal(await answer, "ok");
    assert.deepEqual(
      client.messages.map(([verb]) => verb),
      ["AUTH", "OK", "EOSE"],
    );
  });

  test("only a `p` tag's value names a recipient", async () => {
    const tags = [["P", eve.pubkey], ["e", eve.pubkey], ["p", ben.pubkey, eve.pubkey], ["p"], []];
    assert.deepEqual(await (await listening("club", [eve])).gets([note(ann, { kind: 4, tags })]), []);
  });

  test("an answer to a challenge reaches nobody", async () => {
    assert.deepEqual(await (await listening("club", [ann])).gets([note(ann, { kind: 22242 })]), []);
  });

  test("no spelling of the relay's gets one through", async () => {
    const { client, link } = await listening("club", [eve]);
    const text = JSON.stringify(secrets[0]);
    for (const message of [
      ...["4.0", '"4"', "4e0", "65540", '1,"kind":4', '4,"kind":1', '1,"\\u006bind":4'].map(
        (kind) => `["EVENT","a",${text.replace('"kind":4', `"kind":${kind}`)}]`,
      ),
      `["\\u0045VENT","a",${text}]`,
      `["EVENT","a",${JSON.stringify(open)},${text}]`,
      `["EVENT","a",${JSON.stringify(open)}]["EVENT","a",${text}]`,
      `["EVENTS","a",[${text}]]`,
      `["EVENT",${text}]`,
    ]) {
      link.send(message);
    }
    link.socket.send('["EVENT","a",', { fin: false });
    link.socket.send(`${text}]`);
    await drained(client, link);
    assert.ok(!client.texts.join().includes(secrets[0].id));
  });

  test("nothing comes on a subscription that is not open", async () => {
    const { client, link, gets } = await listening("club", [ann]);
    assert.deepEqual(await delivered(client, link, "b", [open]), []);
    client.send(["CLOSE", "a"]);
    await link.heard("CLOSE", "a");
    assert.deepEqual(await gets([open]), []);

    const outsider = await dial(gateway, "club");
    outsider.send(["REQ", "a", {}]);
    assert.deepEqual(await delivered(outsider, relay.linkOf(outsider), "a", [open]), []);
  });
});

for (const verb of ["COUNT", "NEG-OPEN"]) {
  describe(verb, { concurrency: true }, () => {
    const [mine, theirs] = [[eve.pubkey], [ben.pubkey]];

    test("it passes if it keeps to public kinds, or to the client's own keys", async () => {
      const client = await dial(gateway, "club", { keys: [eve, cat] });
      for (const filter of [
        { kinds: [1, 7], authors: theirs },
        { "#p": mine },
        { kinds: [4], authors: [...mine, cat.pubkey], "#p": theirs },
      ]) {
        assert.equal(await client.query(verb, "a", filter), "ok", JSON.stringify(filter));
      }
    });

    test("it is refused if it could cover the messages of others", async () => {
      const client = await dial(gateway, "club", { keys: [eve] });
      for (const filter of [
        ...PRIVATE_KINDS.map((kind) => ({ kinds: [1, kind] })),
        ...[[], null, 1, ["4"], [1, 65540], [-65532], [4.5]].map((kinds) => ({ kinds })),
        ...[[], theirs, [...mine, ...theirs], [eve.pubkey.slice(0, 1)], [eve.pubkey.toUpperCase()]].flatMap((keys) => [
          { "#p": keys },
          { authors: keys },
        ]),
        {},
        { ids: [secrets[0].id] },
        { "#P": mine },
        { kinds: [1], kind: 4 },
      ]) {
        assert.match(await client.query(verb, "a", filter), /^restricted: /, JSON.stringify(filter));
      }
      assert.deepEqual(relay.linkOf(client).messages, []);
    });

    test("a reader of a public relay is told to authenticate for it", async () => {
      const client = await dial(gateway, "square");
      assert.equal(await client.query(verb, "a", { kinds: [1] }), "ok");
      assert.match(await client.query(verb, "b", { "#p": theirs }), /^auth-required: /);
    });
  });
}

test("every filter of a COUNT is judged", async () => {
  const client = await dial(gateway, "club", { keys: [eve] });
  assert.match(await client.query("COUNT", "a", { kinds: [1] }, { kinds: [4] }), /^restricted: /);
});

test("a sync goes on only while it is open", async () => {
  const { client, link } = await listening("club", [eve]);
  const step = () => client.ask(["NEG-MSG", "a", "61"], ["NEG-MSG", "NEG-ERR"], "a").then(([verb]) => verb);
  assert.equal(await step(), "NEG-ERR");
  await client.query("NEG-OPEN", "a", { kinds: [1] });
  assert.equal(await step(), "NEG-MSG");
  assert.match(await client.query("NEG-OPEN", "a", {}), /^restricted: /);
  await link.heard("NEG-CLOSE", "a");
  assert.equal(await step(), "NEG-ERR");
  assert.deepEqual(await delivered(client, link, "a", [open]), [open]);
});
