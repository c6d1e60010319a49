// What one key has open ends when its person loses access through another.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { startApp } from "../support/app.js";
import { operate } from "../support/cluster.js";
import { startGateway } from "../support/gateway.js";
import { appFor } from "../support/lists.js";
import { newKey } from "../support/nostr.js";
import { newPerson, openStreams } from "../support/people.js";
import { linkKey } from "../support/token-holders.js";

const [app, denied] = [await startApp("git"), newKey()];
after(app.close);
const DENY = ["group:pests", denied.npub];
const gateway = await startGateway({
  groups: { staff: [], pests: [] },
  apps: { git: appFor("git", { upstream: app.url, allow: ["group:staff"], deny: DENY, app_tokens: true }) },
});

const ban = ({ pubkey }, terms) => operate(gateway, "PUT", `/admin/bans/${pubkey}`, terms);
const store = (group, { pubkey }) => operate(gateway, "PUT", `/admin/groups/${group}/${pubkey}`);

/** A member by their first key, with `streams` that their spare key has opened. */
async function streaming(t) {
  const person = await newPerson(gateway);
  await store("staff", person);
  return { ...person, streams: await openStreams(t, gateway, "git", person.spare) };
}

for (const [what, shutOut] of Object.entries({
  "a ban of their other key": (person) => ban(person, {}),
  "a denial of their other key": async ({ pubkey }) =>
    assert.ok(await gateway.reload({ apps: { git: { deny: [...DENY, pubkey] } } })),
  "their other key joining a denied group": (person) => store("pests", person),
  "linking a denied key": (person) => linkKey(gateway, person, denied),
  "the removal of their other key": ({ pubkey }) => operate(gateway, "DELETE", `/admin/groups/staff/${pubkey}`),
})) {
  test(`a person's streams are cut by ${what}, and nobody else's`, async (t) => {
    const [person, other] = [await streaming(t), await streaming(t)];
    await shutOut(person);
    await person.streams.assertCut();
    await other.streams.assertOpen();
  });
}

test("they outlast the denial of a stolen key, until its ban is lifted", async (t) => {
  const person = await streaming(t);
  const stolen = await openStreams(t, gateway, "git", person.key);
  await ban(person, { key_only: true });
  await store("pests", person);
  await stolen.assertCut();
  await person.streams.assertOpen();
  await operate(gateway, "DELETE", `/admin/bans/${person.pubkey}`);
  await person.streams.assertCut();
});

test("a membership that moves to the account cuts the unlinked key's streams alone", async (t) => {
  const person = await streaming(t);
  const lost = await openStreams(t, gateway, "git", person.key);
  await operate(gateway, "DELETE", `/admin/account-keys/${person.pubkey}`);
  await lost.assertCut();
  await person.streams.assertOpen();
});
