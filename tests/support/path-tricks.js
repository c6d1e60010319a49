// Spellings of a path, for an app where /public is public and /admin is for staff.

/** Some server or framework reads each of these as /admin or something below it. */
export const ADMIN_SPELLINGS = [
  "/admin",
  "/admin/",
  "/admin/users",
  "/admin?/public",
  "/admin?x=/../public",
  "/admin#/../public",
  // Dot segments, either way round.
  "/./admin",
  "/../admin",
  "/public/../admin",
  "/public/./../admin",
  "/public/a/b/../../../admin",
  "/admin/../public",
  "/public#/../admin",
  // Doubled slashes.
  "//admin",
  "///admin",
  "/public//../admin",
  "//public/admin",
  // Percent-encoding, once and twice.
  "/%61dmin",
  "/admin%2fusers",
  "/%2fadmin",
  "/public/%2e%2e/admin",
  "/public/.%2E/admin",
  "/public%2f..%2fadmin",
  "/public/..%2Fadmin",
  "/public/%252e%252e/admin",
  "/public/%2e%2e%252fadmin",
  "/admin%3fx",
  "/admin%00.png",
  "/admin%20",
  "/admin%09",
  "/public/.%09./admin",
  // Backslashes.
  "/\\admin",
  "/admin\\users",
  "/public/..\\admin",
  "/public\\..\\admin",
  "/public/..%5cadmin",
  // Path parameters.
  "/admin;x=1",
  "/admin;/../public",
  "/;/admin",
  "/public/..;/admin",
  "/public;x/../admin",
  "/public/%2e%2e%3b/admin",
  // Letter case, and what Windows ignores.
  "/ADMIN",
  "/aDmIn/users",
  "/%41dmin",
  "/adm%C4%B1n",
  "/admin.",
  // The gateway's own prefix is no way round the check.
  "/.turnstr/../admin",
  "/.turnstr/%2e%2e/admin",
  "/.turnstr/..%2fadmin",
  "/admin/../.turnstr/x",
];

/** These only look public. */
export const NOT_PUBLIC = [
  "/publicity",
  "/public.html",
  "/public/..",
  "/public/../notes",
  "/PUBLIC",
  "/notes?/public",
  "/notes/public",
];

/** Every reading of these is public, and the app must get them as they were sent. */
export const PUBLIC_SPELLINGS = [
  "/public",
  "/public/",
  "/public/admin",
  "/public/a..b/.well-known/c.tar.gz",
  "/public/caf%C3%A9%20au%20lait",
  "/public/100%25",
  "/public/README.MD",
  "/public?next=/../admin&x=%2e%2e%2f",
];
