// Some headers change what a request does. Behind every front, the app gets those that the gateway judged.
import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { outcome } from "../support/check.js";
import { unseen } from "../support/front-world.js";
import { FRONTS, startSite } from "../support/fronts.js";
import { assertOk, request } from "../support/http.js";
import { bearer, login, newKey } from "../support/nostr.js";

const OVERRIDES = ["x-http-method-override", "x-http-method", "x-method-override"];
const RULES = [
  { path: "/shared/board", allow: [] },
  { path: "/kept", methods: ["DELETE"], allow: [] },
];
const MOVE = "MOVE /shared/mine";

/** Requests that pass. */
const HONEST = [
  [MOVE, { destination: "/shared/yours", depth: "infinity" }],
  ["COPY /shared/mine", { destination: "/kept/new", overwrite: "F" }],
  ["PROPFIND /shared/", { depth: "1" }],
  ...OVERRIDES.map((name) => ["POST /kept/note", { [name]: "PUT" }]),
];

/** Requests that the rules close. */
const CLOSED = [
  [MOVE, { destination: "/shared/board/minutes" }],
  [MOVE, { destination: "http://wiki.localhost/shared/board" }],
  ["COPY /shared/mine", { destination: "/kept/old", overwrite: "T" }],
  ["PROPFIND /shared/", { depth: "infinity" }],
  ["PROPFIND /shared/", {}],
  ...OVERRIDES.map((name) => ["POST /kept/note", { [name]: "DELETE" }]),
];

/** Requests that could show the check one thing and the app another, and what the app may get of the first header. */
const TWO_FACED = [
  ["PROPFIND /shared/", { depth: "1", connection: "close, Depth" }, "1"],
  ["PROPFIND /shared/", { depth: ["1", "infinity"] }, "1"],
  ["PROPFIND /shared/", { depth: ["infinity", "1"] }, "1"],
  ["COPY /shared/mine", { overwrite: "F", destination: "/kept/old", connection: "close, Overwrite" }, "F"],
  [MOVE, { destination: "/shared/board/minutes", connection: "close, Destination" }, undefined],
  [MOVE, { destination: ["/shared/yours", "/shared/board/minutes"] }, "/shared/yours"],
  [MOVE, { destination: ["/shared/board", "/shared/yours"] }, "/shared/yours"],
  ...OVERRIDES.flatMap((name) => [
    ["POST /kept/note", { [name]: "DELETE", connection: `close, ${name}` }, undefined],
    ["POST /kept/note", { [name]: ["PUT", "DELETE"] }, "PUT"],
    ["POST /kept/note", { [name.replaceAll("-", "_")]: "DELETE" }, undefined],
  ]),
];

for (const front of FRONTS) {
  describe(`behind ${front}`, () => {
    let site, credential;

    before(async () => {
      site = await startSite(front, { wiki: { rules: RULES } });
      credential = bearer((await login(site.gateway, newKey(), { app: "wiki" })).access_token);
    });
    after(() => site?.stop());

    function send(line, headers) {
      const [method, target] = line.split(" ");
      return request(site.apps.wiki.origin + target, { method, body: "", headers: { ...credential, ...headers } });
    }

    test("what the rules allow reaches the app with its headers", async () => {
      for (const [line, headers] of HONEST) {
        const seen = assertOk(await send(line, headers)).headers;
        for (const [name, value] of Object.entries(headers)) assert.equal(seen[name], value);
      }
    });

    test("what a header leads to a closed path or method is 403", async () => {
      for (const [line, headers] of CLOSED) {
        const response = await unseen(site, () => send(line, headers));
        assert.equal(outcome(response), "403 FORBIDDEN", JSON.stringify(headers));
      }
    });

    test("a header that is repeated, respelt or named in Connection is refused, or arrives as it was judged", async () => {
      for (const [line, headers, harmless] of TWO_FACED) {
        const [{ status, json }, [name]] = [await send(line, headers), Object.keys(headers)];
        if (status === 200) assert.equal(json.headers[name], harmless, JSON.stringify(headers));
        else assert.ok([400, 403].includes(status), `${JSON.stringify(headers)} gave ${status}`);
      }
    });
  });
}
