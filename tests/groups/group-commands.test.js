// What an operator sees of groups: commands, explanations, metrics and the audit log.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { operate } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { assertOk } from "../support/http.js";
import {
  IN,
  OUT,
  appFor,
  eventually,
  following,
  guarding,
  invite,
  joinAs,
  listOf,
  newKeys,
  originOf,
  outcomes,
  publish,
  reportOf,
  strangers,
  untilMembers,
  untilSize,
} from "../support/lists.js";
import { login, newKey, now } from "../support/nostr.js";
import { nodeRelay } from "../support/relays.js";
import { assertStopped } from "../support/settings.js";

const relay = await nodeRelay();
const [root, ann, ben, cat, popular, niche, boss, absent] = newKeys(8);
relay.events.push(listOf(root, [ann, ben, cat]), listOf(ann, [popular, niche]), listOf(ben, [popular]));
const groups = {
  staff: [boss.npub],
  crew: [],
  web: { follows: root.npub, hops: 2, min_followers: 2, keys: [boss.npub] },
  muted: { mutes: absent.npub },
};
const apps = {
  blog: appFor("blog", { allow: [boss.npub], deny: ["group:muted"] }),
  personal: appFor("personal", { allow: ["account:019b4400-7d3c-7a52-9e61-3f0c2b8d5a17"] }),
};
const gateway = await startGateway(guarding(groups, { apps, relays: { urls: [relay.url] } }));
await untilMembers(gateway, "web", [root, ann, ben, cat, popular, boss]);

async function run(...args) {
  const { code, stdout, output } = await gateway.cli(args);
  assert.equal(code, 0, output);
  return stdout;
}
const json = async (...args) => JSON.parse(await run(...args, "--json"));
const metric = (name, group, at = gateway) => at.metric(`turnstr_group_${name}`, { group });

