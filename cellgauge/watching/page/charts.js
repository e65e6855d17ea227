// Small SVG line charts. All text goes in through textContent.

import { DAY_S, isDate, unitOf } from "./text.js";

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

const HOUR_S = 3600;
const TIME_STEPS_S = [60, 300, 900, HOUR_S, 3 * HOUR_S, 6 * HOUR_S, 12 * HOUR_S, DAY_S, 2 * DAY_S, 7 * DAY_S, 14 * DAY_S];
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120, 240];
const GAP_STEPS = 8; // a line breaks where points lie so many usual steps apart

/** Round moments in the reader's time zone, each with its label. */
function dateTicks(low, high, count) {
  const rough = (high - low) / Math.max(count, 1);
  const [step, found] = [TIME_STEPS_S.find((each) => each >= rough), []];
  const date = new Date(1000 * low);
  const text = (options) => date.toLocaleString("en-GB", options);
  date.setHours(0, 0, 0, 0);
  if (step) {
    for (; date <= 1000 * high; step < DAY_S ? date.setSeconds(step) : date.setDate(date.getDate() + step / DAY_S)) {
      const isMidnight = !date.getHours() && !date.getMinutes();
      found.push([date / 1000, text(isMidnight ? { day: "numeric", month: "short" } : { hour: "2-digit", minute: "2-digit" })]);
    }
  } else {
    const months = MONTH_STEPS.find((each) => each * 30.5 * DAY_S >= rough) ?? 600;
    for (date.setMonth(0, 1); date <= 1000 * high; date.setMonth(date.getMonth() + months)) {
      found.push([date / 1000, text(months < 12 ? { month: "short", year: "numeric" } : { year: "numeric" })]);
    }
  }
  return found.filter(([seconds]) => seconds >= low);
}

/** An axis of times: dates if `newest` is one, and else the time before it. */
export function timeAxis(newest) {
  if (isDate(newest)) return { ticks: dateTicks, single: HOUR_S };
  return {
    single: 60,
    ticks(low, high, count) {
      const [unit, length] = unitOf(high - low);
      return ticks((low - newest) / length, (high - newest) / length, count).map((value) => [newest + value * length, value ? `${value} ${unit}` : "newest"]);
    },
  };
}

