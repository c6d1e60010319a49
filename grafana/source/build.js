// Writes grafana/dashboards/*.json from the files here: `node grafana/source/build.js`.
import { writeFileSync } from "node:fs";
import internals from "./internals.js";
import overview from "./overview.js";

for (const dashboard of [overview, internals]) {
  writeFileSync(
    new URL(`../dashboards/${dashboard.uid}.json`, import.meta.url),
    `${JSON.stringify(dashboard, null, 2)}\n`,
  );
}
