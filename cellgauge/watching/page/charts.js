// Small SVG line charts. All text goes in through textContent.

const MARGIN = { left: 40, right: 14, top: 8, bottom: 20 };

function add(parent, name, attributes, text) {
  const element = document.createElementNS(parent.namespaceURI, name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  if (text !== undefined) element.textContent = text;
  parent.append(element);
}

/** About `count` round values from `low` to `high`. */
function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 1);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  const length = Math.min(Math.floor(high / step) - first + 1, 50) || 0;
  return Array.from({ length }, (_, index) => Number(((first + index) * step).toPrecision(10)));
}

function extent(values, padding, smallest) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const extra = Math.max((high - low) * padding, (smallest - (high - low)) / 2);
  return [low - extra, high + extra];
}

/**
 * Draw `points` of {x, y, low, high}; `low` and `high` make a band, and a null `y` leaves a hole.
 * `forecast` is {x, low, high, label}: a place on the x axis with its bounds.
 */
export function draw(svg, points, { xLabel, smallestSpan, forecast, empty = "no data yet" }) {
  svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  const known = points.filter((point) => point.y !== null);
  if (!known.length) return add(svg, "text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, empty);

  // A far upper bound would squeeze the history, so its band may run off the edge.
  const xs = points.map((point) => point.x).concat(forecast ? [forecast.x, Math.min(forecast.high, 2 * forecast.x)] : []);
  const right = Math.max(...xs);
  const left = Math.min(...xs) < right ? Math.min(...xs) : right > 0 ? 0 : -1;
  const [bottom, top] = extent(known.flatMap(({ y, low, high }) => [low ?? y, high ?? y]), 0.06, smallestSpan);
  const [floor, edge] = [height - MARGIN.bottom, width - MARGIN.right];
  const x = (value) => MARGIN.left + ((value - left) / (right - left)) * (edge - MARGIN.left);
  const y = (value) => floor - ((value - bottom) / (top - bottom)) * (floor - MARGIN.top);
  const at = (point, value) => `${x(point.x).toFixed(1)},${y(value).toFixed(1)}`;

  for (const value of ticks(bottom, top, height / 30)) {
    add(svg, "line", { class: "grid", x1: MARGIN.left, x2: edge, y1: y(value), y2: y(value) });
    add(svg, "text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, value);
  }
  for (const value of ticks(left, right, width / 80)) {
    const anchor = x(value) > edge - 25 ? "end" : "middle";
    add(svg, "text", { x: x(value), y: height - 4, "text-anchor": anchor }, xLabel(value));
  }
  if (forecast) {
    const span = { x: x(forecast.low), width: Math.max(Math.min(x(forecast.high), width) - x(forecast.low), 0) };
    const late = x(forecast.x) > width / 2;
    add(svg, "rect", { class: "forecast", ...span, y: MARGIN.top, height: floor - MARGIN.top });
    add(svg, "line", { class: "end", x1: x(forecast.x), x2: x(forecast.x), y1: MARGIN.top, y2: floor });
    add(svg, "text", { class: "label", x: x(forecast.x) + (late ? -5 : 5), y: MARGIN.top + 13, "text-anchor": late ? "end" : "start" }, forecast.label);
  }
  if (known[0].low !== undefined) {
    const outline = known.map((point) => at(point, point.high)).concat(known.map((point) => at(point, point.low)).reverse());
    add(svg, "polygon", { class: "band", points: outline.join(" ") });
  }
  const joined = (index) => index > 0 && points[index - 1].y !== null;
  const path = points.map((point, index) =>
    point.y === null ? "" : joined(index) ? `L${at(point, point.y)}` : `M${at(point, point.y)}h0`);
  add(svg, "path", { class: "line", d: path.join("") });
  add(svg, "circle", { class: "newest", cx: x(known.at(-1).x), cy: y(known.at(-1).y), r: 3 });
}

/** A bar from zero for each of a pack's `cells` of {value, half, marked}, in the string's order, with its interval. */
export function drawCells(svg, cells, smallestSpan) {
  svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  const halves = cells.map(({ half }) => half).sort((a, b) => a - b);
  const usual = halves[halves.length >> 1];
  const [bottom, top] = extent([-usual, usual, ...cells.map(({ value }) => value)], 0.1, smallestSpan);
  const [floor, edge] = [height - MARGIN.bottom, width - MARGIN.right];
  const pitch = (edge - MARGIN.left) / cells.length;
  const x = (number) => MARGIN.left + (number - 0.5) * pitch;
  const y = (value) => floor - ((Math.min(Math.max(value, bottom), top) - bottom) / (top - bottom)) * (floor - MARGIN.top);
  for (const value of ticks(bottom, top, height / 30)) {
    add(svg, "line", { class: "grid", x1: MARGIN.left, x2: edge, y1: y(value), y2: y(value) });
    add(svg, "text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, value);
  }
  for (const number of ticks(1, cells.length, width / 60).filter(Number.isInteger)) {
    add(svg, "text", { x: x(number), y: height - 4, "text-anchor": "middle" }, number);
  }
  const bars = (marked, from, to) => cells.map((cell, index) => (cell.marked === marked ? `M${x(index + 1)},${y(from(cell))}V${y(to(cell))}` : "")).join("");
  for (const marked of [false, true]) {
    const [kind, thick] = [marked ? "bars marked" : "bars", Math.max(0.7 * pitch, marked ? 2 : 0.3)];
    add(svg, "path", { class: `${kind} interval`, "stroke-width": thick, d: bars(marked, (c) => c.value - c.half, (c) => c.value + c.half) });
    add(svg, "path", { class: kind, "stroke-width": thick / 2, d: bars(marked, () => 0, (c) => c.value) });
  }
}
