// For tests in which several tabs, or several people, share one browser.
import { press, seeAccount, seeHeading } from "./browser.js";
import { gatewayWithClock } from "./cluster.js";

/** Opens `url` in another tab of the same browser. */
export async function openTab(page, url) {
  const tab = await page.context().newPage();
  await tab.goto(url);
  return tab;
}

/** In another tab, signs out and then in with `key`, which must not be offered a recovery email. Gives that tab. */
export async function changePerson(page, url, extension, key) {
  const tab = await openTab(page, `${url}/account`);
  await press(tab, "Sign out");
  await seeHeading(tab, "Sign in");
  extension.key = key;
  await press(tab, "Sign in with extension");
  await seeAccount(tab, key);
  return tab;
}

/** Tells a page that its user has come back to it, which a headless browser never does by itself. */
export const comeBack = (page) =>
  page.evaluate(() => globalThis.document.dispatchEvent(new Event("visibilitychange", { bubbles: true })));

/** Like `gatewayFor`, but its clock is `seconds` behind until `gateway.catchUp()`, which ages all that it has made. */
export async function gatewayInThePast(t, seconds, settings) {
  const gateway = await gatewayWithClock(t, settings, -seconds);
  let behind = seconds;
  const catchUp = () => {
    gateway.pass(behind);
    behind = 0;
  };
  return Object.assign(gateway, { catchUp });
}
