// The Rust's imports point one way, and a type's methods stand in its own folder. This needs no binary.
import assert from "node:assert/strict";
import { existsSync, readFileSync, readdirSync } from "node:fs";
import path from "node:path";
import { describe, test } from "node:test";
import { faultsOf, layersOf } from "../support/layers.js";
import { ROOT } from "../support/process.js";

const read = (...parts) => readFileSync(path.join(ROOT, ...parts), "utf8");

function sourcesIn(folder) {
  const files = readdirSync(path.join(ROOT, folder), { recursive: true }).filter((file) => file.endsWith(".rs"));
  return Object.fromEntries(files.map((file) => [file, read(folder, file)]));
}

describe("the project", () => {
  const CRATES = { src: {}, "actors/src": { depth: 2 }, "protocol/src": { hasLayers: false } };
  for (const [folder, options] of Object.entries(CRATES)) {
    test(`${folder} has no import that runs up or round, and no method away from its type`, () => {
      assert.deepEqual(faultsOf(sourcesIn(folder), options), []);
    });
  }

  for (const [folder, file, line, fault] of [
    ["src", "http/mod.rs", "use crate::routes::table;", /http uses routes, which is above it/],
    ["src", "bench/mod.rs", "use crate::cli;", /a circle: bench uses cli/],
    ["actors/src", "state/store/mod.rs", "use crate::Gateway;", /state uses gateway, which is above it/],
    ["actors/src", "flows/remote_login/wait.rs", "impl Pipeline {}", /impl Pipeline belongs in flows::pipeline/],
    ["protocol/src", "refusal.rs", "use crate::policy::App;", /a circle: .*refusal uses policy/],
  ]) {
    test(`\`${line}\` at the end of ${folder}/${file} would be caught`, () => {
      const sources = sourcesIn(folder);
      const faults = faultsOf({ ...sources, [file]: sources[file] + line }, CRATES[folder]);
      assert.match(faults.join("\n"), fault);
    });
  }

  test("every source path in docs/architecture.md is there", () => {
    const paths = read("docs/architecture.md").match(/(?<=`)(src|actors|protocol)\/[\w./]*(?=`)/g);
    assert.deepEqual(
      paths.filter((file) => !existsSync(path.join(ROOT, file))),
      [],
    );
  });

  test("docs/architecture.md names every module of src, and of each layer of actors", () => {
    const parts = ["flows", "services", "state", "base"].flatMap((layer) =>
      readdirSync(path.join(ROOT, "actors/src", layer)).map((file) => path.basename(file, ".rs")),
    );
    const modules = [...layersOf(read("src/lib.rs")).keys(), ...parts.filter((name) => name !== "mod")];
    const page = read("docs/architecture.md");
    assert.deepEqual(
      modules.filter((name) => !page.includes(`\`${name}\``)),
      [],
    );
  });
});

const LIB = `//! A made-up crate.

// The top.
mod top;
// The middle, which takes
// two lines to explain.
pub mod left;
pub(crate) mod right;

// The base.
mod low;

pub use top::{Tower, Tower as Spire};
pub type Towers = Vec<top::Tower>;
pub type Count = u64;
fn helper() {}
`;
const CRATE = {
  "lib.rs": LIB,
  "top.rs": "pub struct Tower; #[macro_export] macro_rules! build { () => {} }",
  "left/mod.rs": "mod inner; pub use self::inner::Wing; pub struct Hall;",
  "left/inner.rs": "pub struct Wing;",
  "right.rs": "",
  "low/mod.rs": "mod deep;",
  "low/deep.rs": "",
};
const faults = (changes, options) => faultsOf({ ...CRATE, ...changes }, options);

describe("an import that runs up a layer is caught", () => {
  for (const [how, source] of Object.entries({
    "from the crate's root": "use crate::top::Tower;",
    "by super": "use super::super::top::Tower;",
    "in nested groups": "use crate::{Count, {top::{self, Tower}}};",
    "under another name": "use crate::top as other;",
    "as a glob": "use crate::top::*;",
    "as a re-export": "pub(crate) use crate::top::Tower;",
    "in a function": "fn f() { use crate::top::Tower; }",
    "in an expression": "fn f() { crate::top::Tower::new::<u8>(); }",
    "in a type": "struct S(Vec<super::super::top::Tower>);",
    "in an inline module": "mod inner { use super::super::super::top::Tower; }",
    "in a macro": "macro_rules! m { () => { $crate::top::Tower } }",
    "in an attribute's string": '#[serde(with = "crate::top")] struct S;',
    "through a re-export at the root": "use crate::Tower;",
    "through a renamed re-export": "fn f(_: crate::Spire) {}",
    "through a type alias at the root": "use crate::Towers;",
    "through an exported macro": "fn f() { crate::build!(); }",
    "after a test module": "#[cfg(test)] mod tests { fn f() {} } use crate::top;",
    "after a test-only field": "struct S { #[cfg(test)] a: u8, b: crate::Tower }",
    "in code that tests leave out": "#[cfg(not(test))] use crate::top;",
    "after quotes and slashes": `fn f<'a>(_: &'a str) { ('"', '\\'', "//", r#"\\"#, crate::Tower); }`,
  })) {
    test(how, () => {
      assert.deepEqual(faults({ "low/deep.rs": `\n${source}` }), ["low/deep.rs:2: low uses top, which is above it"]);
    });
  }

  for (const source of ["use crate::helper;", "use super::*;", "use crate as everything;"]) {
    test(`to the root itself: ${source}`, () => {
      assert.deepEqual(faults({ "right.rs": source }), ["right.rs:1: right uses the root, which is above it"]);
    });
  }
});

