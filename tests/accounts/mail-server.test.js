// What a mail relay sees of the gateway: its greeting, its headers, its domains and its password.
import assert from "node:assert/strict";
import { test } from "node:test";
import { assertBlamed } from "../support/connecting.js";
import { gatewayFor, prepareGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { confirmEmail, newAddress, setEmail, startMailbox } from "../support/mail.js";
import { login } from "../support/nostr.js";
import { loopbackCertificate } from "../support/relays.js";
import { IN_URL, PASSWORD } from "../support/store-server.js";

// Like many relays, it takes only ASCII addresses.
const mailbox = await startMailbox(undefined, { hideSMTPUTF8: true });
const { smtp_url } = mailbox.settings;

async function firstMail(t, mail, server = {}) {
  const gateway = await gatewayFor(t, { server, mail: { ...mailbox.settings, ...mail } });
  return mailbox.to(await confirmEmail(gateway, mailbox, await login(gateway)))[0];
}

for (const [name, public_url, path, greeting] of [
  ["the public host", "https://auth.example.test:8443", "", "auth.example.test"],
  ["the sender's domain, if the public host is an address", undefined, "", "example.test"],
  ["the sender's domain, if the public host is local", "http://auth.localhost", "", "example.test"],
  ["the URL's path, if it has one", "https://auth.example.test", "/out.example.test", "out.example.test"],
]) {
  test(`the greeting names ${name}`, async (t) => {
    const message = await firstMail(t, { smtp_url: smtp_url + path }, { public_url });
    assert.equal(message.greeting, greeting);
    assert.match(message.head, /^Message-ID: <[^@\s]{16,}@example\.test>/im);
  });
}

test("international domains of the sender, the recipient and the server are made ASCII", async (t) => {
  // The first letter is a wide one, which the same rules turn into `l`.
  const mail = { smtp_url: smtp_url.replace("127.0.0.1", "ｌocalhost"), from: "Anmeldung <auth@bücher.test>" };
  const gateway = await gatewayFor(t, { mail: { ...mailbox.settings, ...mail } });
  const email = await confirmEmail(gateway, mailbox, await login(gateway), "anna@münchen.test");
  assertOk(await gateway.post("/v1/recover", { email }));
  await mailbox.link(email, 2);
  for (const { head, greeting } of mailbox.to(email)) {
    assert.equal(greeting, "xn--bcher-kva.test");
    assert.match(head, /^From: .*<auth@xn--bcher-kva\.test>/im);
    assert.match(head, /^To: .*anna@xn--mnchen-3ya\.test/im);
    assert.match(head, /^Message-ID: <\S+@xn--bcher-kva\.test>/im);
  }
});

const tls = await loopbackCertificate();
const TRUSTING = { SSL_CERT_FILE: tls.file };

/** Has a gateway send one mail through a relay that wants a password. Gives the answer, and the logins that the relay saw. */
async function sendThrough(t, options, scheme, query, env) {
  const logins = [];
  const relay = await startMailbox(undefined, {
    key: tls.key,
    cert: tls.cert,
    disabledCommands: [],
    allowInsecureAuth: true,
    onAuth({ username, password }, { secure }, done) {
      logins.push({ password, secure });
      done(null, { user: username });
    },
    ...options,
  });
  t.after(relay.close);
  const url = relay.settings.smtp_url.replace("smtp://", `${scheme}://turnstr:${IN_URL}@`) + query;
  const gateway = await gatewayFor(t, { mail: { ...relay.settings, smtp_url: url } }, env);
  return { response: await setEmail(gateway, await login(gateway), newAddress()), logins };
}

for (const [name, ...way] of [
  ["smtps://", { secure: true }, "smtps", ""],
  ["?tls=required", {}, "smtp", "?tls=required"],
]) {
  test(`with ${name} the password goes over TLS, and only to a server that is trusted`, async (t) => {
    const trusted = await sendThrough(t, ...way, TRUSTING);
    assertOk(trusted.response);
    assert.deepEqual(trusted.logins, [{ password: PASSWORD, secure: true }]);
    const unknown = await sendThrough(t, ...way);
    assertRefused(unknown.response, 503, "UNAVAILABLE");
    assert.deepEqual(unknown.logins, []);
  });
}

test("with ?tls=required a server that offers no TLS gets no password", async (t) => {
  const { response, logins } = await sendThrough(t, { hideSTARTTLS: true }, "smtp", "?tls=required", TRUSTING);
  assertRefused(response, 503, "UNAVAILABLE");
  assert.deepEqual(logins, []);
});

const settingsAt = (place) => ({ mail: { ...mailbox.settings, smtp_url: `smtp://turnstr:${IN_URL}@${place}` } });

test("check-config refuses an option that would be ignored", async () => {
  await assertBlamed(settingsAt("localhost:587?starttls=true"), /mail\.smtp_url.*`starttls`/);
  await assertBlamed(settingsAt("localhost:587?tls=true"), /mail\.smtp_url.*tls=required/);
});

test("check-config refuses a password that may cross a network in the clear, unless that is asked for", async () => {
  for (const place of ["mail.example.test", "mail.example.test?tls=opportunistic"])
    await assertBlamed(settingsAt(place), /mail\.smtp_url.*tls=required/);
  for (const place of ["mail.example.test?tls=required", "mail.example.test?tls=off", "127.0.0.1:25"]) {
    const { code, output } = await (await prepareGateway(settingsAt(place))).cli(["check-config"]);
    assert.equal(code, 0, output);
  }
});
