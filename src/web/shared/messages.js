// Errors in plain words, for people who know nothing of the protocol.
import { TurnstrError } from "./api.js";

const EXPIRED = "The request expired before it was approved. Please try again.";
const SIGNED_OUT = "Your session has ended. Please sign in again.";
export const BANNED = "The key that you signed in with is banned from this service.";
const LATER = "The service cannot do that right now. Please try again in a moment.";

const WORDS = new Map(
  Object.entries({
    NO_EXTENSION:
      "No Nostr extension was found in this browser. Install or unlock one, such as Alby or nos2x, or use a signer app.",
    DECLINED: "The request was declined in your extension. Nothing was signed.",
    SECRET_KEY:
      "That looks like a secret key. Never paste it into a website: whoever has it can act as you. It was not sent anywhere.",
    SIGNER_REFUSED: "The request was declined in your signer, or it answered for another key.",
    WRONG_SECRET: "Your signer did not accept that link. Most links work only once, so get a new one from the signer.",
    RELAY_UNREACHABLE:
      "The relay or domain that leads to your signer could not be reached. Check the link or address, or try again later.",
    RELAY_REFUSED: "That address points to a private or local network, which this service does not connect to.",
    BAD_SIGNATURE: "The signature was not valid. Please try again, or use another signer.",
    COOKIES_BLOCKED:
      "Your browser did not keep the sign-in cookie. Allow cookies for this site and for the app, then try again.",
    RATE_LIMITED: "There have been too many attempts. Please wait a little, then try again.",
    NETWORK: "The service could not be reached. Check your connection, then try again.",
    TIMED_OUT: EXPIRED,
    CHALLENGE_EXPIRED: EXPIRED,
    BAD_CHALLENGE: EXPIRED,
    UNAUTHENTICATED: SIGNED_OUT,
    STEP_UP: "Please sign in again, to be sure that it is you.",
    REVOKED: SIGNED_OUT,
    TOKEN_EXPIRED: SIGNED_OUT,
    OVERLOADED: LATER,
    UNAVAILABLE: LATER,
  }),
);

/**
 * Other codes get the gateway's own message, which names the cause and the remedy.
 * @param {unknown} error
 */
export function explain(error) {
  if (!(error instanceof TurnstrError)) return "Something went wrong. Please try again.";
  return WORDS.get(error.code) ?? error.message.replace(/^./, (first) => first.toUpperCase()).replace(/[^.!?]$/, "$&.");
}

export const otherAccount = () =>
  new TurnstrError(
    "OTHER_ACCOUNT",
    "Someone else has signed in with this browser, so nothing was changed. Reload the page to go on.",
  );

/**
 * A `catch` handler that gives some codes the meaning they have for one request.
 * @param {Record<string, string>} words
 * @returns {(error: unknown) => never}
 */
export const reword = (words) => (error) => {
  if (!(error instanceof TurnstrError && words[error.code])) throw error;
  throw new TurnstrError("REWORDED", words[error.code]);
};
