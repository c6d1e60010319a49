// Keeping an account from whoever has one of its keys: recovery that unlinks, and mail about every change.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { gatewayFor, startGateway } from "../support/gateway.js";
import { assertOk, assertRefused } from "../support/http.js";
import { confirmEmail, newAddress, setEmail, startMailbox, tokenOf } from "../support/mail.js";
import { bearer, login, newKey, nip98, sign } from "../support/nostr.js";
import { waitFor } from "../support/process.js";
import { assertSignedIn, assertSignedOut } from "../support/sessions.js";

const ADDED = "A key was added to your account at Acme";
const REMOVED = "A key was removed from your account at Acme";
const RECOVERED = "Your account was recovered at Acme";
const DELETED = "Your account was deleted at Acme";
const EMAIL_CHANGED = "Your recovery email was changed at Acme";
const EMAIL_REMOVED = "Your recovery email was removed at Acme";

const ui = { title: "Acme" };
const mailbox = await startMailbox();
const gateway = await startGateway({ ui, mail: mailbox.settings });

/** A signed-in user with a confirmed address. */
class User {
  static async create(at = gateway, box = mailbox) {
    const grant = await login(at);
    return Object.assign(new User(), { at, box, grant, email: await confirmEmail(at, box, grant) });
  }

  call(method, target, json) {
    return this.at.request(target, { method, json, headers: bearer(this.grant.access_token) });
  }

  async tryLink(key) {
    const { event } = assertOk(await this.call("POST", "/v1/me/keys/challenge", {}));
    return this.call("POST", "/v1/me/keys", { event: sign(key, event) });
  }

  async link(key = newKey()) {
    assertOk(await this.tryLink(key));
    return key;
  }

  unlink(key) {
    return this.call("DELETE", `/v1/me/keys/${key.pubkey}`);
  }

  async keys() {
    return assertOk(await this.call("GET", "/v1/me/keys"))
      .keys.map(({ pubkey }) => pubkey)
      .sort();
  }

  async recoveryToken() {
    const nth = this.box.links(this.email).length + 1;
    assertOk(await this.at.post("/v1/recover", { email: this.email }));
    return tokenOf(await this.box.link(this.email, nth));
  }

  async tryRecover(key, choices) {
    const token = await this.recoveryToken();
    const { event } = assertOk(await this.at.post("/v1/recover/challenge", { token }));
    return this.at.post("/v1/recover/complete", { token, event: sign(key, event), ...choices });
  }

  /** Recovers the account, and goes on with the new session. */
  async recover(key, choices) {
    const response = await this.tryRecover(key, choices);
    this.grant = { ...assertOk(response), cookie: response.cookies[0].pair, key };
    return key;
  }

