// One battery: its figures, why any is missing, and its history.

import { draw, timeAxis } from "./charts.js";
import { showPack } from "./pack.js";
import { $, DAY_S, UNKNOWN, Z_95, ago, element, fixed, interval, isDate, life, sentence, unitOf, when, words } from "./text.js";

const EVENTS = { capacity_test: "test", cell_replaced: "new cell", reset: "reset", retire: "retired" };

function reserve({ usable_ah, energy_wh, time_to_empty_s }) {
  const energy = energy_wh < 1000 ? `${fixed(energy_wh, 1)} Wh` : `${fixed(energy_wh / 1000, 1)} kWh`;
  const [unit, length] = unitOf(time_to_empty_s);
  const time = time_to_empty_s == null ? "" : `, ${Math.round(time_to_empty_s / length)} ${unit} at this load`;
  return [element("span", "note", "Available energy "), `${energy}, ${fixed(usable_ah, 2)} Ah${time}`];
}

function missing({ charge, health, status }) {
  if (!charge) return ["There are no samples yet."];
  if (status === "mismatch") return ["While the model does not fit, there is no SoC or SoH, and the charts cannot be trusted."];
  const lines = [];
  if (health?.soh == null) lines.push(`There is no SoH: ${health?.reason ?? "no evidence yet"}.`);
  else if (health.rul_cycles == null) lines.push("There is no forecast of life yet. It takes an SoH over more cycles.");
  if (charge.temperature_c == null && charge.voltage_v != null) lines.push("No temperature is logged.");
  return lines;
}

function showFlags({ charge, flags_seen }) {
  const chips = Object.entries(flags_seen).map(([flag, time_s]) => {
    if (charge.flags.includes(flag)) return element("span", "flag now", flag);
    const known = time_s !== null && charge.time_s !== null && charge.time_s >= time_s;
    return element("span", "flag", `${flag}, ${known ? ago(charge.time_s - time_s) : "earlier"}`);
  });
  $("cell-flags").replaceChildren(...(chips.length ? [element("span", "note", "Flags "), ...chips] : []));
}

function findingLine({ finding, severity, detail, action, since, until, holds }, newest) {
  const head = element("b", "", sentence(words(finding)));
  const times = [since == null ? "" : `${holds ? "since" : "from"} ${when(since, newest)}`, holds ? "" : `ended ${when(until, newest)}`.trim()];
  const line = element("li", holds ? "" : "note", head, " ", element("small", "", [holds && severity, ...times].filter(Boolean).join(", ")), element("div", "", `${sentence(detail)}.`));
  if (holds) head.dataset.status = severity ?? "finding";
  if (holds && action) line.append(element("div", "action", action));
  return line;
}

function showFindings({ diagnoses, pack, charge }) {
  const lines = diagnoses.map((each) => findingLine(each, charge?.time_s));
  if (pack && !diagnoses.some(({ holds }) => holds)) {
    const names = (pack.findings ?? []).map(words).join(", ");
    lines.unshift(element("li", "note", names || (pack.cannot_tell ? `Cannot tell: ${pack.cannot_tell}.` : "No findings.")));
  }
  $("findings").hidden = !lines.length;
  $("pack-findings").replaceChildren(...lines);
}

function band(x, value, std, highest) {
  const [y, half] = [100 * value, 100 * Z_95 * std];
  return value == null ? { x, y: null } : { x, y, low: Math.max(y - half, 0), high: Math.min(y + half, highest) };
}

function showTrace({ time_s, soc, soc_std, voltage_v, current_a }, isStored) {
  let times = time_s;
  if (!isStored && !time_s.every((time, index) => isDate(time) && !(time < time_s[index - 1]))) {
    // A clock that was reset, or jumped by over a day, leaves no hole.
    times = time_s.map(() => 0);
    for (let index = time_s.length - 2; index >= 0; index--) {
      const step = time_s[index + 1] - time_s[index];
      times[index] = times[index + 1] - (step > 0 && step < DAY_S ? step : 0);
    }
  }
  const options = { axis: timeAxis(times.at(-1)), gaps: true };
  draw($("soc-chart"), times.map((x, index) => band(x, soc[index], soc_std[index], 100)), { ...options, smallestSpan: 2 });
  draw($("voltage-chart"), times.map((x, index) => ({ x, y: voltage_v[index] })), { ...options, smallestSpan: 0.02 });
  draw($("current-chart"), times.map((x, index) => ({ x, y: current_a[index] })), { ...options, smallestSpan: 0.1 });
}

function showHealth({ health, health_trace, days, events, charge, end_of_life }) {
  const [unit, now, length] = days ? ["rul_days", charge?.time_s, DAY_S] : ["rul_cycles", health?.equivalent_cycles, 1];
  const after = (end) => now + length * (health[unit + end] ?? health[unit]);
  const forecast = health?.[unit] == null ? null : { x: after(""), low: after("_low"), high: after("_high"), label: "end of life, 5 to 95 %" };
  const points = (days ?? health_trace).map(([x, soh, std]) => band(x, soh, std, Infinity));
  const marks = (events ?? []).map(({ time_s, event }) => ({ x: time_s, label: EVENTS[event] }));
  const axis = days ? timeAxis(now) : { label: (value) => `${value} cycles` };
  const limit = end_of_life && { y: 100 * end_of_life, label: "end of life" };
  draw($("health-chart"), points, { axis, smallestSpan: 2, forecast, marks, limit, empty: "no SoH yet" });
  const parts = [health?.evidence.length ? `from ${health.evidence.map(words).join(", ")}` : ""];
  if (days && forecast && isDate(forecast.x)) parts.push(`end of life about ${when(forecast.x).replace(/^\d+ /, "")}`);
  $("cell-evidence").textContent = ["with its 95 % band", ...parts].filter(Boolean).join("; ");
}

export function showBattery(battery) {
  $("cell").hidden = !battery?.cell_id;
  if ($("cell").hidden) return;
  const { charge } = battery;
  const [soc, health] = battery.status === "mismatch" ? [] : [charge?.soc, battery.health];
  $("cell-id").textContent = battery.cell_id;
  $("cell-status").textContent = battery.status_text;
  $("cell-status").dataset.status = battery.status;
  Object.assign($("cell-report"), { hidden: !battery.is_stored, href: `report/?id=${encodeURIComponent(battery.cell_id)}` });
  $("cell-source").textContent = battery.source + (charge ? `, newest sample ${ago(battery.silent_s)}` : "");
  $("cell-why").textContent = battery.why ? `${sentence(battery.why)}.` : "";
  $("cell-soc").replaceChildren(...interval(soc, charge?.soc_std, " %"));
  $("cell-soh").replaceChildren(...interval(health?.soh, health?.soh_std, " %"));
  $("cell-life").replaceChildren(...life(health));
  $("cell-temperature").textContent = charge?.temperature_c == null ? UNKNOWN : `${fixed(charge.temperature_c, 1)} °C`;
  $("cell-missing").textContent = missing(battery).join(" ");
  $("cell-reserve").replaceChildren(...(charge?.energy_wh == null || battery.status === "mismatch" ? [] : reserve(charge)));
  $("span").hidden = !battery.is_stored;
  showFlags(battery);
  showFindings(battery);
  showHealth(battery);
  showPack(battery);
  showTrace(battery.trace, battery.is_stored);
}
