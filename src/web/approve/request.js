// A NIP-46 request in words, for the owner who must judge it.
import { el, formatTime } from "../shared/dom.js";

/**
 * @import {Template} from "../shared/api.js"
 * @typedef {object} Approval
 * @property {string} key
 * @property {string} npub
 * @property {string} client
 * @property {string | null} client_name
 * @property {string} method
 * @property {string[]} params
 * @property {Template | null} event
 * @property {number} expires_at
 * @typedef {{heading: string, rows: [string, Node | string][], always?: string, warning?: string}} Description
 */

/** @type {Record<number, string>} */
const KINDS = {
  0: "profile",
  1: "note",
  3: "follow list",
  4: "direct message",
  5: "deletion",
  6: "repost",
  7: "reaction",
  13: "sealed message",
  9734: "zap request",
  10002: "relay list",
  22242: "relay login",
  24133: "remote-signer message",
  24242: "Blossom authorization",
  27235: "website login",
  30023: "article",
};

const LOGS_IN = "This signature logs in. With it, the app can act as this key at the address in the tags.";
/** The kinds that give the app some power, and do not just publish something. @type {Record<number, string>} */
const WARNINGS = {
  22242: LOGS_IN,
  24133:
    "This is a message between an app and a remote signer. With it, the app can speak as this key to either of them.",
  24242:
    "This signature is a pass for media servers. With it, the app can upload, read or delete files as this key, as the tags say.",
  27235: LOGS_IN,
};

/**
 * Spells out the characters that would hide or reorder what the owner reads.
 * @param {string} text
 */
export const visible = (text) =>
  text.replace(
    /(?![\n\t])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu,
    (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`,
  );

/** @param {string | undefined} text */
const block = (text) => (text ? el("pre", { class: "block" }, visible(text)) : el("span", { class: "muted" }, "None"));

/**
 * @param {string | undefined} permissions
 * @returns {[string, Node | string]}
 */
const asksFor = (permissions) => [
  "Asks for",
  permissions ? block(permissions.replaceAll(",", "\n")) : "The key’s usual permissions",
];

/**
 * @param {Template} event
 * @returns {Description}
 */
function describeEvent({ kind, created_at, tags, content }) {
  return {
    heading: "Sign this event?",
    rows: [
      ["Kind", KINDS[kind] ? `${kind} (${KINDS[kind]})` : String(kind)],
      ["Dated", formatTime(created_at)],
      ["Content", block(content)],
      ["Tags", block(tags.map((tag) => JSON.stringify(tag)).join("\n"))],
    ],
    always: `sign any event of kind ${kind}`,
    warning: WARNINGS[kind],
  };
}

/**
 * @param {Approval} approval
 * @returns {Description}
 */
export function describe({ method, params, event }) {
  if (event) return describeEvent(event);
  const [first, second, third, fourth] = params;
  switch (method) {
    case "connect":
      return { heading: "Connect this app?", rows: [asksFor(third)] };
    case "create_account":
      return {
        heading: "Create this key?",
        rows: [["Address", block(`${first}@${second || location.host}`)], asksFor(fourth)],
        warning: "This service will keep the new key. You become its owner, and the app is connected to it.",
      };
    case "nip04_encrypt":
    case "nip44_encrypt":
      return {
        heading: "Encrypt this message?",
        rows: [
          ["To", block(first)],
          ["Message", block(second)],
        ],
        always: `encrypt any message (${method})`,
      };
    case "nip04_decrypt":
    case "nip44_decrypt":
      return {
        heading: "Decrypt this message?",
        rows: [
          ["From", block(first)],
          ["Ciphertext", block(second)],
        ],
        always: `read any message to or from this key (${method})`,
      };
    case "nip44_get_key":
      return {
        heading: "Reveal a conversation key?",
        rows: [["With", block(first)]],
        always: "have the key of any conversation",
        warning:
          "With it, the app can read and write every past and future message between these two keys. That cannot be taken back.",
      };
    default:
      return {
        heading: "Allow this request?",
        rows: [
          ["Method", block(method)],
          ["Parameters", block(params.join("\n"))],
        ],
        always: `call ${visible(method)}`,
      };
  }
}
