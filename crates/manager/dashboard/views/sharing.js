// The heat map of similarity, with each group's VMs side by side.

import * as api from "../api.js";
import { empty, html, notes, table } from "../dom.js";
import { byName, count, list } from "../format.js";
import { groupChoice, groupNumbers, groupTile, paint } from "./tiles.js";

/** @typedef {(row: number, column: number) => number} Cells In percent. */

/** With more, the cells lose their numbers. */
const MAX_IN_TABLE = 30;
const CANVAS_PIXELS = 640;

const zoom = groupChoice("zoom", "Show");
let cursor = { row: 0, column: 0 };
/** @type {{map: api.HeatMap, cells: Uint8Array} | undefined} */
let decoded;
/** @type {{key: string, picture: ImageData} | undefined} */
let painted;

/** Red, green, blue and opacity, so that it suits a light page and a dark one. @param {number} percent */
const heat = (percent) => [240, Math.round(190 - 0.9 * percent), 40, percent && Math.round(40 + 2.15 * percent)];

/** @type {(map: api.HeatMap) => Cells} */
function cellsOf(map) {
  if (decoded?.map !== map) {
    const text = atob(map.similarity_percent);
    decoded = { map, cells: new Uint8Array(text.length).map((_, place) => text.charCodeAt(place)) };
  }
  const { cells } = decoded;
  return (a, b) => (a === b ? 100 : (cells[(Math.max(a, b) * (Math.max(a, b) - 1)) / 2 + Math.min(a, b)] ?? 0));
}

/** @type {(labels: string[], groups: (number | undefined)[], cells: Cells) => HTMLElement} */
function asTable(labels, groups, cells) {
  /** @type {(row: number, column: number) => HTMLElement} */
  const cell = (row, column) => {
    const percent = row === column ? 0 : cells(row, column);
    const [red, green, blue, opacity = 0] = heat(percent);
    const element = html("td", { class: percent === 0 && "faint" }, row === column ? "–" : String(percent || "·"));
    element.style.background = `rgb(${red} ${green} ${blue} / ${(opacity / 255) * (percent > 60 ? 1 : 0.6)})`;
    if (percent > 60) element.style.color = "#10141a";
    return element;
  };
  const head = html(
    "tr",
    {},
    html("td"),
    labels.map((_, place) => html("th", { scope: "col" }, String(place + 1))),
  );
  const rows = labels.map((label, row) => {
    const name = html(
      "th",
      { scope: "row", title: label },
      paint(html("span", { class: "tile" }, String(row + 1)), groups[row]),
      " ",
      label,
    );
    return html(
      "tr",
      {},
      name,
      labels.map((_, column) => cell(row, column)),
    );
  });
  return html(
    "div",
    { class: "card scroll" },
    html("table", { class: "heat" }, html("thead", {}, head), html("tbody", {}, rows)),
  );
}

/** Where a pixel stands for several cells, it shows their mean. @type {(size: number, cells: Cells) => ImageData} */
function picture(size, cells) {
  const side = Math.min(size, CANVAS_PIXELS);
  const [sums, counts, image] = [new Uint32Array(side * side), new Uint32Array(side * side), new ImageData(side, side)];
  for (let row = 0; row < size; row++) {
    for (let column = 0; column < size; column++) {
      const pixel = Math.floor((row * side) / size) * side + Math.floor((column * side) / size);
      sums[pixel] = (sums[pixel] ?? 0) + cells(row, column);
      counts[pixel] = (counts[pixel] ?? 0) + 1;
    }
  }
  for (const [pixel, sum] of sums.entries()) image.data.set(heat(Math.ceil(sum / (counts[pixel] ?? 1))), 4 * pixel);
  return image;
}

