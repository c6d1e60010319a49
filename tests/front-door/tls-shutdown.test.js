// SIGTERM, as clients of the TLS listener see it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { describe, test } from "node:test";
import { PUBLIC, doorFor, follow } from "../support/door.js";
import { fieldsOf, openFrames, widen } from "../support/frames.js";
import { assertOk } from "../support/http.js";
import { portIsOpen, waitFor } from "../support/process.js";
import { VERSIONS, deadline, openClient, readAll } from "../support/tls.js";

describe("stopping", { concurrency: true }, () => {
  test("a stop says GOAWAY, finishes what is under way in both versions, and waits for no idle client", async (t) => {
    const { gateway, apps, port, url } = await doorFor(
      t,
      { wiki: PUBLIC },
      { settings: { server: { shutdown_timeout: "10m" } } },
    );
    const clients = await Promise.all([...VERSIONS, ...VERSIONS].map((version) => openClient(url, { version })));
    for (const client of clients) assertOk(await client.request(apps.wiki.origin));
    const streams = await Promise.all(clients.slice(0, 2).map((client) => follow(client, apps.wiki)));
    const told = once(clients[1].session, "goaway");
    gateway.child.signal("SIGTERM");
    assert.equal((await deadline(told, "GOAWAY"))[0], 0);
    await waitFor(async () => !(await portIsOpen(port)), "the listener to close");
    for (const { outgoing, incoming } of streams) {
      outgoing.end("last");
      assert.equal(String(await readAll(incoming)), "first, last");
    }
    assert.deepEqual(await gateway.child.exited(), { code: 0, signal: null });
  });

  for (const [name, count, length] of [
    ["a long answer", 1, 1_000_000],
    ["many short answers", 40, 30_000],
  ]) {
    test(`a stop lets a slow reader finish ${name}`, async (t) => {
      const handler = (_, outgoing) => outgoing.end(Buffer.alloc(length));
      const settings = { server: { shutdown_timeout: "10m" } };
      const { gateway, apps } = await doorFor(t, { wiki: { handler, ...PUBLIC } }, { settings });
      const link = await openFrames(t, apps.wiki.origin);
      link.throttle(500_000);
      link.send(widen(0, 2 ** 24));
      const streams = Array.from({ length: count }, () => link.begin(fieldsOf(apps.wiki.origin)));
      link.send(...streams.map((stream) => widen(stream, 2 ** 24)));
      await waitFor(() => apps.wiki.requests.length === count, "the requests to arrive");
      gateway.child.signal("SIGTERM");
      assert.deepEqual(await link.lengthsOf(streams), Array(count).fill(length));
    });
  }

  test("during server.shutdown_delay a connection is still served, and told to go", async (t) => {
    const { gateway, url } = await doorFor(t, {}, { settings: { server: { shutdown_delay: "10m" } } });
    gateway.child.signal("SIGTERM");
    await gateway.child.until(async () => (await gateway.admin("/readyz")).status === 503, "turn red");
    const link = await openFrames(t, url);
    const stream = link.begin(fieldsOf(`${url}/healthz`));
    await waitFor(() => link.goaway === "NO_ERROR", "GOAWAY", { timeout: 10_000 });
    await link.lengthsOf([stream]);
    assert.equal(await link.outcome(stream), 200);
  });
});
