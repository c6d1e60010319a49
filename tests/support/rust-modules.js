// Reads as much of a Rust crate as it takes to tell which module names which. Test-only items are left out.

const TOKEN = new RegExp(
  [
    /\/\/.*/,
    /\/\*/,
    /[bc]?r(#*)"[^]*?"\1/,
    /[bc]?"(?:\\[^]|[^"\\])*"/,
    /b?'(?:\\.[^']*|[^'\\])'/u,
    /['$]?\w+/,
    /::|->|=>|\S/,
  ]
    .map(({ source }) => source)
    .join("|"),
  "gu",
);
const ITEM = /^(pub|mod|use|fn|async|impl|struct|enum|trait|type|const|static|macro_rules)$/;
const isName = (text) => /^[A-Za-z_]\w*$/.test(text ?? "");

function endOfComment(source, start) {
  let depth = 0;
  for (const { 0: mark, index } of source.slice(start).matchAll(/\/\*|\*\//g)) {
    depth += mark === "/*" ? 1 : -1;
    if (depth === 0) return start + index + 2;
  }
  return source.length;
}

/** Gives `{text, line}` for each token. A string that is a path, as in serde's attributes, counts as that path. */
function tokenize(source) {
  const [tokens, pattern] = [[], new RegExp(TOKEN)];
  let [line, counted] = [1, 0];
  for (let match; (match = pattern.exec(source));) {
    const [text] = match;
    line += source.slice(counted, match.index).split("\n").length - 1;
    counted = match.index;
    if (text === "/*") pattern.lastIndex = endOfComment(source, match.index);
    else if (/^"(crate|super)(::\w+)+"$/.test(text)) {
      tokens.push(...text.match(/\w+|::/g).map((part) => ({ text: part, line })));
    } else if (!text.startsWith("//")) tokens.push({ text: text === "$crate" ? "crate" : text, line });
  }
  return tokens;
}

class Cursor {
  at = 0;

  constructor(tokens) {
    this.tokens = tokens;
  }

  get line() {
    return this.tokens[this.at]?.line;
  }

  peek(ahead = 0) {
    return this.tokens[this.at + ahead]?.text;
  }

  next() {
    return this.tokens[this.at++]?.text;
  }

  /** Steps over these tokens, if they come next. */
  take(...texts) {
    const found = texts.every((text, ahead) => this.peek(ahead) === text);
    if (found) this.at += texts.length;
    return found;
  }

  /** Steps over one token, or over a whole group if one opens here. */
  skip(opening = "([{", closing = ")]}") {
    let depth = 0;
    do {
      const text = this.next();
      depth += opening.includes(text) - closing.includes(text);
    } while (depth > 0 && this.peek());
  }

  skipItem() {
    while (this.peek() && !["{", ";"].includes(this.peek())) this.skip();
    this.skip();
  }

  path() {
    const path = [this.next()];
    while (this.peek() === "::" && isName(this.peek(1))) path.push((this.next(), this.next()));
    return path;
  }

  /** Gives `{path, name, line}` for each leaf of a `use`. The name of a glob is `*`. */
  useTree(prefix = []) {
    const line = this.line;
    this.take("::");
    if (this.take("*")) return [{ path: prefix, name: "*", line }];
    if (this.take("{")) {
      const leaves = [];
      while (this.peek() && !this.take("}")) if (!this.take(",")) leaves.push(...this.useTree(prefix));
      return leaves;
    }
    const path = [...prefix, ...this.path()].filter((part, index) => part !== "self" || index === 0);
    if (this.peek() === "::") return this.useTree(path);
    return [{ path, name: this.take("as") ? this.next() : path.at(-1), line }];
  }
}

class Module {
  children = new Map();
  /** For each name that `use` or `type` brings in, the paths that it stands for. */
  aliases = new Map();
  globs = [];
  defined = new Set();
  /** `{path, line}` for every path in it, and for the type of every inherent `impl`. */
  mentions = [];
  impls = [];

  constructor(parent, name, file) {
    this.parent = parent;
    this.file = file;
    /** Itself and the modules above it, from the root down. */
    this.chain = [...(parent?.chain ?? []), this];
    this.names = parent ? [...parent.names, name] : [];
    parent?.children.set(name, this);
  }

  get root() {
    return this.chain[0];
  }

  get name() {
    return this.names.join("::") || "the root";
  }

  get isFolder() {
    return [...this.children.values()].some(({ file }) => file !== this.file);
  }

  get all() {
    return [this, ...[...this.children.values()].flatMap((child) => child.all)];
  }

  /**
   * The modules in which a path that is written here ends: none, if it leaves the crate.
   * Re-exports are followed in the modules for which `follows` holds.
   */
  resolve(path, follows) {
    const lookUp = (module, [name, ...rest], isFirst, seen) => {
      const enter = (next) => lookUp(next, rest, false, seen);
      if (name === undefined) return [module];
      if (name === "crate") return enter(module.root);
      if (name === "self") return enter(module);
      if (name === "super") return enter(module.parent);
      if (module.children.has(name)) return enter(module.children.get(name));
      const key = `${module.name} ${name}`;
      if (seen.includes(key)) return [];
      if (module.defined.has(name) || !follows(module)) return [module];
      const follow = (paths) => paths.flatMap((to) => lookUp(module, [...to, ...rest], true, [...seen, key]));
      if (module.aliases.has(name)) return follow(module.aliases.get(name));
      const inGlobs = module.globs
        .flatMap((glob) => lookUp(module, glob, true, [...seen, key, `${module.name} ${glob[0]}`]))
        .filter(({ children, defined, aliases }) => [children, defined, aliases].some((names) => names.has(name)))
        .flatMap((source) => lookUp(source, [name, ...rest], false, [...seen, key]));
      return inGlobs.length > 0 || isFirst ? inGlobs : [module];
    };
    return lookUp(this, path, true, []);
  }
}

function readUse(module, cursor) {
  for (const { path, name, line } of cursor.useTree()) {
    module.mentions.push({ path, line });
    if (name === "*") module.globs.push(path);
    else module.aliases.set(name, [path]);
  }
}

/** Looks ahead only: the paths in it are read as any others. */
function noteAlias(module, cursor) {
  const [start, name, paths] = [cursor.at, cursor.next(), []];
  while (cursor.peek() && !cursor.take("=")) cursor.skip("<", ">");
  while (cursor.peek() && cursor.peek() !== ";") {
    if (isName(cursor.peek())) paths.push(cursor.path());
    else cursor.next();
  }
  module.aliases.set(name, paths);
  cursor.at = start;
}

/** Looks ahead only, likewise. */
function noteImpl(module, cursor) {
  const start = cursor.at;
  if (cursor.peek() === "<") cursor.skip("<", ">");
  cursor.take("dyn");
  const [line, path] = [cursor.line, cursor.path()];
  if (cursor.peek() === "<") cursor.skip("<", ">");
  if (["{", "where"].includes(cursor.peek())) module.impls.push({ path, line });
  cursor.at = start;
}

function readChild(module, cursor, sources) {
  const name = cursor.next();
  if (cursor.take("{")) return readItems(new Module(module, name, module.file), cursor, sources);
  const stem = [...module.names, name].join("/");
  const file = [`${stem}.rs`, `${stem}/mod.rs`].find((file) => file in sources);
  if (!file) throw new Error(`${module.file}: there is no file for \`mod ${name}\``);
  readItems(new Module(module, name, file), new Cursor(tokenize(sources[file])), sources);
}

function readItems(module, cursor, sources) {
  for (let depth = 0; cursor.peek() && depth >= 0;) {
    const startsItem = [undefined, ";", "{", "}", "]"].includes(cursor.peek(-1));
    if (cursor.take("#", "[", "cfg", "(", "test", ")", "]")) {
      while (cursor.take("#")) cursor.skip();
      if (ITEM.test(cursor.peek())) cursor.skipItem();
    } else if (cursor.take("#", "[", "macro_export", "]", "macro_rules", "!")) {
      module.defined.add(cursor.peek());
      module.root.aliases.set(cursor.peek(), [["crate", ...module.names]]);
    } else if (cursor.take("pub", "(")) {
      while (cursor.peek() && cursor.next() !== ")");
    } else if (cursor.take("mod")) readChild(module, cursor, sources);
    else if (cursor.peek(1) !== "<" && cursor.take("use")) readUse(module, cursor);
    else if (depth === 0 && cursor.take("type")) noteAlias(module, cursor);
    else if (startsItem && cursor.take("impl")) noteImpl(module, cursor);
    else if (isName(cursor.peek())) {
      const [line, path] = [cursor.line, cursor.path()];
      if (path.length > 1) module.mentions.push({ path, line });
      else if (/^(struct|enum|union|trait)$/.test(path[0])) module.defined.add(cursor.peek());
    } else {
      const text = cursor.next();
      depth += (text === "{") - (text === "}");
    }
  }
}

/** Gives a crate's root module. `sources` has the text of each file, by its path from the root's folder. */
export function readCrate(sources) {
  const file = "lib.rs";
  const root = new Module(undefined, undefined, file);
  readItems(root, new Cursor(tokenize(sources[file])), sources);
  return root;
}
