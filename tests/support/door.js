// A gateway that ends TLS itself, and its apps.
import { randomUUID } from "node:crypto";
import { startApp } from "./app.js";
import { prepareGateway } from "./gateway.js";
import { freePort, waitFor } from "./process.js";
import { issue } from "./tls.js";

/** The settings of an app that anyone may use without a credential. */
export const PUBLIC = { rules: [{ path: "/", public: true }] };

/** Writes a certificate and its key beside a gateway's settings, and gives the entry for `tls.certificates`. */
export function install(gateway, name, { cert, key }) {
  const entry = { chain: `${name}-chain.pem`, key: `${name}-key.pem` };
  gateway.writeFile(entry.chain, cert);
  gateway.writeFile(entry.key, key);
  return entry;
}

/**
 * Sets up a gateway at https://auth.test, or at `host`, and starts its apps, but not the gateway.
 * `apps` is as for `startSite`, but an app's default host is `NAME.test`. One certificate, installed as "site",
 * names every host. `settings`, or `settings(gateway)`, is laid over all that.
 *
 * Gives `{port, url, gateway, apps, certificate, origin(host), stop}`. `port` is that of the TLS listener.
 */
export async function prepareDoor(apps = {}, { host = "auth.test", settings = {}, env } = {}) {
  const [gateway, port] = [await prepareGateway({}, env), await freePort()];
  const origin = (name) => `https://${name}:${port}`;
  const door = { port, url: origin(host), gateway, apps: {}, origin };
  door.stop = async () => {
    await gateway.kill();
    for (const app of Object.values(door.apps)) app.close();
  };
  for (const [name, { host = `${name}.test`, handler, ...policy }] of Object.entries(apps)) {
    const app = (door.apps[name] = { ...(await startApp(name, handler)), name, host, origin: origin(host) });
    gateway.configure({ apps: { [name]: { origins: [app.origin], allow: ["*"], upstream: app.url, ...policy } } });
  }
  door.certificate = await issue([host, ...Object.values(door.apps).map((app) => app.host)]);
  const tls = { listen: `127.0.0.1:${port}`, certificates: [install(gateway, "site", door.certificate)] };
  gateway.configure({ server: { public_url: door.url }, tls }).configure(settings);
  return door;
}

/** Like `prepareDoor`, and running. */
export async function startDoor(apps, options) {
  const door = await prepareDoor(apps, options);
  await door.gateway.start();
  return door;
}

/** Like `startDoor`, and stopped when the test `t` ends. */
export async function doorFor(t, apps, options) {
  const door = await startDoor(apps, options);
  t.after(door.stop);
  return door;
}

/** Opens an answer of `app` that begins with "first, " and stays open. Gives the client's `incoming` and the app's `outgoing`. */
export async function follow(client, app, headers) {
  const path = `/${randomUUID()}`;
  let outgoing;
  app.routes[path] = (_, response) => (outgoing = response).write("first, ");
  const started = client.start(app.origin + path, { headers });
  started.outgoing.end();
  const { incoming } = await started.answer;
  return { incoming, outgoing };
}

/** The log lines of a gateway's latest run that have this message and at least these fields. */
export const linesOf = (gateway, message, fields = {}) =>
  gateway.logs().filter((line) => Object.entries({ message, ...fields }).every(([key, value]) => line[key] === value));

/** Waits for such a line, and gives the first. */
export const logged = (gateway, message, fields) =>
  gateway.child.until(() => linesOf(gateway, message, fields)[0], `log "${message}"`);

/** Waits until the samples with this name and these labels add up to `value`. */
export function measured(gateway, name, labels, value) {
  return waitFor(
    async () => {
      const samples = (await gateway.metrics()).filter((sample) => sample.name === name);
      const sum = await gateway.metric(name, labels);
      if (!samples.length || sum !== value) throw new Error(`the samples are ${JSON.stringify(samples)}`);
      return true;
    },
    `${name}${JSON.stringify(labels)} to be ${value}`,
  );
}

/** The values that a label takes among the samples with this name, sorted. */
export async function labelValues(gateway, name, label) {
  const samples = (await gateway.metrics()).filter((sample) => sample.name === name);
  return [...new Set(samples.map(({ labels }) => labels[label]))].sort();
}
