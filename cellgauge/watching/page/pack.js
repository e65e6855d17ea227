// A pack's findings and cells. Like all else, their text reaches the page as text nodes only.

import { drawCells } from "./charts.js";
import { $, UNKNOWN, Z_95, ago, element, fixed, words } from "./text.js";

// Each figure: its field, its chart, its factor and origin, its digits, and the least span of its axis.
const FIGURES = [
  ["soc_difference", "pack-soc", 100, 0, 1, 3],
  ["capacity_ratio", "pack-capacity", 100, 1, 1, 6],
  ["resistance_ratio", "pack-resistance", 100, 1, 0, 30],
  ["leak_a", "pack-leak", 1000, 0, 2, 0.1],
];
let shown;

function figure(cell, [field, , factor, origin]) {
  return { value: factor * (cell[field] - origin), half: factor * Z_95 * cell[`${field}_std`] };
}

function cellRow(cell, weakest) {
  const figures = FIGURES.map((each) => {
    const { value, half } = figure(cell, each);
    return element("td", "number", `${fixed(value, each[4])} `, element("small", "", `± ${fixed(half, each[4])}`));
  });
  const number = element("td", "", `${cell.cell} `, element("small", "", cell.cell === weakest ? "weakest" : ""));
  number.append(...cell.findings.map((name) => element("div", "finding", words(name))));
  return element("tr", "", number, ...figures);
}

function findingLine(finding, pack) {
  const holds = (finding.cell ? (pack.cells[finding.cell - 1]?.findings ?? []) : pack.findings).includes(finding.finding);
  const age = pack.time_s - finding.time_s >= 0 ? `, ${ago(pack.time_s - finding.time_s)}` : "";
  const today = pack.diagnoses.find((each) => each.until === null && each.cell === finding.cell && each.finding === finding.finding);
  const head = element("b", holds ? "finding" : "", words(finding.finding));
  const line = element("li", holds ? "" : "note", head, ` ${(today ?? finding).detail}`, element("small", "", `${age}${holds ? "" : "; ended"}`));
  if (today) line.append(element("div", "", `${today.severity}: ${today.action}`));
  return line;
}

/** `worst` lists the numbers of its cells, worst first. */
export function showPack({ cell_id, pack, findings, worst }) {
  $("pack").hidden = !pack;
  const key = JSON.stringify([cell_id, pack?.source_offset, findings?.length, innerWidth]);
  if (!pack || key === shown) return (shown = key);
  shown = key;
  const range = pack.soc_min === null ? UNKNOWN : `${fixed(100 * pack.soc_min, 1)} to ${fixed(100 * pack.soc_max, 1)} %`;
  $("pack-summary").textContent = `${pack.cells_in_series} in series, SoC ${range}`;
  const lines = findings.toReversed().map((finding) => findingLine(finding, pack));
  $("pack-findings").replaceChildren(...(lines.length ? lines : [element("li", "note", pack.findings.map(words).join(", ") || (pack.cannot_tell ? `Cannot tell: ${pack.cannot_tell}` : "No findings"))]));
  $("pack-cells").hidden = !pack.cells.length;
  if (!pack.cells.length) return;
  for (const each of FIGURES) {
    drawCells($(each[1]), pack.cells.map((cell) => ({ ...figure(cell, each), marked: cell.findings.length > 0 })), each[5]);
  }
  $("pack-rows").replaceChildren(...worst.map((number) => cellRow(pack.cells[number - 1], pack.weakest_cell)));
}
