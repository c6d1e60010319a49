// A proxied request in plain HTTP/1.1, rotating over 1,000 users' tokens. The peers' JWTs have the claims of turnstr's.
//
// Each second at full load is followed by one at half of the rate just reached, which gives the latency. Requests then
// leave on an even schedule, as far as wrk's timer of 1 ms allows, and are timed from when they are sent.
import { SignJWT, decodeJwt } from "jose";
import { request } from "../../tests/support/http.js";
import { bearer, now } from "../../tests/support/nostr.js";
import { freePort } from "../../tests/support/process.js";
import { startMeter } from "./cores.js";
import { BODY, HOST, JWT_SECRET, startApp, startAskingNginx, startEnvoy, startHaproxy, startNginx } from "./peers.js";
import { alternate, median, number, report, sample } from "./rounds.js";
import { assertRefuses, signIn, spoil, startTurnstr, writeTokens } from "./turnstr.js";
import { wrk } from "./wrk.js";

const signJwt = (claims, alg = "HS256") => new SignJWT(claims).setProtectedHeader({ alg, typ: "JWT" }).sign(JWT_SECRET);

async function startContenders(app) {
  const frontPort = await freePort();
  const origins = ({ port }) => [port, frontPort].map((each) => `http://${HOST}:${each}`);
  const gateway = await startTurnstr((own) => ({
    apps: { wiki: { origins: origins(own), allow: ["*"], upstream: `http://127.0.0.1:${app.port}` } },
  }));

  const tokens = await signIn(gateway);
  const jwts = await Promise.all(tokens.map((token) => signJwt(decodeJwt(token))));
  const claims = decodeJwt(jwts[0]);
  const ours = { tokenFile: writeTokens(tokens), badTokens: spoil(tokens[0]) };
  const theirs = {
    tokenFile: writeTokens(jwts),
    badTokens: {
      ...spoil(jwts[0]),
      "another algorithm": await signJwt(claims, "HS384"),
      "an expiry in the past": await signJwt({ ...claims, exp: now() - 3600 }),
    },
  };

  const running = ({ url, child }, ...more) => ({ url, processes: [child, ...more] });
  const front = await startAskingNginx(app, gateway, frontPort);
  return [
    { name: "turnstr", url: `http://${HOST}:${gateway.port}/`, processes: [gateway.child], ...ours },
    { name: "nginx with no check", ...running(await startNginx(app)), ...ours, badTokens: {} },
    { name: "HAProxy with a JWT", ...running(await startHaproxy(app)), ...theirs },
    { name: "Envoy with a JWT", ...running(await startEnvoy(app)), ...theirs },
    { name: "nginx asking turnstr, together", ...running(front, gateway.child), ...ours },
  ];
}

async function atPeak({ url, processes, tokenFile }) {
  const meter = startMeter(processes);
  const { count, seconds } = await wrk(url, { tokenFile, length: BODY.length });
  return sample(count, { ...meter(), seconds });
}

async function atPeakThenHalf(contender) {
  const peak = await atPeak(contender);
  const { url, tokenFile } = contender;
  const { count, seconds, p50, p99 } = await wrk(url, { tokenFile, length: BODY.length, rate: peak.rate / 2 });
  return { ...peak, halfRate: count / seconds, p50, p99 };
}

export async function plain() {
  const app = await startApp();
  const contenders = await startContenders(app);
  for (const { name, url, badTokens } of contenders) {
    await assertRefuses(name, badTokens, (token) => request(url, { headers: bearer(token) }));
  }

  const results = await alternate(contenders, atPeakThenHalf, atPeak);
  report("A proxied request for 1 KB", results);
  console.log("\nLatency at half of each one's own peak");
  for (const { name, samples } of results) {
    const [rate, p50, p99] = ["halfRate", "p50", "p99"].map((key) => median(samples.map((each) => each[key])));
    console.log(`  ${name}: p99 ${p99.toFixed(2)} ms, p50 ${p50.toFixed(2)} ms, at ${number(rate)}/s`);
  }
  for (const child of [...contenders.flatMap(({ processes }) => processes), app.child]) await child.kill();
}
