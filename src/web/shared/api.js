// JSON calls to the gateway, and the one error type that everything here throws.

/**
 * @typedef {{pubkey: string, name: string | null, about: string | null, picture: string | null, nip05: string | null}} Profile
 * @typedef {{pubkey: string, npub: string, account: string, username: string, groups: string[], app: string | null, siteless?: true, profile: Profile | null}} User
 * @typedef {Omit<User, "username" | "groups" | "app" | "siteless"> & {new_account: boolean, access_token: string, expires_in: number, refresh_token: string}} Grant
 * @typedef {{kind: number, created_at: number, tags: string[][], content: string, pubkey?: string}} Template
 * @typedef {Template & {id: string, pubkey: string, sig: string}} SignedEvent
 * @typedef {{body?: object, token?: string, account?: string, signal?: AbortSignal, keepalive?: boolean}} CallOptions
 */

export class TurnstrError extends Error {
  /**
   * @param {string} code One of the gateway's error codes, or of this module's.
   * @param {string} message
   * @param {number} [status] The HTTP status, or 0 when the gateway was not the one to refuse.
   */
  constructor(code, message, status = 0) {
    super(message);
    this.name = "TurnstrError";
    this.code = code;
    this.status = status;
  }

  /** Whether the same request may succeed in a moment. */
  get passing() {
    return this.code === "NETWORK" || this.status === 429 || this.status >= 500;
  }
}

/**
 * Gives the answer's JSON, or throws the refusal.
 * @param {string} method
 * @param {string | URL} url
 * @param {CallOptions} [options]
 * @returns {Promise<any>}
 */
export async function call(method, url, { body, token, account, signal, keepalive } = {}) {
  const headers = new Headers();
  if (body) headers.set("Content-Type", "application/json");
  if (token) headers.set("Authorization", `Bearer ${token}`);
  if (account) headers.set("X-Turnstr-Account", account);
  const response = await fetch(url, {
    method,
    headers,
    body: body && JSON.stringify(body),
    signal,
    keepalive,
    cache: "no-store",
  }).catch(() => null);
  const answer = await response?.json().catch(() => null);
  signal?.throwIfAborted();
  if (response?.ok && answer) return answer;
  if (response && answer?.code) throw new TurnstrError(answer.code, answer.message, response.status);
  throw new TurnstrError("NETWORK", "The gateway could not be reached.", response?.status);
}

/**
 * Whether `error` is the gateway's answer with one of these statuses.
 * @param {unknown} error
 * @param {...number} statuses
 */
export const hasStatus = (error, ...statuses) => error instanceof TurnstrError && statuses.includes(error.status);
