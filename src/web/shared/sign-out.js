// Signing out from the pages that any host may show, where only /.turnstr/ reaches the gateway.
import { call, hasStatus } from "./api.js";
import { otherAccount } from "./messages.js";

/** Whom this host's cookie stands for, if the gateway says. @returns {Promise<import("./api.js").User | null>} */
export const userHere = () => call("GET", "/.turnstr/me").catch(() => null);

/**
 * The account to name when signing out of a page that the gateway wrote for `npub`. Throws if another key is signed in.
 * @param {string | null} [npub]
 */
export async function accountOf(npub) {
  const user = await userHere();
  if (user && user.npub !== npub) throw otherAccount();
  return user?.account;
}

/** @param {string} [account] The one on show. */
export const signOutHere = (account) =>
  call("POST", "/.turnstr/logout", { body: {}, account }).catch((error) => {
    throw hasStatus(error, 409) ? otherAccount() : error;
  });
