// The rules on which part of a crate may use which. See "Layers" in docs/architecture.md.
import { readCrate } from "./rust-modules.js";

/** The layer of each module, 0 being the highest. A layer is a `//` comment and the `mod` lines right under it. */
export function layersOf(rootSource) {
  const blocks = rootSource.split(/\n\s*\n|(?<=;\n)(?=\/\/ )/).filter((block) => /^\/\/ /m.test(block));
  const modules = (block) => [...block.matchAll(/^(?:pub\S* )?mod (\w+)/gm)].map(([, name]) => name);
  return new Map(blocks.flatMap((block, layer) => modules(block).map((name) => [name, layer])));
}

/** Gives `{from, to, at}` for each path in the crate. `from` and `to` are the two siblings that it joins. */
function usesIn(root) {
  return root.all.flatMap((module) =>
    module.mentions.flatMap(({ path, line }) =>
      // Another folder's re-export is that folder's own use, so only those above this module are followed.
      module
        .resolve(path, (holder) => module.chain.includes(holder))
        .flatMap((target) => {
          const at = `${module.file}:${line}`;
          if (target === root && module !== root) return { from: module.chain[1], to: root, at };
          const level = module.chain.findIndex((step, index) => step !== target.chain[index]);
          return target.chain[level] ? { from: module.chain[level], to: target.chain[level], at } : [];
        }),
    ),
  );
}

function layerFaults(root, uses, layers) {
  const homeless = [...root.children.keys()].filter((name) => !layers.has(name));
  const upward = uses.filter(({ from, to }) => layers.get(to.name) < layers.get(from.name));
  return [
    ...homeless.map((name) => `${root.file}: ${name} has no layer`),
    ...upward.map(({ from, to, at }) => `${at}: ${from.name} uses ${to.name}, which is above it`),
  ];
}

/** The shortest chain of uses that leads from `start` back to it. */
function circleThrough(start, uses) {
  const ways = new Map([[start, []]]);
  for (const [module, way] of ways) {
    for (const use of uses.filter(({ from }) => from === module)) {
      if (use.to === start) return [...way, use];
      if (!ways.has(use.to)) ways.set(use.to, [...way, use]);
    }
  }
}

/** No two files may use each other. A longer circle may join only the files of one part. */
function circleFaults(root, uses, depth) {
  const circles = new Map();
  for (const start of root.all) {
    const circle = circleThrough(start, uses);
    if (circle?.length > 2 && start.names.length > depth && !start.isFolder) continue;
    const members = String(circle?.map(({ from }) => from.name).sort());
    if (circle && !circles.has(members)) circles.set(members, circle);
  }
  const step = ({ from, to, at }) => `${from.name} uses ${to.name} (${at})`;
  return [...circles.values()].map((circle) => `a circle: ${circle.map(step).join(", ")}`);
}

function implFaults(root, depth) {
  const partOf = ({ chain }) => chain[depth] ?? chain.at(-1);
  return root.all.flatMap((module) =>
    module.impls.flatMap(({ path, line }) => {
      const [home] = module.resolve(path, () => true);
      if (!home || partOf(home) === partOf(module)) return [];
      return `${module.file}:${line}: impl ${path.join("::")} belongs in ${partOf(home).name}`;
    }),
  );
}

/**
 * All that is wrong with a crate, a line each. Without `hasLayers`, any order will do that has no circle.
 * Its parts are the modules at `depth`.
 */
export function faultsOf(sources, { hasLayers = true, depth = 1 } = {}) {
  const root = readCrate(sources);
  const uses = usesIn(root);
  const faults = [
    ...uses
      .filter(({ to }) => to === root)
      .map(({ from, at }) => `${at}: ${from.name} uses the root, which is above it`),
    ...(hasLayers ? layerFaults(root, uses, layersOf(sources[root.file])) : []),
    ...circleFaults(root, uses, depth),
    ...implFaults(root, depth),
  ];
  return [...new Set(faults)];
}
