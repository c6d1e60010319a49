// With no terminal to ask on, a command that cannot be undone needs --yes.
import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeProtectedHeader } from "jose";
import { startGateway } from "../support/gateway.js";
import { bearer, login } from "../support/nostr.js";
import { assertSignedIn } from "../support/sessions.js";
import { assertStopped } from "../support/settings.js";

const gateway = await startGateway();

for (const [name, argument] of Object.entries({
  "accounts delete": (grant) => grant.npub,
  "keys withdraw": (grant) => decodeProtectedHeader(grant.access_token).kid,
})) {
  test(`${name} does nothing, whatever is piped to it, until it is given --yes`, async () => {
    const grant = await login(gateway);
    const run = (input, ...more) => gateway.cli([...name.split(" "), ...more, "--", argument(grant)], { input });
    for (const input of ["", "n\n", "y\n"]) assertStopped(await run(input), /nothing was done/, /--yes/);
    assertStopped(await run("", "--json"), /--yes/);
    await assertSignedIn(gateway, grant);

    const { code, output } = await run("n\n", "--yes");
    assert.equal(code, 0, output);
    assert.equal((await gateway.get("/v1/me", bearer(grant.access_token))).status, 401);
  });
}
