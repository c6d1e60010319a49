// Whoever closes a TCP connection first keeps its port for a minute. No client can make the gateway do so at an app.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { after, describe, test } from "node:test";
import { answered, connect } from "../support/budgets.js";
import { PUBLIC } from "../support/door.js";
import { startGateway } from "../support/gateway.js";
import { dial, recordingRelay, relayApp } from "../support/guarded.js";
import { race } from "../support/http.js";
import { waitFor } from "../support/process.js";
import { openSocket } from "../support/streams.js";
import { appFor, rawServerFor } from "../support/upstreams.js";

const [ESTABLISHED, TIME_WAIT] = ["01", "06"];
const OK = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
const LONG = OK.replace(": 0", ": 1000");

/** The sockets that have dialled the port of `url`, as `{local, state}`. */
function socketsTo({ url }) {
  const remote = `0100007F:${Number(new URL(url).port).toString(16).toUpperCase().padStart(4, "0")}`;
  const rows = readFileSync("/proc/net/tcp", "utf8").split("\n");
  const sockets = rows.map((row) => row.trim().split(/\s+/)).filter((fields) => fields[2] === remote);
  return sockets.map(([, local, , state]) => ({ local, state }));
}

const gateway = await startGateway({ server: { workers: 1 } });
after(() => gateway.kill());

/** Puts `server` behind the gateway, runs `action(host)`, and asserts that no port to it stays taken. */
async function assertFreesPorts(server, action, { app = PUBLIC, kept = 0 } = {}) {
  const name = `app${new URL(server.url).port}`;
  // An earlier test may have had the same port.
  const earlier = new Set(socketsTo(server).map(({ local }) => local));
  assert.ok(
    await gateway.reload({ apps: { [name]: relayApp(name, server, { protocol: "http", allow: ["*"], ...app }) } }),
  );
  await action(`${name}.localhost`, name);
  const states = () => socketsTo(server).flatMap(({ local, state }) => (earlier.has(local) ? [] : [state]));
  const isSettled = () => {
    const open = states().filter((state) => state !== TIME_WAIT);
    return open.length <= kept && open.every((state) => state === ESTABLISHED);
  };
  await waitFor(isSettled, "the connections to end", { interval: 100 });
  assert.equal(states().filter((state) => state === TIME_WAIT).length, 0, "ports in TIME_WAIT");
}

/** Sends five requests, and waits for the start of each answer. */
const sendFive = (t, line, host, rest = "\r\n") =>
  race(5, async () => {
    const connection = await connect(t, gateway, `${line} HTTP/1.1\r\nHost: ${host}\r\n${rest}`);
    assert.equal(await answered(connection), "200");
    return connection;
  });

describe("the gateway keeps no port in TIME_WAIT", () => {
  for (const [line, answer, rest] of [
    ["HEAD /", LONG],
    ["POST /", OK, "Content-Length: 2\r\n\r\nhi"],
  ]) {
    test(`after ${line} at an app that closes, if late`, async (t) => {
      const server = await rawServerFor(t, (socket) => socket.write(answer));
      await assertFreesPorts(server, async (host) => {
        await sendFive(t, line, host, rest);
        for (const socket of server.sockets) socket.end();
      });
    });

    test(`after ${line} at an app that does not`, async (t) => {
      await assertFreesPorts(await rawServerFor(t, (socket) => socket.write(answer)), (host) =>
        sendFive(t, line, host, rest),
      );
    });
  }

  test("after downloads that are abandoned", async (t) => {
    const server = await rawServerFor(t, (socket) => socket.write(`${LONG}first`));
    await assertFreesPorts(server, async (host) => {
      for (const { socket } of await sendFive(t, "GET /", host)) socket.destroy();
    });
  });

  test("after requests that are abandoned before their answer", async (t) => {
    const server = await rawServerFor(t, () => {});
    await assertFreesPorts(server, async (host) => {
      const connections = await race(5, () => connect(t, gateway, `GET / HTTP/1.1\r\nHost: ${host}\r\n\r\n`));
      await waitFor(() => server.heads.length === 5, "the requests to arrive");
      for (const { socket } of connections) socket.destroy();
    });
  });

  test("after a burst that leaves more idle connections than it keeps", async (t) => {
    const server = await rawServerFor(t, () => {
      if (server.heads.length === 270) for (const socket of server.sockets) socket.write(OK);
    });
    await assertFreesPorts(server, (host) => race(54, () => sendFive(t, "GET /", host)), { kept: 256 });
  });

  for (const protocol of ["http", "relay"]) {
    test(`after sockets to a server of the protocol "${protocol}" that never closes`, async (t) => {
      const server = await rawServerFor(t, (socket, head) => {
        const key = /^sec-websocket-key: (\S+)/im.exec(head)[1];
        const accept = createHash("sha1").update(`${key}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`).digest("base64");
        socket.write(
          `HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: ${accept}\r\n\r\n`,
        );
      });
      const visit = (host, name) => race(5, async () => (await dial(gateway, name)).close());
      await assertFreesPorts(server, visit, { app: { protocol, ...PUBLIC } });
    });
  }

  for (const leave of ["close", "terminate"]) {
    test(`after WebSockets that their clients ${leave}`, async (t) => {
      await assertFreesPorts(await appFor(t, "chat"), (host) =>
        race(5, async () => {
          const { socket } = await openSocket(`http://127.0.0.1:${gateway.port}/`, { headers: { host } });
          socket[leave]();
          await once(socket, "close");
        }),
      );
    });

    test(`after sockets to a guarded relay that their clients ${leave}`, async () => {
      const visit = async (name) => {
        const client = await dial(gateway, name);
        client.socket[leave]();
        await client.ended();
      };
      const app = { protocol: "relay" };
      await assertFreesPorts(await recordingRelay(), (host, name) => race(5, () => visit(name)), { app });
    });
  }
});
