// Refusals that share their code with others, and differ only in the gateway's words.
import { TurnstrError } from "./api.js";

/**
 * @param {string} code
 * @param {string} words
 * @returns {(error: unknown) => boolean}
 */
const cause = (code, words) => (error) =>
  error instanceof TurnstrError && error.code === code && error.message.includes(words);

export const isBan = cause("FORBIDDEN", "is banned");
export const isOtherKey = cause("FORBIDDEN", "holds another key");
export const isOldKey = cause("CONFLICT", "one of the account's already");
export const isIncompleteLink = cause("BAD_TOKEN", "link is incomplete");

const isClosedRegistration = cause("FORBIDDEN", "registration is closed");

/**
 * The npub that closed registration has refused, or null for any other error.
 * @param {unknown} error
 */
export const refusedNewcomer = (error) =>
  isClosedRegistration(error) ? (/npub1[a-z0-9]{58}/.exec(String(error))?.[0] ?? null) : null;
