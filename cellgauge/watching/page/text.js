// Elements, and figures as text.

export const Z_95 = 1.96;
export const UNKNOWN = "–";
export const $ = (id) => document.getElementById(id);
export const words = (name) => name.replaceAll("_", " ");

export function element(name, className, ...children) {
  const made = Object.assign(document.createElement(name), { className });
  made.append(...children);
  return made;
}

export const fixed = (value, digits) => (value == null ? UNKNOWN : Number(value.toFixed(digits)).toFixed(digits)); // never -0.00

/** The unit in which a span of time reads best, and its length in seconds. */
export function unitOf(seconds) {
  return [["d", 86400], ["h", 3600], ["min", 60]].find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
}

export function ago(seconds) {
  const [unit, length] = unitOf(seconds);
  return `${Math.round(seconds / length)} ${unit} ago`;
}
