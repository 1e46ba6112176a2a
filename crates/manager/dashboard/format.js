// Figures and names as the command line gives them.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/** @param {number} amount */
export function bytes(amount) {
  const power = Math.min(Math.floor(Math.log2(Math.max(Math.abs(amount), 1)) / 10), UNITS.length - 1);
  const value = amount / 1024 ** power;
  return `${Number(value.toFixed(power === 0 || Math.abs(value) >= 100 ? 0 : 1))} ${UNITS[power]}`;
}

/** @param {number} amount */
export const milliseconds = (amount) => `${Number(amount.toFixed(Number(amount < 10) + Number(amount < 1)))} ms`;

/** Whether it is no more than idle guests read. @param {number} traffic */
export const isNegligible = (traffic) => traffic < 1024 ** 2;

/** No percentage is taken of next to nothing, or of a loss. @type {(part: number, whole: number) => string} */
export const share = (part, whole) =>
  isNegligible(whole) || part < 0 ? bytes(part) : `${bytes(part)} (${Math.round((100 * part) / whole)}%)`;

/** @param {number} seconds */
export function span(seconds) {
  if (seconds < 120) return `${seconds} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/** @type {(number: number, noun: string) => string} */
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

/** @param {string | number} time */
export const clock = (time, withSeconds = true) =>
  new Date(time).toLocaleTimeString("en-GB", withSeconds ? {} : { hour: "2-digit", minute: "2-digit" });

/** In the browser's time zone. @param {string} time */
export const moment = (time) => new Date(time).toLocaleString("sv");

/** @type {(items: string[], most: number) => string} */
export const list = (items, most) =>
  items.slice(0, most).join(", ") +
  (items.length > most ? ` and ${(items.length - most).toLocaleString("en")} more` : "");

/** @type {(first: string, second: string) => number} */
export const byName = new Intl.Collator("en", { numeric: true }).compare;

/** @param {import("./api.js").Quota | null} given */
export const quota = (given) =>
  given
    ? `${bytes(given.host_cache)} + ${bytes(given.store_cache)} of cache, ${Math.round(given.disk_percent)}% of the disk`
    : "no quota";