  /** The mails to an address that carry no token. */
  notices(email = this.email) {
    return this.box.to(email).filter(({ text }) => !/https?:\/\/\S+#/.test(text));
  }

  notice(subject) {
    return waitFor(() => this.notices().find((mail) => mail.subject === subject), `the notice "${subject}"`);
  }

  subjects(email) {
    return this.notices(email).map(({ subject }) => subject);
  }
}

describe("recovery", () => {
  test("with unlink_old_keys, no old key gets back into the account", async () => {
    const user = await User.create();
    const old = [user.grant, await login(gateway, await user.link())];
    const key = await user.recover(newKey(), { unlink_old_keys: true });
    assert.deepEqual(await user.keys(), [key.pubkey]);

    for (const grant of old) {
      await assertSignedOut(gateway, grant);
      const signed = await gateway.get("/v1/me", { authorization: nip98(grant.key, `${gateway.url}/v1/me`) });
      assert.equal(assertOk(signed).account, null);
      const again = await login(gateway, grant.key);
      assert.notEqual(again.account, grant.account);
      const unlinking = { method: "DELETE", headers: bearer(again.access_token) };
      assertRefused(await gateway.request(`/v1/me/keys/${key.pubkey}`, unlinking), 404, "NOT_FOUND");
    }
    await assertSignedIn(gateway, user.grant);
    assert.equal(assertOk(await user.call("GET", "/v1/me/email")).email, user.email);
  });

  test("leaves the old keys linked unless it is asked", async () => {
    const user = await User.create();
    const keys = [user.grant.key, newKey(), newKey()];
    await user.recover(keys[1]);
    await user.recover(keys[2], { unlink_old_keys: false });
    assert.deepEqual(await user.keys(), keys.map(({ pubkey }) => pubkey).sort());
  });

  test("with a key that is linked already is refused, and unlinks nothing", async () => {
    const user = await User.create();
    const spare = await user.link();
    assertRefused(await user.tryRecover(spare, { unlink_old_keys: true }), 409, "CONFLICT");
    assert.deepEqual(await user.keys(), [user.grant.pubkey, spare.pubkey].sort());
  });

  test("that is refused unlinks nothing", async () => {
    const [user, other] = [await User.create(), await login(gateway)];
    assertRefused(await user.tryRecover(other.key, { unlink_old_keys: true }), 409, "CONFLICT");
    assertRefused(await user.tryRecover(newKey(), { unlink_old_keys: "yes" }), 400, "MALFORMED");
    assert.deepEqual(await user.keys(), [user.grant.pubkey]);
    await assertSignedIn(gateway, other);
  });
});

describe("the confirmed address is told", () => {
  test("of a key that is linked, and of one that is unlinked", async () => {
    const user = await User.create();
    const key = await user.link();
    assert.ok((await user.notice(ADDED)).text.includes(key.npub));
    assertOk(await user.unlink(key));
    assert.ok((await user.notice(REMOVED)).text.includes(key.npub));
    assert.deepEqual(user.subjects(), [ADDED, REMOVED]);
  });

  for (const unlink_old_keys of [false, true]) {
    test(`of a recovery (unlink_old_keys: ${unlink_old_keys})`, async () => {
      const user = await User.create();
      const key = await user.recover(newKey(), { unlink_old_keys });
      assert.ok((await user.notice(RECOVERED)).text.includes(key.npub));
    });
  }

  test("of the account's deletion", async () => {
    const user = await User.create();
    assertOk(await user.call("DELETE", "/v1/me"));
    assert.ok((await user.notice(DELETED)).text.includes(user.grant.npub));
  });

  test("of its removal", async () => {
    const user = await User.create();
    assertOk(await setEmail(gateway, user.grant, null));
    assert.ok((await user.notice(EMAIL_REMOVED)).text.includes(user.grant.npub));
  });

  test("of its replacement, after which the new address is told instead", async () => {
    const user = await User.create();
    const [first, second] = [user.email, await confirmEmail(gateway, mailbox, user.grant)];
    assert.ok((await user.notice(EMAIL_CHANGED)).text.includes(user.grant.npub));
    user.email = second;
    await user.link();
    await user.notice(ADDED);
    assert.deepEqual([user.subjects(first), user.subjects(second)], [[EMAIL_CHANGED], [ADDED]]);
  });

  test("of changes while another address is pending, and that one is not", async () => {
    const [user, pending] = [await User.create(), newAddress()];
    assertOk(await setEmail(gateway, user.grant, pending));
    await user.link();
    await user.notice(ADDED);
    assertOk(await setEmail(gateway, user.grant, null));
    await user.notice(EMAIL_REMOVED);
    assert.deepEqual([user.subjects(), user.subjects(pending)], [[ADDED, EMAIL_REMOVED], []]);
  });

  test("of nothing that was refused or changed nothing", async () => {
    const [user, other] = [await User.create(), await login(gateway)];
    assertRefused(await user.tryLink(other.key), 409, "CONFLICT");
    assertRefused(await user.unlink(other.key), 404, "NOT_FOUND");
    assertRefused(await user.unlink(user.grant.key), 409, "CONFLICT");
    await confirmEmail(gateway, mailbox, user.grant, user.email);
    assertOk(await user.call("DELETE", "/v1/me"));
    await user.notice(DELETED);
    assert.deepEqual(user.subjects(), [DELETED]);
  });
});

describe("a notice", () => {
  test("is sent when the quotas for links are used up, and uses none of them", async (t) => {
    const limited = await gatewayFor(t, { ui, mail: { ...mailbox.settings, per_ip: "2/h", per_address: "1/h" } });
    const user = await User.create(limited);
    for (let count = 0; count < 3; count++) await user.link();
    await waitFor(() => user.notices().length === 3);
    await user.recoveryToken();
    assertRefused(await limited.post("/v1/recover", { email: user.email }), 429, "RATE_LIMITED");
    assertOk(await setEmail(limited, user.grant, null));
    await user.notice(EMAIL_REMOVED);
  });

  test("does not hold up the change, and is tried again when the mail server puts it off", async (t) => {
    let putOff;
    const box = await startMailbox(({ subject }) => {
      if (subject === ADDED && !putOff) return new Promise((_, reject) => (putOff = reject));
    });
    t.after(box.close);
    const user = await User.create(await gatewayFor(t, { ui, mail: box.settings }), box);
    const key = await user.link();
    await waitFor(() => putOff, "the first attempt");
    assert.ok((await user.keys()).includes(key.pubkey));
    assert.deepEqual(user.subjects(), []);
    putOff(Object.assign(new Error("try later"), { responseCode: 451 }));
    assert.ok((await user.notice(ADDED)).text.includes(key.npub));
  });

  test("that cannot be sent fails no change", async (t) => {
    const box = await startMailbox();
    const user = await User.create(await gatewayFor(t, { ui, mail: box.settings }), box);
    box.close();
    assertOk(await user.unlink(await user.link()));
    assertOk(await setEmail(user.at, user.grant, null));
  });

  test("of one kind goes out 30 times an hour, and a flood of those hides no other kind", async () => {
    const user = await User.create();
    for (let count = 0; count < 32; count++) assertOk(await user.unlink(await user.link()));
    await waitFor(() => user.notices().length >= 60);
    assertOk(await setEmail(gateway, user.grant, null));
    await user.notice(EMAIL_REMOVED);
    const count = (subject) => user.subjects().filter((sent) => sent === subject).length;
    assert.deepEqual([count(ADDED), count(REMOVED)], [30, 30]);
  });
});
