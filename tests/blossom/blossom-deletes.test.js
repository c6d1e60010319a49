// A `delete` token works once for each blob, so whoever has seen it cannot delete that blob when it is uploaded again.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import {
  assertTurnedAway,
  blossomApps,
  call,
  originOf,
  startBlossomServer,
  token,
  tokenTemplate,
} from "../support/blossom.js";
import { outcome } from "../support/check.js";
import { clusterFor, fakeClock } from "../support/cluster.js";
import { gatewayFor, prepareGateway, startGateway } from "../support/gateway.js";
import { race, request, tally } from "../support/http.js";
import { forge, newKey, nostrHeader, now } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { startPostgres } from "../support/stores.js";

const member = newKey();
const server = await startBlossomServer();
const SETTINGS = blossomApps(server, { media: { allow: [member.npub] } });
const gateway = await startGateway(SETTINGS);
after(() => gateway.kill());

/** Stores a blob, and asks for it to be deleted. */
const remove = (blob, headers, { at = gateway, ending = "" } = {}) =>
  call(originOf(at, "media"), `DELETE /${server.keep(blob).hash}${ending}`, headers);
const deleting = (blobs, fields) => token(member, "delete", { x: blobs.map(({ hash }) => hash), ...fields });

test("it deletes each of its blobs once, however the path or the token is spelt", async () => {
  const blobs = [server.keep(), server.keep()];
  const headers = deleting(blobs);
  const event = JSON.parse(atob(headers.authorization.slice("Nostr ".length)));
  const respelt = { authorization: nostrHeader({ padding: 1, ...event }) };
  for (const blob of blobs) {
    assert.equal(outcome(await remove(blob, headers)), "200");
    for (const ending of ["", ".png", "?again"])
      for (const copy of [headers, respelt]) assertTurnedAway(await remove(blob, copy, { ending }), "401 REPLAYED");
    assert.ok(server.blobs.has(blob.hash));
  }
  assert.equal(outcome(await remove(blobs[0], deleting(blobs))), "200");
});

test("of racing uses one passes", async () => {
  const blob = server.keep();
  const headers = deleting([blob]);
  assert.deepEqual(tally(await race(10, () => remove(blob, headers))), { 200: 1, REPLAYED: 9 });
});

test("it needs its signature", async () => {
  const blob = server.keep();
  const authorization = nostrHeader(forge(member, tokenTemplate("delete", { x: blob.hash })));
  assertTurnedAway(await remove(blob, { authorization }), "401 BAD_SIGNATURE");
});

test("each use is charged to its address", async (t) => {
  const limited = await gatewayFor(t, blossomApps(server, { media: { allow: ["*"] } }, { limits: { per_ip: "2/h" } }));
  const blobs = [server.keep(), server.keep(), server.keep()];
  const headers = deleting(blobs);
  assert.deepEqual(tally(await race(3, (index) => remove(blobs[index], headers, { at: limited }))), {
    200: 2,
    RATE_LIMITED: 1,
  });
});

test("it lasts an hour at most, and its use is remembered for as long", async (t) => {
  const at = await prepareGateway(SETTINGS);
  t.after(() => at.kill());
  const setClock = fakeClock(at);
  await at.start();
  const blobs = [server.keep(), server.keep(), server.keep()];
  const headers = deleting(blobs, { expiration: now() + 86_400 });
  assert.equal(outcome(await remove(blobs[0], headers, { at })), "200");
  setClock(3400);
  assert.equal(outcome(await remove(blobs[1], headers, { at })), "200");
  assertTurnedAway(await remove(blobs[0], headers, { at }), "401 REPLAYED");
  setClock(3700);
  for (const blob of blobs) assertTurnedAway(await remove(blob, headers, { at }), "401 STALE_EVENT");
});

test("a restart does not make it good again", async (t) => {
  const at = await gatewayFor(t, SETTINGS);
  for (const signal of ["SIGTERM", "SIGKILL"]) {
    const blob = server.keep();
    const attempt = async () => {
      const headers = deleting([blob]);
      return (await remove(blob, headers, { at })).status === 200 && headers;
    };
    const headers = await waitFor(attempt, "a new token to pass", { interval: 200 });
    await at.restart(signal);
    assert.match(outcome(await remove(blob, headers, { at })), /^401 (REPLAYED|STALE_EVENT)$/, signal);
  }
});

test("two replicas take it once between them", async (t) => {
  const postgres = await startPostgres();
  const media = { protocol: "blossom", origins: ["http://media.localhost"], upstream: server.url, allow: ["*"] };
  const { replicas } = await clusterFor(t, postgres, 2, { store: { timeout: "20s" }, apps: { media } });
  t.after(() => postgres.stop());
  const { hash } = server.keep();
  const headers = deleting([{ hash }]);
  const answers = await race(6, (index) =>
    request(`http://media.localhost/${hash}`, { method: "DELETE", headers, port: replicas[index % 2].port }),
  );
  assert.deepEqual(tally(answers), { 200: 1, REPLAYED: 5 });
});
