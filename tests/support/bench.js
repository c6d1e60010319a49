// `turnstr bench`, run briefly.
import assert from "node:assert/strict";
import { cli } from "./gateway.js";

export const SCENARIOS = ["session", "nip98", "login", "refresh", "nip46", "proxy", "mix", "flood"];

/** The settings of an app that anyone may use, served through the built-in proxy from `upstream`. */
export const openApp = (gateway, upstream) => ({
  origins: [`http://app.localhost:${gateway.port}`],
  allow: ["*"],
  upstream: upstream.url,
});

/** The arguments for a light run against `url`, or against a gateway of its own. `flags` are the options, without dashes. */
export function benchArgs(url, flags) {
  const options = Object.entries({ duration: "1s", connections: 4, keys: 8, ...flags });
  return [
    "bench",
    ...(url ? [url] : []),
    ...options.flatMap(([name, value]) => (value === undefined ? [] : [`--${name}`, String(value)])),
  ];
}

/** Runs it and gives its JSON report. */
export async function bench(url, flags) {
  const { code, stdout, output } = await cli([...benchArgs(url, flags), "--json"], { timeout: 120_000 });
  assert.equal(code, 0, output);
  return JSON.parse(stdout);
}
