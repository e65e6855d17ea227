// Elements, and figures as text. Ids, flags and findings come from outside, so they only reach the page as text nodes.

export const Z_95 = 1.96;
export const DAY_S = 86400;
export const UNKNOWN = "–";
export const $ = (id) => document.getElementById(id);
export const words = (name) => name.replaceAll("_", " ").replace(/\bsoc\b/, "SoC").replace(/\bsoh\b/, "SoH");
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const count = (value) => value.toLocaleString("en");
export const counted = (value, one, many) => `${count(value)} ${value === 1 ? one : many}`;

export function element(name, className, ...children) {
  const made = Object.assign(document.createElement(name), { className });
  made.append(...children);
  return made;
}

export const fixed = (value, digits) => (value == null ? UNKNOWN : Number(value.toFixed(digits)).toFixed(digits)); // never -0.00

export function interval(value, std, unit = "") {
  if (value == null) return [UNKNOWN];
  return [`${fixed(100 * value, 1)}${unit} `, element("small", "", `± ${fixed(100 * Z_95 * std, 1)}`)];
}

export function life(health) {
  if (health?.rul_cycles == null) return [UNKNOWN];
  const bounds = `(${fixed(health.rul_cycles_low, 0)} to ${fixed(health.rul_cycles_high, 0)})`;
  return [`${fixed(health.rul_cycles, 0)} `, element("small", "", bounds)];
}

/** The unit in which a span of time reads best, and its length in seconds. */
export function unitOf(seconds) {
  return [["d", DAY_S], ["h", 3600], ["min", 60]].find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
}

export function ago(seconds) {
  const [unit, length] = unitOf(seconds);
  return `${Math.round(seconds / length)} ${unit} ago`;
}

/** Whether a time on a battery's clock is a Unix time. */
export const isDate = (seconds) => seconds > 6e8 && seconds < 4e9;

/** A time as a date, or else by how long it was before `newest`. */
export function when(seconds, newest) {
  if (seconds == null) return "";
  if (isDate(seconds)) return new Date(1000 * seconds).toLocaleDateString("en-GB", { day: "numeric", month: "short", year: "numeric" });
  return newest >= seconds ? ago(newest - seconds) : "";
}
