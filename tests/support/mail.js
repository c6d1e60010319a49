// An SMTP server on loopback (Nodemailer's) that keeps what it is sent.
import { SMTPServer } from "smtp-server";
import { assertOk } from "./http.js";
import { bearer } from "./nostr.js";
import { freePort, waitFor } from "./process.js";
import { listen } from "./relays.js";

function decode(raw) {
  const split = raw.indexOf("\r\n\r\n");
  const [head, body] = [raw.slice(0, split), raw.slice(split + 4)];
  if (/^content-transfer-encoding: base64/im.test(head)) return { head, text: Buffer.from(body, "base64").toString() };
  if (!/^content-transfer-encoding: quoted-printable/im.test(head)) return { head, text: body };
  return {
    head,
    text: decodeURIComponent(
      body
        .replaceAll("=\r\n", "")
        .replaceAll("%", "%25")
        .replace(/=([0-9A-F]{2})/g, "%$1"),
    ),
  };
}

const LINK = /https?:\/\/\S+#\S+/;
const subjectOf = (head) => /^subject: (.*)$/im.exec(head.replace(/\r\n(?=\s)/g, ""))?.[1];

/**
 * Gives `{settings, messages, to(address), links(address), link(address, nth), close}`.
 * A message is `{from, to, subject, head, text, greeting}`. It is taken once `receive(message)` returns, unless that throws.
 * `options` are those of `SMTPServer`.
 */
export async function startMailbox(receive = () => {}, options = {}) {
  const messages = [];
  const smtp = new SMTPServer({
    disabledCommands: ["AUTH", "STARTTLS"],
    disableReverseLookup: true,
    ...options,
    async onData(stream, { envelope, hostNameAppearsAs: greeting }, done) {
      const { head, text } = decode(Buffer.concat(await stream.toArray()).toString());
      const to = envelope.rcptTo.map(({ address }) => address);
      const message = { from: envelope.mailFrom.address, to, subject: subjectOf(head), head, text, greeting };
      try {
        await receive(message);
      } catch (error) {
        return done(error);
      }
      messages.push(message);
      done();
    },
  }).on("error", () => {});
  const port = await freePort();
  const to = (address) => messages.filter((message) => message.to.includes(address));
  const links = (address) => to(address).flatMap(({ text }) => LINK.exec(text) ?? []);
  return {
    settings: { smtp_url: `smtp://127.0.0.1:${port}`, from: "turnstr@example.test", per_ip: "off", per_address: "off" },
    messages,
    to,
    /** The links with a token in them that this address has been sent. A notice has none. */
    links,
    close: await listen(smtp.server, port),
    /** Waits for the `nth` of those links, and gives it. */
    link: (address, nth = 1) => waitFor(() => links(address)[nth - 1], `link ${nth} to ${address}`),
  };
}

export const tokenOf = (link) => new URL(link).hash.slice(1);

let serial = 0;
export const newAddress = () => `user${++serial}@example.test`;

export const setEmail = (gateway, grant, email) =>
  gateway.request("/v1/me", { method: "PATCH", json: { email }, headers: bearer(grant.access_token) });

/** Gives an account a confirmed address, and gives that address. */
export async function confirmEmail(gateway, mailbox, grant, email = newAddress()) {
  const nth = mailbox.links(email).length + 1;
  assertOk(await setEmail(gateway, grant, email));
  assertOk(await gateway.post("/v1/email/confirm", { token: tokenOf(await mailbox.link(email, nth)) }));
  return email;
}
