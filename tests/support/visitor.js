// As much of a browser as single sign-on needs: cookies by host, and redirects one at a time.
import assert from "node:assert/strict";
import { request } from "./http.js";
import { login, newKey } from "./nostr.js";

export class Visitor {
  #jars = new Map();

  /** The cookies of this URL's host, by name. */
  jar(url) {
    const { hostname } = new URL(url);
    if (!this.#jars.has(hostname)) this.#jars.set(hostname, new Map());
    return this.#jars.get(hostname);
  }

  /** The `Cookie` header for this URL. */
  cookie(url) {
    return [...this.jar(url).values()].join("; ") || undefined;
  }

  /** One navigation, with the options of `request`. */
  async open(url, { headers, ...options } = {}) {
    const response = await request(url.split("#")[0], {
      ...options,
      headers: { accept: "text/html", cookie: this.cookie(url), ...headers },
    });
    for (const { name, pair, attributes } of response.cookies) {
      if (attributes["max-age"] === "0") this.jar(url).delete(name);
      else this.jar(url).set(name, pair);
    }
    return response;
  }

  /** Opens a URL that must redirect, and gives where to. */
  async step(url, options) {
    const response = await this.open(url, options);
    assert.ok([302, 303].includes(response.status), `${url} gave ${response.status} ${response.text}`);
    return response.headers.location;
  }

  /** Signs in to the gateway of a site from `startSite`, and gives the grant. */
  async signIn(site, key = newKey()) {
    const grant = await login(site.gateway, key);
    this.jar(site.url).set(grant.cookie.split("=")[0], grant.cookie);
    return grant;
  }
}
