// What the holder of a grant can do with it.
import assert from "node:assert/strict";
import { assertOk, assertRefused } from "./http.js";
import { bearer } from "./nostr.js";

export const refresh = (gateway, { refresh_token }) => gateway.post("/v1/refresh", { refresh_token });

const useBoth = (gateway, grant) =>
  Promise.all([bearer(grant.access_token), { cookie: grant.cookie }].map((headers) => gateway.get("/v1/me", headers)));

/** Asserts that the token and the cookie of a login both work. */
export async function assertSignedIn(gateway, grant) {
  for (const response of await useBoth(gateway, grant)) assert.equal(assertOk(response).account, grant.account);
}

/** Asserts that the token, the cookie and the refresh token of a login are all revoked. */
export async function assertSignedOut(gateway, grant) {
  for (const response of [...(await useBoth(gateway, grant)), await refresh(gateway, grant)])
    assertRefused(response, 401, "REVOKED");
}

/** `text` with its character at `index` replaced by another. */
export const tamper = (text, index) => text.slice(0, index) + (text[index] === "A" ? "B" : "A") + text.slice(index + 1);