/** The runs of known points that a line may join. */
function stretches(points, gaps) {
  const steps = points.slice(1).map((point, index) => point.x - points[index].x).sort((a, b) => a - b);
  const longest = gaps ? Math.max(GAP_STEPS * steps[steps.length >> 1], 900) : Infinity;
  const runs = [];
  points.forEach((point, index) => {
    if (point.y === null) return;
    if (!index || points[index - 1].y === null || point.x - points[index - 1].x > longest) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

/**
 * Draw `points` of {x, y, low, high}; `low` and `high` make a band, and a null `y` leaves a hole.
 * `axis` has `ticks` or a `label`. `forecast` is {x, low, high, label}, `marks` are {x, label}, and `limit` is {y, label}.
 * With `gaps`, no line crosses a long step. With `robust`, a wide band at the start runs off the chart.
 */
export function draw(svg, points, { axis, smallestSpan, forecast, marks = [], limit, gaps, robust, empty = "no data yet" }) {
  svg.replaceChildren();
  const { width, height } = svg.getBoundingClientRect();
  const known = points.filter((point) => point.y !== null);
  if (!known.length) return add(svg, "text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, empty);

  // A far forecast would squeeze the history, so it may run off the edge.
  const [first, last] = [points[0].x, points.at(-1).x];
  const reach = last + 2 * Math.max(last - first, axis.ticks ? 0 : forecast?.x ?? 0);
  if (forecast?.low > reach) forecast = null;
  const right = forecast ? Math.max(last, Math.min(forecast.high, reach)) : last;
  const left = first < right ? first : right - (axis.single ?? 1);
  const edges = known.flatMap(({ y, low, high }, index) => (robust && index < known.length / 3 ? [y] : [low ?? y, high ?? y]));
  const [bottom, top] = extent(forecast && limit ? [...edges, limit.y] : edges, 0.06, smallestSpan);
  const [floor, edge] = [height - MARGIN.bottom, width - MARGIN.right];
  const x = (value) => MARGIN.left + ((value - left) / (right - left)) * (edge - MARGIN.left);
  const y = (value) => floor - ((Math.min(Math.max(value, bottom), top) - bottom) / (top - bottom)) * (floor - MARGIN.top);
  const at = (point, value) => `${x(point.x).toFixed(1)},${y(value).toFixed(1)}`;

  drawGrid(svg, bottom, top, y);
  const count = (edge - MARGIN.left) / 65;
  for (const [value, label] of axis.ticks?.(left, right, count) ?? ticks(left, right, count).map((each) => [each, axis.label(each)])) {
    add(svg, "text", { x: x(value), y: height - 4, "text-anchor": x(value) > edge - 15 ? "end" : "middle" }, label);
  }
  if (forecast) {
    const span = { x: x(forecast.low), width: Math.max(Math.min(x(forecast.high), edge) - x(forecast.low), 0) };
    add(svg, "rect", { class: "forecast", ...span, y: MARGIN.top, height: floor - MARGIN.top });
    if (forecast.x <= right) add(svg, "line", { class: "end", x1: x(forecast.x), x2: x(forecast.x), y1: MARGIN.top, y2: floor });
    add(svg, "text", { class: "label", x: edge - 4, y: MARGIN.top + 13, "text-anchor": "end" }, forecast.label);
  }
  if (limit && limit.y > bottom && limit.y < top) {
    add(svg, "line", { class: "end", x1: MARGIN.left, x2: edge, y1: y(limit.y), y2: y(limit.y) });
    add(svg, "text", { class: "label", x: MARGIN.left + 4, y: y(limit.y) - 4 }, limit.label);
  }
  for (const mark of marks.filter((each) => each.x >= left && each.x <= right + 1)) {
    add(svg, "line", { class: "mark", x1: x(mark.x), x2: x(mark.x), y1: MARGIN.top, y2: floor });
    add(svg, "text", { x: x(mark.x) - 3, y: MARGIN.top + 10, "text-anchor": "end" }, mark.label);
  }
  const runs = stretches(points, gaps);
  if (known[0].low !== undefined) {
    const outline = (run) => `M${run.map((point) => at(point, point.high)).concat(run.map((point) => at(point, point.low)).reverse()).join("L")}Z`;
    add(svg, "path", { class: known.length > 1 ? "band" : "band single", d: runs.map(outline).join("") });
  }
  add(svg, "path", { class: "line", d: runs.map((run) => `M${run.map((point) => at(point, point.y)).join("L")}h0`).join("") });
  add(svg, "circle", { class: "newest", cx: x(known.at(-1).x), cy: y(known.at(-1).y), r: 3 });
}

/** Lines at round values. There are at least two. */
function drawGrid(svg, bottom, top, y) {
  const { width, height } = svg.getBoundingClientRect();
  const values = [22, 14, 8].map((pitch) => ticks(bottom, top, (height - MARGIN.top - MARGIN.bottom) / pitch)).find((each) => each.length > 1) ?? [];
  for (const value of values) {
    add(svg, "line", { class: "grid", x1: MARGIN.left, x2: width - MARGIN.right, y1: y(value), y2: y(value) });
    add(svg, "text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, value);
  }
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
  drawGrid(svg, bottom, top, y);
  const numbers = ticks(0, cells.length, (edge - MARGIN.left) / 28).filter((number) => Number.isInteger(number) && number > 0);
  for (const number of new Set([1, ...numbers])) {
    add(svg, "text", { x: x(number), y: height - 4, "text-anchor": "middle" }, number);
  }
  const bars = (marked, from, to) => cells.map((cell, index) => (cell.marked === marked ? `M${x(index + 1)},${y(from(cell))}V${y(to(cell))}` : "")).join("");
  for (const marked of [false, true]) {
    const [kind, thick] = [marked ? "bars marked" : "bars", Math.max(0.7 * pitch, marked ? 2 : 0.3)];
    add(svg, "path", { class: `${kind} interval`, "stroke-width": thick, d: bars(marked, (c) => c.value - c.half, (c) => c.value + c.half) });
    add(svg, "path", { class: kind, "stroke-width": thick / 2, d: bars(marked, () => 0, (c) => c.value) });
  }
}