describe("operators", { concurrency: 3 }, () => {
  test("`list` gives each group's size, source, age and state", async () => {
    const listed = Object.fromEntries((await json("groups", "list")).groups.map((group) => [group.name, group]));
    assert.deepEqual(listed.staff, { name: "staff", size: 1, source: null, age: null, state: "fixed" });
    assert.deepEqual([listed.web.size, listed.web.state, listed.muted.state], [6, "loaded", "waiting"]);
    assert.ok(listed.web.source.includes(root.npub) && listed.web.age >= 0);
    const text = await run("groups", "list");
    assert.match(text, /^NAME\b/);
    for (const word of ["web", "waiting", root.npub]) assert.ok(text.includes(word), text);
  });

  test("`show` lists the members as npubs, page by page", async () => {
    const first = await run("groups", "show", "web", "--limit", "4");
    const second = await run("groups", "show", "web", "--after", /--after (\S+)/.exec(first)[1]);
    assert.doesNotMatch(second, /--after/);
    assert.deepEqual(
      (first + second).match(/^npub1\w+/gm).sort(),
      [root, ann, ben, cat, popular, boss].map(({ npub }) => npub).sort(),
    );
    assertStopped(await gateway.cli(["groups", "show", "nobody"]), /no group is called `nobody`/);
  });

  test("`add` and `remove` take a key or an account, and `why` names it", async () => {
    const { key, account } = await login(gateway);
    for (const member of [key.npub, `account:${account}`]) {
      assert.ok((await run("groups", "add", "crew", member)).includes(member));
      assert.deepEqual(await outcomes(gateway, "crew", key), [IN]);
      assert.deepEqual((await json("groups", "why", key.pubkey)).groups, [
        { group: "crew", by: "stored", through: member },
      ]);
      await run("groups", "remove", "crew", member);
      assert.deepEqual(await outcomes(gateway, "crew", key), [OUT]);
    }
    assertStopped(await gateway.cli(["groups", "remove", "crew", key.npub]), /no stored member/);
  });

  test("`why` names the settings, the list's author, or each follower", async () => {
    const why = async (key) =>
      (await json("groups", "why", key.npub)).groups
        .map(({ group, by, through }) => `${group} ${by} ${through}`)
        .sort();
    assert.deepEqual(await why(boss), [`staff settings ${boss.npub}`, `web settings ${boss.npub}`]);
    assert.deepEqual(await why(cat), [`web source ${root.npub}`]);
    assert.deepEqual(await why(popular), [`web source ${ann.npub}`, `web source ${ben.npub}`].sort());
    assert.match(await run("groups", "why", niche.npub), /^No groups/);
    assert.ok((await run("groups", "why", popular.npub)).includes(ann.npub));
  });

  test("`invite` prints a whole link, `invites` lists it, and `uninvite` withdraws it", async () => {
    const printed = await run("groups", "invite", "crew", "--uses", "2", "--expires-in", "2d");
    const [id, token] = [/^id: (\S+)/m, /\/invite#(\S+)/].map((pattern) => pattern.exec(printed)[1]);
    assertOk(await joinAs(gateway, newKey(), { token }));
    const listed = (await json("groups", "invites")).invites.find((entry) => entry.id === id);
    assert.deepEqual([listed.group, listed.uses, listed.used], ["crew", 2, 1]);
    assert.ok(Math.abs(listed.expires_at - now() - 2 * 86_400) < 120);
    await run("groups", "uninvite", id);
    assert.ok(!(await run("groups", "invites")).includes(id));
    assertStopped(await gateway.cli(["groups", "uninvite", "nonsense"]), /no such invitation/);
  });

  test("`check-config --explain` says `unknown` where only the running gateway knows", async () => {
    const explain = (app, key) => gateway.cli(["check-config", "--explain", "GET", `${originOf(app)}/`, key.npub]);
    for (const [app, key, expected] of [
      ["web", ann, /^unknown\n.*group:web has a source/s],
      ["web", boss, /^allow\n/],
      ["blog", boss, /^unknown\n.*group:muted has a source/s],
      ["blog", ann, /^deny\n/],
      ["personal", ann, /^unknown\n.*accounts/s],
    ])
      assert.match((await explain(app, key)).stdout, expected, app);
    assert.match((await explain("crew", ann)).stderr, /stored members.*groups why/);
  });

  test("each change by an operator or an invitation has one audit line", async () => {
    const [key, guest] = newKeys(2);
    for (const method of ["PUT", "PUT", "DELETE"]) await operate(gateway, method, `/admin/groups/crew/${key.npub}`);
    const invitation = await invite(gateway, "crew", { uses: 3 });
    const { account } = assertOk(await joinAs(gateway, guest, invitation));
    assertOk(await joinAs(gateway, guest, invitation));
    await operate(gateway, "DELETE", `/admin/invites/${invitation.id}`);
    const lines = () => gateway.logs().filter((line) => line.member === key.pubkey || line.invite === invitation.id);
    await eventually(() =>
      assert.deepEqual(
        lines().map(({ audit, action, group }) => `${audit} ${action} ${group}`),
        [
          "admin add_member crew",
          "admin remove_member crew",
          "admin create_invite crew",
          "account accept_invite crew",
          "admin revoke_invite crew",
        ],
      ),
    );
    assert.deepEqual([lines()[3].account, lines()[3].pubkey], [account, guest.pubkey]);
  });

  test("metrics give each group's size, and for a source its age and whether it has loaded", async () => {
    const series = async (name) =>
      Object.fromEntries(
        (await gateway.metrics())
          .filter((sample) => sample.name === `turnstr_group_${name}`)
          .map(({ labels, value }) => [labels.group, value]),
      );
    const { staff, web, muted } = await series("members");
    assert.deepEqual([staff, web, muted], [1, 6, 0]);
    assert.deepEqual(await series("loaded"), { web: 1, muted: 0 });
    assert.deepEqual(await series("drops_total"), { web: 0, muted: 0 });
    assert.deepEqual(Object.keys(await series("age_seconds")).sort(), ["muted", "web"]);
  });

  test("a source ages while its relay has nothing, and is young again once it answers", async (t) => {
    const [author, own] = [newKey(), await nodeRelay()];
    own.events.push(listOf(author, []));
    const aging = await following(t, author, [own], { refresh: "1s" });
    await untilSize(aging, "friends", 1);
    const events = own.events.splice(0);
    await eventually(async () => assert.ok((await metric("age_seconds", "friends", aging)) >= 3), { interval: 200 });
    own.events.push(...events);
    await eventually(async () => assert.ok((await reportOf(aging, "friends")).age < 3));
  });

  test("a wiped list is obeyed, logged and counted, and `keys` keeps the operator in", async (t) => {
    const [author, crowd] = [newKey(), strangers(19)];
    await publish(relay, listOf(author, [ann, ...crowd]));
    const wiped = await following(t, author, [relay], { keys: [boss.npub] });
    await untilSize(wiped, "friends", 22);
    await publish(relay, listOf(author, [ann, ...crowd.slice(9)]));
    await untilSize(wiped, "friends", 13);
    assert.equal(await metric("drops_total", "friends", wiped), 0);

    await wiped.stop();
    await publish(relay, listOf(author, []));
    await untilSize(await wiped.start(), "friends", 2);
    assert.deepEqual(await outcomes(wiped, "friends", ann, boss), [OUT, IN]);
    assert.deepEqual(
      [await metric("drops_total", "friends", wiped), await metric("members", "friends", wiped)],
      [1, 2],
    );
    const { level, group, before, after } = await wiped.child.until(() => wiped.logs().find((line) => line.before));
    assert.deepEqual([level.toLowerCase(), group, before, after], ["warn", "friends", 12, 1]);

    assert.ok(await wiped.reload({ groups: { friends: undefined }, apps: { friends: undefined } }));
    assert.doesNotMatch((await wiped.admin("/metrics")).text, /^turnstr_group_(members|loaded|age_seconds)\{/m);
  });
});
