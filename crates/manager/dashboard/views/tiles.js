// VMs as tiles, coloured by their sharing group.

import { choice, html } from "../dom.js";
import { bytes, count, list } from "../format.js";

/** @typedef {import("../api.js").Vm} Vm */
/** @typedef {import("../api.js").Groups} Groups */

/** With more, tiles lose their names, and keep their group's number. */
export const MAX_NAMED = 150;

/** Each VM's group, from 1. @param {Groups | null} found */
export const groupNumbers = (found) =>
  new Map(found?.groups.flatMap((group, place) => group.map((vm) => [vm, place + 1])));

/**
 * Steps of the golden angle keep neighbouring numbers far apart, however many there are.
 * @param {HTMLElement} element
 * @param {number | undefined} group
 */
export function paint(element, group) {
  if (group === undefined) return element;
  element.classList.add("grouped");
  element.style.setProperty(
    "--group",
    `oklch(${[0.8, 0.83, 0.72][group % 3]} 0.13 ${Math.round(112 + group * 137.5) % 360})`,
  );
  return element;
}

/** @param {number} group */
export const groupTile = (group) => paint(html("span", { class: "tile" }, `Group ${group}`), group);

/**
 * The choice of one group. It remembers a VM, as each epoch numbers the groups anew.
 * @param {string} id
 * @param {string} label
 */
export function groupChoice(id, label) {
  let member = "";
  /** The chosen group's number, and the list. @type {(found: Groups | null, all: string) => [number | undefined, HTMLElement]} */
  const current = (found, all) => {
    const [groups, chosen] = [found?.groups ?? [], groupNumbers(found).get(member)];
    /** @type {[string, string][]} */
    const options = groups.map((vms, place) => [String(place + 1), `Group ${place + 1}: ${list(vms, 1).slice(0, 60)}`]);
    const choose = (/** @type {string} */ number) => (member = groups[Number(number) - 1]?.[0] ?? "");
    return [chosen, choice(id, label, [["", all], ...options], String(chosen ?? ""), choose)];
  };
  return current;
}

/** @type {(vms: Vm[], groups: Map<string, number>, isNamed: boolean, moved?: Set<string>) => HTMLElement} */
export function tiles(vms, groups, isNamed, moved = new Set()) {
  const rank = (/** @type {Vm} */ vm) => groups.get(vm.name) ?? groups.size + 1;
  const tile = (/** @type {Vm} */ vm) => {
    const group = groups.get(vm.name);
    const classes = ["tile", !isNamed && "square", vm.state === "stopped" && "stopped", moved.has(vm.name) && "moved"];
    const title = `${vm.name}: ${vm.state ?? "unknown"}, ${bytes(vm.memory_bytes)}, ${group ? `group ${group}` : "in no group"}`;
    const label = isNamed ? [vm.name, group !== undefined && html("small", {}, String(group))] : String(group ?? "");
    return paint(html("span", { class: classes.filter(Boolean).join(" "), title }, label), group);
  };
  const summary = isNamed ? {} : { role: "img", "aria-label": count(vms.length, "VM") };
  const content = vms.length
    ? vms.toSorted((a, b) => rank(a) - rank(b)).map(tile)
    : html("span", { class: "faint" }, "No VMs");
  return html("div", { class: "tiles", ...summary }, content);
}
