// Reads Prometheus text, and does the little arithmetic on it that the status page needs.

/** @typedef {Record<string, string>} Labels */
/** @typedef {{id: string, name: string, labels: Labels, value: number}} Sample `name` is without `turnstr_`. */
/** @typedef {(labels: Labels) => boolean} Filter */

const SAMPLE = /^(turnstr_(\w+)(?:\{(.*)\})?) (\S+)$/gm;
const LABEL = /(\w+)="((?:[^"\\]|\\.)*)"/g;

export class Samples {
  /** @param {Sample[]} all */
  constructor(all) {
    this.all = all;
  }

  /** @param {string} text */
  static parse(text) {
    return new Samples(
      [...text.matchAll(SAMPLE)].map(([, id, name, labels = "", value]) => ({
        id,
        name,
        labels: Object.fromEntries([...labels.matchAll(LABEL)].map((match) => match.slice(1))),
        value: Number(value),
      })),
    );
  }

  /**
   * How much each counter and bucket has grown since an earlier reading of the same process.
   * @param {Samples} earlier
   */
  since(earlier) {
    const before = new Map(earlier.all.map(({ id, value }) => [id, value]));
    const growth = this.all.map((sample) => ({ ...sample, value: sample.value - (before.get(sample.id) ?? 0) }));
    // Empty buckets stay, since a quantile needs their bounds.
    return new Samples(
      growth.filter(({ name, value }) => name.endsWith("_bucket") || (name.endsWith("_total") && value > 0)),
    );
  }

  /**
   * @param {string} name
   * @param {Filter} [filter]
   */
  select(name, filter = () => true) {
    return this.all.filter((sample) => sample.name === name && filter(sample.labels));
  }

  /**
   * @param {string} name
   * @param {Filter} [filter]
   */
  sum(name, filter) {
    return this.select(name, filter).reduce((sum, { value }) => sum + value, 0);
  }

  /**
   * The sum for each value of one label.
   * @param {string} name
   * @param {string} label
   * @param {Filter} [filter]
   */
  sumBy(name, label, filter) {
    /** @type {Map<string, number>} */
    const sums = new Map();
    for (const { labels, value } of this.select(name, filter))
      sums.set(labels[label], (sums.get(labels[label]) ?? 0) + value);
    return sums;
  }

  /**
   * A histogram's quantile, interpolated inside its bucket as Prometheus does. NaN if it is empty.
   * @param {number} rank from 0 to 1
   * @param {string} name without `_bucket`
   * @param {Filter} [filter]
   */
  quantile(rank, name, filter) {
    const counts = this.sumBy(`${name}_bucket`, "le", filter);
    const wanted = rank * (counts.get("+Inf") ?? 0);
    if (!wanted) return NaN;
    counts.delete("+Inf");
    let [lower, below] = [0, 0];
    for (const [upper, count] of [...counts].map(([le, count]) => [Number(le), count]).sort(([a], [b]) => a - b)) {
      if (count >= wanted) return lower + ((upper - lower) * (wanted - below)) / (count - below);
      [lower, below] = [upper, count];
    }
    return lower;
  }
}
