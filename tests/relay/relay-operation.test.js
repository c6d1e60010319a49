// What an operator sees of a guarded relay: metrics, audit lines, faults in the settings, and `turnstr bench`.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { bench } from "../support/bench.js";
import { operate } from "../support/cluster.js";
import { gatewayFor } from "../support/gateway.js";
import {
  addressed,
  delivered,
  dial,
  guardingRelay,
  note,
  originOf,
  recordingRelay,
  relayApp,
} from "../support/guarded.js";
import { eventually, newKeys } from "../support/lists.js";
import { assertStopped, checkConfig } from "../support/settings.js";

const [member, stranger] = newKeys(2);
const relay = await recordingRelay();

test("a refused reader with no key is audited with the rule, unless audit.anonymous is off", async (t) => {
  const keyless = ["UNAUTHENTICATED", "apps.club.readers"];
  const wrap = ["FORBIDDEN", "apps.club.allow"];
  for (const [anonymous, expected] of [
    [true, [keyless, wrap]],
    [false, [wrap]],
  ]) {
    const apps = { club: { allow: [member], readers: [member.npub] } };
    const gateway = await gatewayFor(t, guardingRelay(relay, apps, { audit: { anonymous } }));
    await (await dial(gateway, "club")).subscribe("a", { kinds: [1] });
    await (await dial(gateway, "club", { keys: [stranger] })).publish(addressed(1059, stranger, stranger));
    const refusals = () => gateway.logs().filter(({ audit }) => audit === "refusal");
    await eventually(() =>
      assert.deepEqual(
        refusals().map(({ code, rule }) => [code, rule]),
        expected,
      ),
    );
  }
});

test("after a member and a stranger have come", async (t) => {
  const gateway = await gatewayFor(t, guardingRelay(relay, { club: { allow: [member] } }));
  const client = await dial(gateway, "club", { keys: [member] });
  const outsider = await dial(gateway, "club", { keys: [stranger], localAddress: "127.0.6.9" });
  await client.subscribe("a", { search: "private words" });
  await delivered(client, relay.linkOf(client), "a", [note(member), note(member), addressed(4, stranger, stranger)]);
  await outsider.publish(note(member));
  await outsider.publish(note(stranger, { content: "private words" }));
  await outsider.subscribe("a", { search: "private words" });
  await outsider.ask(["MADE-UP"], "NOTICE");
  const audited = (kind) => gateway.logs().filter(({ audit }) => audit === kind);

  /** The samples of the app that are not zero, by the values of these labels. */
  const counted = async (name, ...labels) =>
    Object.fromEntries(
      (await gateway.metrics())
        .filter((sample) => sample.name === `turnstr_${name}` && sample.labels.app === "club" && sample.value)
        .map((sample) => [labels.map((label) => sample.labels[label]).join(" "), sample.value]),
    );

  await t.test("the metrics count messages, events and decisions", async () => {
    assert.deepEqual(await counted("guarded_messages_total", "verb", "result"), {
      "AUTH passed": 2,
      "EVENT passed": 1,
      "EVENT refused": 1,
      "REQ passed": 1,
      "REQ refused": 1,
      "unknown refused": 1,
    });
    assert.deepEqual(await counted("guarded_events_total", "result"), { delivered: 2, withheld: 1 });
    const decisions = (method) => gateway.metric("turnstr_decisions_total", { app: "club", method });
    assert.deepEqual([await decisions("event"), await decisions("nip42")], [1, 5]);
  });

  await t.test("each refusal has an audit line, with nothing of the message", async () => {
    const told = ({ route, app, ip, pubkey, path, verb, code, rule }) => [
      route,
      app,
      ip,
      pubkey,
      path,
      verb,
      code,
      rule,
    ];
    const common = ["relay", "club", "127.0.6.9", stranger.pubkey, "/"];
    await eventually(() =>
      assert.deepEqual(audited("refusal").map(told), [
        [...common, "EVENT", "FORBIDDEN", "apps.club.allow"],
        [...common, "REQ", "FORBIDDEN", "apps.club.allow"],
        [...common, "unknown", "MALFORMED", null],
      ]),
    );
    assert.doesNotMatch(gateway.output, /private words|MADE-UP/);
  });

  await t.test("so has a subscription that a ban ends", async () => {
    await operate(gateway, "PUT", `/admin/bans/${member.pubkey}`, {});
    const ended = () => audited("revocation").filter(({ reason }) => reason === "stream");
    await eventually(() =>
      assert.deepEqual(
        ended().map(({ app, pubkey }) => [app, pubkey]),
        [["club", member.pubkey]],
      ),
    );
  });

  await t.test("the gauge follows the connections", async () => {
    const connections = () => gateway.metric("turnstr_guarded_connections", { app: "club" });
    assert.equal(await connections(), 2);
    client.close();
    relay.linkOf(outsider).socket.close();
    await eventually(async () => assert.equal(await connections(), 0));
  });
});

describe("settings", { concurrency: true }, () => {
  const FAULTS = {
    "`readers` on an ordinary app": [{ protocol: "http", readers: ["*"] }, /apps\.club\.readers/],
    "`public_read` on an ordinary app": [{ protocol: "http", public_read: true }, /apps\.club\.public_read/],
    "`readers` with `public_read`": [{ readers: ["*"], public_read: true }, /apps\.club\.readers.*public_read/],
    "`upstream_auth` off a relay": [{ protocol: "blossom", upstream_auth: true }, /apps\.club\.upstream_auth/],
    "a relay without `upstream`": [{ upstream: undefined }, /apps\.club\.upstream/],
    "a reader's group that does not exist": [{ readers: ["group:nobody"] }, /apps\.club\.readers.*nobody/],
    "an unknown protocol": [{ protocol: "nostr" }, /relay/],
  };
  for (const [what, [policy, pattern]] of Object.entries(FAULTS)) {
    test(`${what} is a fault`, async () => {
      const apps = { club: relayApp("club", relay, { allow: ["*"], ...policy }) };
      assertStopped(await checkConfig(JSON.stringify({ apps }), { name: "turnstr.json" }), pattern);
    });
  }
});

describe("turnstr bench --scenario relay", { concurrency: true }, () => {
  test("runs on a gateway and a relay of its own", async () => {
    const report = await bench(undefined, { scenario: "relay", rate: 50 });
    assert.ok(report.succeeded > 0);
    assert.deepEqual(Object.keys(report.answers), ["OK"]);
  });

  test("publishes through a running gateway", async (t) => {
    const own = await recordingRelay();
    const gateway = await gatewayFor(t, guardingRelay(own, { club: { allow: ["*"] } }));
    const report = await bench(gateway.url, { scenario: "relay", rate: 50, "app-url": originOf("club") });
    assert.deepEqual(Object.keys(report.answers), ["OK"]);
    assert.ok(report.succeeded > 0 && own.links.flatMap((link) => link.all("EVENT")).length >= report.succeeded);
  });
});
