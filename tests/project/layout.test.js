// The layout of tests/, on which `tests/run NAME` depends.
import assert from "node:assert/strict";
import path from "node:path";
import { test } from "node:test";
import { TEST_FILES } from "../support/layout.js";

test("every test file is directly in a subject's folder, where tests/run finds it", () => {
  assert.ok(TEST_FILES.includes("tests/project/layout.test.js"));
  assert.deepEqual(
    TEST_FILES.filter((file) => file.split("/").length !== 3),
    [],
  );
});

test("a name means one test file or one folder", () => {
  const folders = new Set(TEST_FILES.map((file) => file.split("/")[1]));
  const names = [...folders, ...TEST_FILES.map((file) => path.basename(file, ".test.js"))];
  assert.deepEqual(
    names.filter((name, index) => names.indexOf(name) !== index),
    [],
  );
});
