// A pack's cells, along its string and through time.

import { draw, drawCells, timeAxis } from "./charts.js";
import { $, UNKNOWN, Z_95, element, fixed, words } from "./text.js";

// Each figure: its field, its charts' name, its factor and origin, its digits, the least span of its axis, and the
// findings that are about it.
const FIGURES = [
  ["soc_difference", "soc", 100, 0, 1, 3, ["low_charge", "high_charge", "self_discharge", "abrupt_change", "outlier", "sensor_fault"]],
  ["capacity_ratio", "capacity", 100, 1, 1, 6, ["low_capacity"]],
  ["resistance_ratio", "resistance", 100, 1, 0, 30, ["high_resistance"]],
  ["leak_a", "leak", 1000, 0, 2, 0.1, ["self_discharge"]],
];
let shown;

function figure(cell, [field, , factor, origin]) {
  return { value: factor * (cell[field] - origin), half: factor * Z_95 * cell[`${field}_std`] };
}

function cellRow(cell, weakest, chosen) {
  const figures = FIGURES.map((each) => {
    const { value, half } = figure(cell, each);
    return element("td", "number", `${fixed(value, each[4])} `, element("small", "", `± ${fixed(half, each[4])}`));
  });
  const number = element("td", "", `${cell.cell} `, element("small", "", cell.cell === weakest ? "weakest" : ""));
  number.append(...cell.findings.map((name) => element("div", "finding", words(name))));
  const row = element("tr", "", number, ...figures);
  if (chosen) Object.assign(row, { tabIndex: 0, ariaCurrent: String(cell.cell === chosen) }).dataset.number = cell.cell;
  return row;
}

function showPast(number, days) {
  $("past").hidden = !days?.length;
  if ($("past").hidden) return;
  $("past-cell").textContent = `Cell ${number} against the pack`;
  for (const each of FIGURES) {
    const points = days.map((day) => {
      const { value, half } = figure(day, each);
      return { x: day.time_s, y: value, low: value - half, high: value + half };
    });
    draw($(`past-${each[1]}`), points, { axis: timeAxis(days.at(-1).time_s), smallestSpan: each[5], robust: true });
  }
}

/** `worst` lists the numbers of its cells, worst first. */
export function showPack({ cell_id, pack, worst, cell_number, cell_days }) {
  $("pack").hidden = !pack;
  const key = JSON.stringify([cell_id, pack, cell_number, cell_days?.length, innerWidth]);
  if (!pack || key === shown) return (shown = key);
  shown = key;
  const range = pack.soc_min === null ? UNKNOWN : `${fixed(100 * pack.soc_min, 1)} to ${fixed(100 * pack.soc_max, 1)} %`;
  $("pack-summary").textContent = `${pack.cells_in_series} in series` + (pack.soc_min === null ? "" : `, SoC ${range}`)
    + (pack.cells.length ? "" : "; the voltage of each cell is not logged");
  $("pack-cells").hidden = !pack.cells.length;
  if (!pack.cells.length) return;
  for (const each of FIGURES) {
    const cells = pack.cells.map((cell) => ({ ...figure(cell, each), marked: cell.findings.some((name) => each[6].includes(name)) }));
    drawCells($(`pack-${each[1]}`), cells, each[5]);
  }
  $("pack-rows").replaceChildren(...worst.map((number) => cellRow(pack.cells[number - 1], pack.weakest_cell, cell_number)));
  showPast(cell_number, cell_days);
}
