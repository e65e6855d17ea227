// Cell ids and flags come from outside, so they only ever reach the page as text nodes.

import { draw } from "./charts.js";
import { showPack } from "./pack.js";
import { $, UNKNOWN, Z_95, ago, element, fixed, unitOf } from "./text.js";

const REFRESH_MS = 1000;
const view = { sort: "status", descending: false, search: "", page: 0 };
let selected = new URLSearchParams(location.hash.slice(1)).get("cell");
let timer;
let newest = 0;

const count = (value) => value.toLocaleString("en");

function interval(value, std, unit = "") {
  if (value == null) return [UNKNOWN];
  return [`${fixed(100 * value, 1)}${unit} `, element("small", "", `± ${fixed(100 * Z_95 * std, 1)}`)];
}

function life(health) {
  if (health?.rul_cycles == null) return [UNKNOWN];
  const bounds = `(${fixed(health.rul_cycles_low, 0)} to ${fixed(health.rul_cycles_high, 0)})`;
  return [`${fixed(health.rul_cycles, 0)} `, element("small", "", bounds)];
}

function reserve({ usable_ah, energy_wh, time_to_empty_s }) {
  const energy = energy_wh < 1000 ? `${fixed(energy_wh, 1)} Wh` : `${fixed(energy_wh / 1000, 1)} kWh`;
  const [unit, length] = unitOf(time_to_empty_s);
  const time = time_to_empty_s == null ? "" : `, ${Math.round(time_to_empty_s / length)} ${unit} at this load`;
  return [element("span", "note", "Left to the cut-off "), `${fixed(usable_ah, 2)} Ah, ${energy}${time}`];
}

// Buttons and rows are kept from one refresh to the next, so that focus and a click in progress survive it.
function resize(parent, length, make) {
  while (parent.children.length > length) parent.lastChild.remove();
  while (parent.children.length < length) parent.append(make());
}

function showStatuses(fleet) {
  const chips = [["", fleet.cells], ...(fleet.packs ? [["packs", fleet.packs]] : []), ...Object.entries(fleet.statuses)];
  resize($("statuses"), chips.length, () => element("button", ""));
  chips.forEach(([status, cells], index) => {
    const chip = $("statuses").children[index];
    chip.dataset.status = status;
    chip.textContent = `${count(cells)} ${status || (cells === 1 ? "cell" : "cells")}`;
    chip.classList.toggle("none", !cells);
    chip.ariaPressed = String(view.search === status);
  });
}

function newRow() {
  const columns = ["", "", "number charge", "number", "number", "number", "number"];
  return Object.assign(element("tr", "", ...columns.map((className) => element("td", className))), { tabIndex: 0 });
}

function showFleet(fleet) {
  const first = fleet.page * fleet.page_rows;
  view.page = fleet.page;
  $("caption").textContent = fleet.caption + (fleet.rejected ? ` · rejected messages: ${count(fleet.rejected)}` : "");
  $("range").textContent = fleet.matches ? `${count(first + 1)}–${count(first + fleet.rows.length)} of ${count(fleet.matches)}` : "";
  $("previous").disabled = !first;
  $("next").disabled = first + fleet.rows.length >= fleet.matches;
  $("empty").hidden = fleet.matches > 0;
  $("empty").textContent = fleet.cells ? "No cell matches." : "Waiting for the first estimates.";
  for (const button of document.querySelectorAll("[data-sort]")) {
    button.parentNode.ariaSort = button.dataset.sort !== view.sort ? null : view.descending ? "descending" : "ascending";
  }
  resize($("rows"), fleet.rows.length, newRow);
  fleet.rows.forEach(({ cell_id, status, status_text, charge, health }, index) => {
    const row = $("rows").children[index];
    const contents = [
      [cell_id], [status_text], interval(charge?.soc, charge?.soc_std), [fixed(charge?.voltage_v, 3)],
      [fixed(charge?.current_a, 2)], interval(health?.soh, health?.soh_std), life(health),
    ];
    contents.forEach((content, column) => row.cells[column].replaceChildren(...content));
    row.dataset.cell = row.cells[0].title = cell_id;
    row.ariaCurrent = String(cell_id === selected);
    row.cells[1].dataset.status = status;
    row.cells[2].style.setProperty("--soc", `${100 * (charge?.soc ?? 0)}%`);
  });
}

function showFlags({ charge, flags_seen }) {
  const chips = Object.entries(flags_seen).map(([flag, time_s]) => {
    if (charge.flags.includes(flag)) return element("span", "flag now", flag);
    const known = time_s !== null && charge.time_s !== null && charge.time_s >= time_s;
    return element("span", "flag", `${flag}, ${known ? ago(charge.time_s - time_s) : "earlier"}`);
  });
  $("cell-flags").replaceChildren(element("span", "note", chips.length ? "Flags " : "No flags"), ...chips);
}

function band(x, value, std, highest) {
  const [y, half] = [100 * value, 100 * Z_95 * std];
  return { x, y, low: Math.max(y - half, 0), high: Math.min(y + half, highest) };
}

