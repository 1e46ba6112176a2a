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

/** @type {(part: number, whole: number) => string} */
export const share = (part, whole) => `${bytes(part)} (${Math.round((100 * part) / Math.max(whole, 1))}%)`;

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