/** @type {(key: string, labels: string[], cells: Cells) => HTMLElement} */
function asCanvas(key, labels, cells) {
  const size = labels.length;
  if (painted?.key !== key) painted = { key, picture: picture(size, cells) };
  const canvas = html("canvas", {
    width: painted.picture.width,
    height: painted.picture.width,
    class: size < CANVAS_PIXELS && "coarse",
    "data-of": key,
  });
  canvas.getContext("2d")?.putImageData(painted.picture, 0, 0);
  const [ring, readout] = [html("div", { class: "cursor" }), html("p", { class: "readout", "aria-live": "polite" })];
  /** @type {(row: number, column: number) => void} */
  const read = (row, column) => {
    const within = (/** @type {number} */ place) => Math.min(Math.max(Math.floor(place), 0), size - 1);
    cursor = { row: within(row), column: within(column) };
    Object.assign(ring.style, {
      top: `${(100 * (cursor.row + 0.5)) / size}%`,
      left: `${(100 * (cursor.column + 0.5)) / size}%`,
    });
    readout.textContent = `${labels[cursor.row]} and ${labels[cursor.column]}: ${cells(cursor.row, cursor.column)}%`;
  };
  const keydown = (/** @type {KeyboardEvent} */ event) => {
    const way = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
    if (!way) return;
    event.preventDefault();
    const [down = 0, right = 0] = way.map((step) => step * (event.shiftKey ? Math.ceil(size / 20) : 1));
    read(cursor.row + down, cursor.column + right);
  };
  const pointermove = (/** @type {PointerEvent} */ event) => {
    const { top, left, width } = canvas.getBoundingClientRect();
    read(((event.clientY - top) * size) / width, ((event.clientX - left) * size) / width);
  };
  read(cursor.row, cursor.column);
  const label = "Heat map. The arrow keys read its cells, and with Shift they go faster.";
  return html(
    "div",
    { class: "picture" },
    html(
      "div",
      { id: "heat-map", class: "canvas", role: "img", "aria-label": label, tabindex: 0, keydown, pointermove },
      canvas,
      ring,
    ),
    readout,
  );
}

export async function sharing() {
  const [status, found] = await Promise.all([api.status(), api.groups()]);
  const [title, map] = [html("h1", {}, "Sharing"), found && (await api.heatMap(found.epoch))];
  if (!map) return [title, empty(`No epoch has ended yet. One takes ${status.epoch_seconds} s once a node runs.`)];
  if (!map.vms.length) return [title, empty("No VM reported any reads. `kindred doctor` says why."), notes(map.notes)];

  const [hostOf, numbers, all] = [new Map(status.vms.map((vm) => [vm.name, vm.host])), groupNumbers(map), cellsOf(map)];
  const [chosenGroup = 0, chooser] = zoom(map, `All ${count(map.vms.length, "VM")}`);
  const vms = map.groups[chosenGroup - 1] ?? map.vms;
  const first = map.vms.indexOf(vms[0] ?? "");
  /** @type {Cells} */
  const cells = (row, column) => all(first + row, first + column);
  const labels = vms.map((vm) => `${vm} on ${hostOf.get(vm) ?? "no host"}`);
  const groups = table("groups", ["Group", "VMs", "Hosts"], map.groups, (members, place) => {
    const hosts = [...new Set(members.flatMap((vm) => hostOf.get(vm) ?? []))].sort(byName);
    return [groupTile(place + 1), list(members, 3), list(hosts, 3)];
  });
  const drawn =
    vms.length <= MAX_IN_TABLE
      ? asTable(
          labels,
          vms.map((vm) => numbers.get(vm)),
          cells,
        )
      : asCanvas(`${map.epoch} ${chosenGroup}`, labels, cells);
  return [
    title,
    html(
      "p",
      { class: "faint" },
      `Of the blocks that either VM read in epoch ${map.epoch}, the percentage that both read. The stronger the colour, the more.`,
    ),
    html("div", { class: "row" }, chooser),
    html("div", { class: "map" }, drawn, groups || empty("No two VMs read alike.")),
    notes([...(map.not_shown ? [`Not shown: ${count(map.not_shown, "VM")} that share less.`] : []), ...map.notes]),
  ];
}
