// The fleet's table, and the loop that keeps the page up to date.

import { showBattery } from "./battery.js";
import { $, count, counted, element, fixed, interval, life } from "./text.js";

const REFRESH_MS = 1000;
const view = { sort: "status", descending: false, search: "", page: 0 };
let selected = new URLSearchParams(location.hash.slice(1)).get("cell");
const detail = { days: 7, cell: 0 };
let timer;
let newest = 0;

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
    chip.textContent = counted(cells, ...({ "": ["battery", "batteries"], packs: ["pack", "packs"] }[status] ?? [status, status]));
    chip.hidden = !cells && status !== "" && status !== view.search;
    chip.ariaPressed = String(view.search === status);
  });
}

function newRow() {
  const columns = ["", "", "number charge", "number optional", "number optional", "number", "number life"];
  return Object.assign(element("tr", "", ...columns.map((className) => element("td", className))), { tabIndex: 0 });
}

function showFleet(fleet) {
  const first = fleet.page * fleet.page_rows;
  view.page = fleet.page;
  $("caption").textContent = fleet.caption + (fleet.rejected ? ` · rejected messages: ${count(fleet.rejected)}` : "");
  $("fleet-report").hidden = !fleet.has_reports;
  $("caption").title = fleet.rejection ? `The newest, from ${fleet.rejection.place}: ${fleet.rejection.detail}` : "";
  $("range").textContent = fleet.matches ? `${count(first + 1)}–${count(first + fleet.rows.length)} of ${count(fleet.matches)}` : "";
  $("previous").disabled = !first;
  $("next").disabled = first + fleet.rows.length >= fleet.matches;
  $("empty").hidden = fleet.matches > 0;
  $("empty").textContent = fleet.cells ? "No battery matches." : "Waiting for the first estimates.";
  for (const button of document.querySelectorAll("[data-sort]")) {
    button.parentNode.ariaSort = button.dataset.sort !== view.sort ? null : view.descending ? "descending" : "ascending";
  }
  resize($("rows"), fleet.rows.length, newRow);
  fleet.rows.forEach(({ cell_id, status, status_text, charge, health: known }, index) => {
    const row = $("rows").children[index];
    const [soc, health] = status === "mismatch" ? [] : [charge?.soc, known]; // a wrong model's figures mean nothing
    const contents = [
      [cell_id], [status_text], interval(soc, charge?.soc_std), [fixed(charge?.voltage_v, charge?.voltage_v < 10 ? 3 : 1)],
      [fixed(charge?.current_a, 2)], interval(health?.soh, health?.soh_std), life(health),
    ];
    contents.forEach((content, column) => row.cells[column].replaceChildren(...content));
    row.dataset.cell = row.cells[0].title = cell_id;
    row.ariaCurrent = String(cell_id === selected);
    row.cells[1].dataset.status = status;
    row.cells[2].style.setProperty("--soc", `${100 * (soc ?? 0)}%`);
  });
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
    cell = selected && (await get("cell", { id: selected, ...detail }));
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
  showBattery(cell);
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
  detail.cell = 0;
  refresh();
});
for (const kind of ["pointerdown", "keydown"]) {
  $("pack-rows").addEventListener(kind, ({ target, key }) => {
    if (key && key !== "Enter") return;
    detail.cell = target.closest("tr")?.dataset.number ?? 0;
    refresh();
  });
}
$("span").addEventListener("change", () => {
  detail.days = $("span").value;
  refresh();
});
document.addEventListener("visibilitychange", refresh);
refresh();
