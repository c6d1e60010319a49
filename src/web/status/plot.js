// A small line plot of the last few minutes, in SVG.

/** The plot takes the shortest span, in seconds, that holds its points, so that a page just opened is not nearly empty. */
const SPANS = [30, 60, 120, 180, 300];
const LONGEST_SPAN = Math.max(...SPANS);
const BOX = { width: 380, height: 150, left: 52, right: 376, top: 8, bottom: 130 };

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 */
function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/**
 * The lowest round number at or above `value`.
 * @param {number} value above 0
 */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6].find((step) => step * power >= value) ?? 10);
}

export class Plot {
  /** @type {{time: number, values: number[]}[]} */
  #points = [];
  #canvas = svg("svg", { viewBox: `0 0 ${BOX.width} ${BOX.height}`, "aria-hidden": "true" });
  #legend = Object.assign(document.createElement("p"), { className: "legend" });

  /**
   * @param {Element} figure where to draw
   * @param {{lines: string[], format: (value: number) => string, lowestTop: number}} options
   */
  constructor(figure, options) {
    this.options = options;
    figure.append(this.#canvas, this.#legend);
    this.add(performance.now(), []);
  }

  /**
   * @param {number} time in milliseconds
   * @param {number[]} values one for each line; NaN, or none, leaves a gap
   */
  add(time, values) {
    const { lines, format, lowestTop } = this.options;
    this.#points = [...this.#points.filter((point) => point.time >= time - 1000 * LONGEST_SPAN), { time, values }];
    const top = roundUp(Math.max(lowestTop, ...this.#points.flatMap((point) => point.values).filter(Number.isFinite)));
    const span = SPANS.find((seconds) => 1000 * seconds >= time - this.#points[0].time) ?? LONGEST_SPAN;
    this.#canvas.replaceChildren(
      ...this.#axes(span, top),
      ...lines.map((_, line) => this.#path(line, time, span, top)),
    );
    this.#legend.replaceChildren(
      ...lines.map((name, line) =>
        Object.assign(document.createElement("span"), {
          className: `line-${line}`,
          textContent: `${name} ${format(values[line] ?? NaN)}`,
        }),
      ),
    );
  }

  /**
   * @param {number} span
   * @param {number} top
   */
  #axes(span, top) {
    const levels = [0, 0.5, 1].flatMap((share) => {
      const y = BOX.bottom - share * (BOX.bottom - BOX.top);
      return [
        svg("line", { x1: BOX.left, x2: BOX.right, y1: y, y2: y }),
        svg(
          "text",
          { x: BOX.left - 6, y: y + 4, "text-anchor": "end" },
          share ? this.options.format(share * top) : "0",
        ),
      ];
    });
    const y = BOX.height - 4;
    const start = span < 60 ? `${span} s ago` : `${span / 60} min ago`;
    return [
      ...levels,
      svg("text", { x: BOX.left, y }, start),
      svg("text", { x: BOX.right, y, "text-anchor": "end" }, "now"),
    ];
  }

  /**
   * @param {number} line
   * @param {number} now
   * @param {number} span
   * @param {number} top
   */
  #path(line, now, span, top) {
    const steps = this.#points.map(({ time, values }, index) => {
      if (!Number.isFinite(values[line])) return "";
      const x = BOX.right - ((now - time) / (1000 * span)) * (BOX.right - BOX.left);
      const y = BOX.bottom - (values[line] / top) * (BOX.bottom - BOX.top);
      const at = `${x.toFixed(1)} ${y.toFixed(1)}`;
      // `h0` makes a point between two gaps show as a dot.
      return Number.isFinite(this.#points[index - 1]?.values[line]) ? `L${at}` : `M${at}h0`;
    });
    return svg("path", { class: `line-${line}`, d: steps.join("") });
  }
}