describe("a circle is caught", () => {
  test("on one layer", () => {
    assert.deepEqual(faults({ "left/inner.rs": "use crate::right;", "right.rs": "use super::left::Hall;" }), [
      "a circle: left uses right (left/inner.rs:1), right uses left (right.rs:1)",
    ]);
  });

  test("of three, in a crate without layers", () => {
    const circle = { "top.rs": "use crate::right;", "right.rs": "use crate::low;", "low/deep.rs": "use crate::Tower;" };
    assert.deepEqual(faults(circle, { hasLayers: false }), [
      "a circle: top uses right (top.rs:1), right uses low (right.rs:1), low uses top (low/deep.rs:1)",
    ]);
  });

  test("between two files of a folder", () => {
    const files = { "low/mod.rs": "mod a; mod b;", "low/a.rs": "use super::b;", "low/b.rs": "use super::a;" };
    assert.deepEqual(faults(files), ["a circle: low::a uses low::b (low/a.rs:1), low::b uses low::a (low/b.rs:1)"]);
  });

  test("between folders inside a folder, through their parent's re-export", () => {
    const folders = {
      "low/mod.rs": "mod a; mod b; pub use self::a::A;",
      "low/a/mod.rs": "mod x; pub struct A;",
      "low/a/x.rs": "use crate::low::b;",
      "low/b/mod.rs": "mod y; use super::A;",
      "low/b/y.rs": "",
    };
    assert.deepEqual(faults(folders), [
      "a circle: low::a uses low::b (low/a/x.rs:1), low::b uses low::a (low/b/mod.rs:1)",
    ]);
  });
});

test("a module under no comment has no layer", () => {
  assert.deepEqual(faults({ "lib.rs": `${LIB}\nmod stray;\n`, "stray.rs": "" }), ["lib.rs: stray has no layer"]);
});

test("a module whose file cannot be found is not passed over", () => {
  assert.throws(() => faults({ "right.rs": '#[path = "x.rs"] mod moved;' }), /no file for `mod moved`/);
});

describe("an inherent impl away from its type is caught", () => {
  for (const [how, source, type] of [
    ["by an import", "use crate::left::Hall; impl Hall {}", "Hall"],
    ["by a path", "impl crate::left::Hall {}", "crate::left::Hall"],
    ["by its module", "use crate::left; struct Hall; impl left::Hall {}", "left::Hall"],
    ["by a re-export", "use crate::left::Wing; impl Wing {}", "Wing"],
    ["by a glob", "use crate::left::*; impl Wing {}", "Wing"],
    ["by an alias", "type Own = crate::left::Hall; impl Own {}", "Own"],
    ["with generics", "use crate::left::Hall; impl<F: Fn() -> u8> Hall<F> where F: Send {}", "Hall"],
  ]) {
    test(how, () => {
      assert.deepEqual(faults({ "right.rs": source }), [`right.rs:1: impl ${type} belongs in left`]);
    });
  }
});

describe("nothing is wrong with", () => {
  for (const [what, changes] of Object.entries({
    "imports downward, and one way on a layer": { "right.rs": "use crate::{left::Hall, low, Count};" },
    "a longer circle among the files of one folder": {
      "low/mod.rs": "mod a; mod b; mod c; use self::a::A;",
      "low/a.rs": "use super::b;",
      "low/b.rs": "use super::c;",
      "low/c.rs": "use super::{A, a};",
    },
    "another crate's module of the same name": { "right.rs": "use other::top; fn f() { other::top::g(top::X); }" },
    "comments and strings": {
      "right.rs": '/// [`crate::top`]\n/* /* */ crate::top */ const S: &str = "use crate::top;";',
    },
    "test-only code": {
      "right.rs": "#[cfg(test)] use crate::top; #[cfg(test)] mod checks; #[cfg(test)] mod tests { use crate::Tower; }",
    },
    "methods in another file of the type's folder": { "left/inner.rs": "use super::Hall; impl Hall {}" },
    "a trait's impl, or impl as a type": {
      "right.rs": "use crate::left::Hall; impl From<u8> for Hall {} impl Hall for u8 {} fn f() -> impl Hall {}",
    },
  })) {
    test(what, () => assert.deepEqual(faults(changes), []));
  }
});
