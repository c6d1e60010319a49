// The admin listener's status page, in a browser.
import { openPage } from "./browser.js";

/** Options are those of `openPage`. */
export async function openStatus(t, gateway, options) {
  const page = await openPage(t, options);
  await page.goto(`${gateway.adminUrl}/status`);
  return page;
}

/** Waits for a row of this table that begins with these cells. */
export const seeRow = (page, table, ...cells) =>
  page
    .locator(table)
    .getByRole("row", { name: new RegExp(`^${cells.join(" ")}( |$)`) })
    .waitFor();
