// Requests for the account that a page shows. Another tab may have signed in as someone else since, so each names it.
import { TurnstrError, call, hasStatus } from "./api.js";
import { otherAccount } from "./messages.js";
import { stepUp } from "./step-up.js";

/**
 * @import {Turnstr} from "../client.js"
 * @import {Proof} from "./step-up.js"
 */

/** @type {{account: string, onProof?: (proof: Proof) => Promise<unknown>}} */
let shown;

/**
 * Says whose page this is. It comes before any other call of this module.
 * @param {string} account
 * @param {(proof: Proof) => Promise<unknown>} [onProof] A new proof may have changed the key in use.
 */
export function actFor(account, onProof) {
  shown = { account, onProof };
}

/**
 * Like `call`. If the gateway wants a fresh proof, this asks the user for one, and sends the same request again.
 * @param {string} method
 * @param {string} url
 * @param {{body?: object, leaving?: string}} [options] `leaving` is a key that the request unlinks.
 * @returns {Promise<any>}
 */
export async function callAsShown(method, url, { body, leaving } = {}) {
  for (;;) {
    try {
      return await callOnce(method, url, body);
    } catch (error) {
      if (!(error instanceof TurnstrError && error.code === "STEP_UP")) throw error;
    }
    const proof = await stepUp(async () => (await callOnce("GET", "/v1/me/keys")).keys, leaving);
    await shown.onProof?.(proof);
  }
}

/**
 * @param {string} method
 * @param {string} url
 * @param {object} [body]
 */
async function callOnce(method, url, body) {
  try {
    return await call(method, url, { body, account: shown.account });
  } catch (error) {
    // A conflict has other causes too, such as a key that is taken.
    const now = hasStatus(error, 409) ? await call("GET", "/v1/me").catch(() => null) : null;
    throw now && now.account !== shown.account ? otherAccount() : error;
  }
}

/**
 * @param {Turnstr} client
 * @param {boolean} [all]
 */
export const signOutShown = (client, all) =>
  client.logout({ all, account: shown.account }).catch((error) => {
    throw hasStatus(error, 409) ? otherAccount() : error;
  });
