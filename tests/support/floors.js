// The rules on which part of a crate may use which. See "Floors" in docs/architecture.md.
import { readCrate } from "./rust-modules.js";

/** The floor of each module, 0 being the highest. A floor is a `//` comment and the `mod` lines right under it. */
export function floorsOf(rootSource) {
  const blocks = rootSource.split(/\n\s*\n|(?<=;\n)(?=\/\/ )/).filter((block) => /^\/\/ /m.test(block));
  const modules = (block) => [...block.matchAll(/^(?:pub\S* )?mod (\w+)/gm)].map(([, name]) => name);
  return new Map(blocks.flatMap((block, floor) => modules(block).map((name) => [name, floor])));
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

function floorFaults(root, uses, floors) {
  const homeless = [...root.children.keys()].filter((name) => !floors.has(name));
  const upward = uses.filter(({ from, to }) => floors.get(to.name) < floors.get(from.name));
  return [
    ...homeless.map((name) => `${root.file}: ${name} has no floor`),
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

/** The files of one folder may use each other freely. Folders and top-level modules may not. */
function circleFaults(root, uses) {
  const circles = new Map();
  for (const start of root.all.filter((module) => module.parent === root || module.isFolder)) {
    const circle = circleThrough(start, uses);
    const members = String(circle?.map(({ from }) => from.name).sort());
    if (circle && !circles.has(members)) circles.set(members, circle);
  }
  const step = ({ from, to, at }) => `${from.name} uses ${to.name} (${at})`;
  return [...circles.values()].map((circle) => `a circle: ${circle.map(step).join(", ")}`);
}

function implFaults(root) {
  return root.all.flatMap((module) =>
    module.impls.flatMap(({ path, line }) => {
      const [home] = module.resolve(path, () => true);
      if (!home || home.chain[1] === module.chain[1]) return [];
      return `${module.file}:${line}: impl ${path.join("::")} belongs in ${(home.chain[1] ?? root).name}`;
    }),
  );
}

/** All that is wrong with a crate, a line each. Without `hasFloors`, any order will do that has no circle. */
export function faultsOf(sources, { hasFloors = true } = {}) {
  const root = readCrate(sources);
  const uses = usesIn(root);
  const faults = [
    ...uses
      .filter(({ to }) => to === root)
      .map(({ from, at }) => `${at}: ${from.name} uses the root, which is above it`),
    ...(hasFloors ? floorFaults(root, uses, floorsOf(sources[root.file])) : []),
    ...circleFaults(root, uses),
    ...implFaults(root),
  ];
  return [...new Set(faults)];
}
