// Radicale and python-caldav, set up as docs/apps/radicale.md says.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import path from "node:path";
import { after, before, describe, test } from "node:test";
import { request } from "../support/http.js";
import { login, newKey } from "../support/nostr.js";
import { freePort, peerBin, portIsOpen, run, tempDir } from "../support/process.js";
import { Recipe, outputOf, startRecipeSite, startShell } from "../support/recipes.js";
import { peerScript } from "../support/relays.js";
import { basic, usernameOf } from "../support/token-holders.js";

for (const front of ["builtin", "nginx"]) {
  describe(`Radicale behind ${front}`, () => {
    let site, radicale, origin, alice, bob;
    const calendarOf = (user) => `${origin}/${user.username}/work/`;

    async function caldav(password, ...action) {
      const args = [peerScript("caldav_client.py"), origin, password, ...action];
      return JSON.parse(outputOf(await run(peerBin("python"), args, { env: { no_proxy: "*" } })));
    }

    before(async () => {
      const [dir, port, keys] = [tempDir(), await freePort(), [newKey(), newKey()]];
      // Python resolves no name below localhost.
      const recipe = new Recipe("radicale", { 5232: port, "calendar.example.com": "localhost" });
      writeFileSync(path.join(dir, "radicale.conf"), recipe.block("ini"));
      radicale = startShell(recipe.block("sh", "radicale --config"), dir);
      const groups = { staff: keys.map(({ npub }) => npub) };
      site = await startRecipeSite(front, { ...(await recipe.settings()), groups });
      origin = site.apps.calendar.origin;
      [alice, bob] = await Promise.all(
        keys.map(async (key) => ({
          token: await recipe.token(site, key),
          username: await usernameOf(site.gateway, await login(site.gateway, key)),
        })),
      );
      await radicale.until(() => portIsOpen(port));
    });
    after(() => Promise.all([site?.stop(), radicale?.kill()]));

    test("each user's client finds a calendar of their own, with a token as the password", async () => {
      assert.deepEqual(await caldav(alice.token, "add", "Dentist"), { [calendarOf(alice)]: ["Dentist"] });
      assert.deepEqual(await caldav(bob.token, "add", "Football"), { [calendarOf(bob)]: ["Football"] });
    });

    test("one user's client cannot read the other's calendar", async () => {
      assert.deepEqual(await caldav(bob.token, "read", calendarOf(alice)), { error: "AuthorizationError" });
    });

    test("naming the other user, in the header or beside the password, does not open their calendar", async () => {
      assert.match((await request(calendarOf(alice), { headers: basic(alice.token) })).text, /Dentist/);
      for (const claim of [{}, { "X-Remote-User": alice.username }, { X_Remote_User: alice.username }]) {
        const headers = { ...basic(bob.token, alice.username), ...claim };
        assert.equal((await request(calendarOf(alice), { headers })).status, 403, JSON.stringify(claim));
      }
    });

    test("discovery asks for a password, and then leads to the server", async () => {
      const url = `${origin}/.well-known/caldav`;
      assert.match((await request(url)).headers["www-authenticate"], /^Basic /);
      const { status, headers } = await request(url, { headers: basic(alice.token) });
      assert.deepEqual([status, new URL(headers.location, url).href], [301, `${origin}/`]);
    });
  });
}