function showTrace({ time_s, soc, soc_std, voltage_v, current_a }) {
  // Counted back from the newest sample. A clock that was reset, or jumped by over a day, leaves no hole.
  const before = time_s.map(() => 0);
  for (let index = time_s.length - 2; index >= 0; index--) {
    const step = time_s[index + 1] - time_s[index];
    before[index] = before[index + 1] - (step > 0 && step < 86400 ? step : 0);
  }
  const [unit, length] = unitOf(-before[0]);
  const xs = before.map((seconds) => seconds / length);
  const xLabel = (value) => (value ? `${value} ${unit}` : "newest");
  draw($("soc-chart"), xs.map((x, index) => band(x, soc[index], soc_std[index], 100)), { xLabel, smallestSpan: 2 });
  draw($("voltage-chart"), xs.map((x, index) => ({ x, y: voltage_v[index] })), { xLabel, smallestSpan: 0.02 });
  draw($("current-chart"), xs.map((x, index) => ({ x, y: current_a[index] })), { xLabel, smallestSpan: 0.1 });
}

function showHealth({ health, health_trace }) {
  const after = (cycles) => health.equivalent_cycles + (cycles ?? health.rul_cycles);
  const forecast = health?.rul_cycles == null ? null : {
    x: after(health.rul_cycles),
    low: after(health.rul_cycles_low),
    high: after(health.rul_cycles_high),
    label: "end of life, 5 to 95 %",
  };
  const points = health_trace.map(([cycles, soh, std]) => band(cycles, soh, std, Infinity));
  const empty = health?.reason ?? "no evidence of health yet";
  draw($("health-chart"), points, { xLabel: (value) => `${value} cycles`, smallestSpan: 2, forecast, empty });
  const evidence = health?.evidence.length ? `from ${health.evidence.join(", ").replaceAll("_", " ").replace(/\bsoc\b/, "SoC")}` : null;
  $("cell-evidence").textContent = points.length ? [evidence, health.reason].filter(Boolean).join("; ") : "";
}

function showCell(cell) {
  $("cell").hidden = !cell?.cell_id;
  if ($("cell").hidden) return;
  const { charge, health } = cell;
  $("cell-id").textContent = cell.cell_id;
  $("cell-status").textContent = cell.status_text;
  $("cell-status").dataset.status = cell.status;
  $("cell-source").textContent = charge
    ? `model ${charge.model}, estimator ${charge.estimator}, last heard ${ago(cell.silent_s)}`
    : "no recent samples";
  $("cell-soc").replaceChildren(...interval(charge?.soc, charge?.soc_std, " %"));
  $("cell-soh").replaceChildren(...interval(health?.soh, health?.soh_std, " %"));
  $("cell-life").replaceChildren(...life(health));
  $("cell-temperature").textContent = charge?.temperature_c == null ? UNKNOWN : `${fixed(charge.temperature_c, 1)} °C`;
  $("cell-reserve").replaceChildren(...(charge?.energy_wh == null ? [] : reserve(charge)));
  showFlags(cell);
  showPack(cell);
  showTrace(cell.trace);
  showHealth(cell);
}

async function get(path, query) {
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

async function refresh() {
  clearTimeout(timer);
  const turn = ++newest;
  let fleet, cell;
  try {
    fleet = await get("fleet", view);
    selected ??= fleet.rows[0]?.cell_id;
    cell = selected && (await get("cell", { id: selected }));
  } catch {
    fleet = null;
  }
  if (turn !== newest) return; // a later click or keystroke has its own answer coming
  if (!document.hidden) timer = setTimeout(refresh, REFRESH_MS);
  $("trouble").textContent = fleet ? fleet.trouble : "cellgauge does not answer, so these figures are not live.";
  $("trouble").hidden = !$("trouble").textContent;
  if (!fleet) return;
  showStatuses(fleet);
  showFleet(fleet);
  showCell(cell);
}

function change(changes) {
  Object.assign(view, { page: 0 }, changes);
  $("search").value = view.search;
  document.querySelector(".scroll").scrollTop = 0;
  refresh();
}

function select(event) {
  const row = event.target.closest("tr");
  if (row) location.hash = new URLSearchParams({ cell: row.dataset.cell });
}

$("rows").addEventListener("pointerdown", select);
$("rows").addEventListener("keydown", (event) => event.key === "Enter" && select(event));
$("search").addEventListener("input", () => change({ search: $("search").value }));
$("statuses").addEventListener("click", ({ target }) => target.matches("button") && change({ search: target.dataset.status }));
$("previous").addEventListener("click", () => change({ page: Math.max(view.page - 1, 0) }));
$("next").addEventListener("click", () => change({ page: view.page + 1 }));
document.querySelector("thead").addEventListener("click", ({ target: { dataset: { sort } } }) => {
  if (sort) change({ sort, descending: sort === view.sort && !view.descending });
});
addEventListener("hashchange", () => {
  selected = new URLSearchParams(location.hash.slice(1)).get("cell");
  refresh();
});
document.addEventListener("visibilitychange", refresh);
refresh();
