// The ways to prove a key, with their progress and errors: for signing in, joining, linking a key and recovery.
import { TurnstrError } from "./api.js";
import { button, copyButton, el, icon, notice, notify, outsideButton, outsideLink } from "./dom.js";
import { explain } from "./messages.js";
import { askRemoteSigner, expectKey, extensionKey, looksSecret, signWithExtension } from "./signers.js";

/**
 * @import {SignedEvent, Template} from "./api.js"
 * @import {Progress, RemoteOptions} from "./signers.js"
 * @typedef {{type: "nip07" | "nip46", pubkey?: string, bunker?: string}} Way
 * @typedef {Way & RemoteOptions} Attempt
 */

/** A page can have several, and their ids must differ. */
let made = 0;

export class Chooser {
  #run;
  #id = `chooser-${++made}`;
  #alert = el("div", { role: "alert", id: `${this.#id}-alert` });
  #field = el("input", {
    id: `${this.#id}-address`,
    placeholder: "bunker://… or name@example.com",
    "aria-describedby": this.#alert.id,
    required: "",
    inputmode: "email",
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
  });
  #menu = el("div", { class: "stack" });
  #detail = el("div", { class: "stack" });
  #status = el("p", { class: "status", role: "status" });
  #progress = el("div", { class: "stack progress", tabindex: "-1", hidden: "" });
  #help = firstSteps();
  #attempt = new AbortController();
  /** @type {Element | null} */
  #opener = null;

  /**
   * @param {HTMLElement} root
   * @param {object} options
   * @param {string} options.verb
   * @param {(attempt: Attempt) => Promise<unknown>} options.run
   * @param {Node} [options.lead] Goes above the buttons.
   * @param {boolean} [options.forNewcomers] Whether to say where a key can be had.
   */
  constructor(root, { verb, run, lead, forNewcomers = true }) {
    this.#run = run;
    const ways = [
      button({}, () => this.begin({ type: "nip07" }), icon("extension"), `${verb} with extension`),
      button({}, () => this.begin({ type: "nip46" }), icon(isHandheld() ? "phone" : "qr"), "Use a signer app"),
    ];
    // Few phones have an extension. Its button stays, since one may yet load.
    if (isHandheld() && !("nostr" in globalThis)) ways.reverse();
    ways[0].classList.add("primary");
    this.#menu.append(lead ?? "", ...ways, el("p", { class: "divider", "aria-hidden": "true" }, "or"), this.#form());
    this.#progress.append(
      this.#detail,
      this.#status,
      button({ class: "quiet" }, () => this.reset(), "Cancel"),
    );
    root.replaceChildren(this.#alert, this.#menu, this.#progress, forNewcomers ? this.#help : "");
  }

  /** Whether an attempt is under way, or has succeeded. */
  get isBusy() {
    return this.#menu.hidden;
  }

  #form() {
    const field = this.#field;
    const form = el(
      "form",
      {},
      el("label", { for: field.id }, "Bunker link or Nostr address"),
      el("div", { class: "inline" }, field, el("button", {}, "Connect")),
    );
    const refuseSecret = () => this.fail(new TurnstrError("SECRET_KEY", "A secret key was entered."));
    field.addEventListener("input", (event) => {
      if (!looksSecret(field.value)) return notify(this.#alert);
      // A key that is being typed stays, or its second half would pass for an address.
      if (/** @type {InputEvent} */ (event).data?.length !== 1) field.value = "";
      refuseSecret();
    });
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      if (!looksSecret(field.value)) return this.begin({ type: "nip46", bunker: field.value });
      field.value = "";
      refuseSecret();
    });
    return form;
  }

  /** @param {Way} way */
  async begin(way) {
    this.reset();
    const { signal } = (this.#attempt = new AbortController());
    this.#opener = document.activeElement;
    this.#menu.hidden = true;
    this.#progress.hidden = false;
    this.#progress.focus();
    this.#status.textContent = way.type === "nip07" ? "Approve the request in your extension…" : "Connecting…";
    try {
      await this.#run({ ...way, signal, onProgress: (progress) => this.#show(progress) });
      this.#field.value = "";
    } catch (error) {
      if (signal.aborted) return;
      this.reset();
      this.fail(error);
    }
  }

  /** Drops any attempt and shows the choices again. */
  reset() {
    const wasWaiting = this.#menu.hidden;
    this.#attempt.abort();
    notify(this.#alert);
    this.#detail.replaceChildren();
    this.#progress.hidden = true;
    this.#menu.hidden = false;
    if (wasWaiting && this.#opener instanceof HTMLElement) this.#opener.focus();
  }

  /** @param {unknown} error */
  fail(error) {
    notify(this.#alert, explain(error));
    if (error instanceof TurnstrError && error.code === "NO_EXTENSION") this.#help.open = true;
  }

  /** @param {Progress} progress */
  #show(progress) {
    if (progress.stage === "scan") {
      this.#detail.replaceChildren(...codeToScan(progress));
      this.#status.textContent = "Waiting for your signer app…";
    } else if (progress.stage === "auth_url") {
      const url = new URL(progress.url);
      this.#detail.replaceChildren(
        el("p", { class: "muted" }, "Your signer asks you to approve this on its own page."),
        outsideButton(url, `Approve at ${url.host}`),
      );
      this.#status.textContent = "Waiting for your approval…";
    } else {
      this.#detail.replaceChildren();
      this.#status.textContent =
        progress.stage === "signing" ? "Approve the request in your signer…" : "Reaching your signer…";
    }
  }
}

/** @param {{uri: string, qr: string}} code */
function codeToScan({ uri, qr }) {
  const relays = new URLSearchParams(uri.slice(uri.indexOf("?"))).getAll("relay");
  const local = relays.every((relay) =>
    /^wss?:\/\/(127(\.\d+){3}|0\.0\.0\.0|\[::1?\]|([^/:]+\.)?localhost)(:|\/|$)/i.test(relay),
  );
  const text = el("code", { class: "block", hidden: "" }, uri);
  const copy = copyButton("Copy link", uri, text);
  const picture = el("img", {
    class: "qr",
    alt: "QR code for your signer app",
    src: `data:image/svg+xml,${encodeURIComponent(qr)}`,
  });
  /** @param {string} look */
  const open = (look) => el("a", { class: `button ${look}`, href: uri }, icon("out"), "Open signer app");
  // A phone cannot scan its own screen.
  const ways = isHandheld()
    ? [open("primary"), copy, text, el("p", { class: "divider" }, "or scan with another device"), picture]
    : [
        picture,
        el("p", { class: "muted" }, "Scan this with a signer app, such as Amber or Primal."),
        el("div", { class: "inline even" }, open("small"), copy),
        text,
      ];
  if (!local) return ways;
  const warning =
    `A phone cannot reach the relay in this code (${relays[0]}). Only a signer on this computer can use it. ` +
    "With a key file, give the link to “turnstr approve”.";
  return [...ways, notice(warning, "warning")];
}

/** Whether this is a phone or a tablet. */
const isHandheld = () => matchMedia("(pointer: coarse)").matches;

/** Where someone with no key, or nothing to sign with, can get one. */
function firstSteps() {
  const apps = el(
    "li",
    {},
    "On a phone, get a signer app, such as ",
    outsideLink("https://github.com/greenart7c3/Amber", "Amber"),
    " or ",
    outsideLink("https://primal.net", "Primal"),
    ".",
  );
  const extensions = el(
    "li",
    {},
    "On a computer, add an extension, such as ",
    outsideLink("https://getalby.com", "Alby"),
    " or ",
    outsideLink("https://github.com/fiatjaf/nos2x", "nos2x"),
    ".",
  );
  return el(
    "details",
    { class: "help" },
    el("summary", {}, "No Nostr key or signer yet?"),
    el("p", {}, "A key is free. A signer makes one for you, keeps it, and asks you before it signs."),
    el("ul", {}, ...(isHandheld() ? [apps, extensions] : [extensions, apps])),
    el("p", {}, "Then come back, and load this page again."),
  );
}

/**
 * Has the chosen signer sign a fresh challenge, without signing anyone in.
 * @param {Attempt} attempt
 * @param {() => Promise<{event: Template}>} fetchChallenge
 * @returns {Promise<SignedEvent>}
 */
export async function signChallenge(attempt, fetchChallenge) {
  if (attempt.type === "nip46") {
    const { event } = await fetchChallenge();
    return (await askRemoteSigner(new URL("/", location.href), { event }, attempt)).event;
  }
  const pubkey = await extensionKey(attempt);
  const event = await signWithExtension({ ...(await fetchChallenge()).event, pubkey }, attempt.signal);
  expectKey(attempt.pubkey, event.pubkey, "extension");
  return event;
}
