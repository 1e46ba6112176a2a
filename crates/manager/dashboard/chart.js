// A line chart. The pointer, or the arrow keys, read its values out.

import { html, svg } from "./dom.js";

/**
 * @typedef {{name: string, points: [number, number | null][]}} Line A null leaves a gap.
 * @typedef {{from: number, to: number, label: string}} Mark
 * @typedef {{from: number, to: number, ticks: number[], text: (value: number) => string}} Axis
 */

const COLOURS = ["#3b82f6", "#e8710a", "#12a372", "#c558d3", "#d9453c", "#1aa5b8", "#a38c00", "#8a8fa3"];
const DASHES = ["", "7 4", "2 4", "10 3 2 3"];
const [HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [250, 84, 32, 22, 26];
export const MAX_LINES = COLOURS.length;

/** Where each chart was last read, by its id. @type {Map<string, number>} */
const cursors = new Map();

/**
 * From zero to a round figure above `most`.
 * @param {number} most
 * @param {(value: number) => string} text
 * @param {number} base 1024 for bytes.
 * @returns {Axis}
 */
export function fromZero(most, text, base = 1000) {
  const unit = base ** Math.floor(Math.log(most / 4 || 1) / Math.log(base));
  const steps = [1, 2, 5, 10, 20, 50, 100, 200, 500].map((step) => step * unit);
  const step = steps.find((step) => 5 * step >= most) ?? base * unit;
  const ticks = Array.from({ length: Math.max(Math.ceil(most / step), 1) + 1 }, (_, place) => place * step);
  return { from: 0, to: step * (ticks.length - 1), ticks, text };
}

/** @type {(id: string, title: string, lines: Line[], x: Axis & {exact?: (value: number) => string}, y: Axis, marks?: Mark[]) => HTMLElement} */
export function chart(id, title, lines, x, y, marks = []) {
  const width = Math.max((document.querySelector("main")?.clientWidth ?? 0) - 74, 320);
  /** @param {number} value */
  const across = (value) =>
    Math.round(LEFT + ((width - LEFT - RIGHT) * (Math.max(value, x.from) - x.from)) / (x.to - x.from || 1));
  /** @param {number} value */
  const up = (value) => Math.round(HEIGHT - BOTTOM - ((HEIGHT - TOP - BOTTOM) * value) / y.to);
  /** @type {(place: number, d: string) => SVGElement} */
  const stroke = (place, d) =>
    svg("path", { d, stroke: COLOURS[place % COLOURS.length], "stroke-dasharray": DASHES[place % DASHES.length] });
  /** @param {Line} line */
  const path = ({ points }) =>
    points
      .map(([at, value], place) =>
        value === null ? "" : `${points[place - 1]?.[1] == null ? "M" : "L"}${across(at)} ${up(value)}h0`,
      )
      .join("");

  const places = [
    ...new Set(lines.flatMap((line) => line.points.filter(([, value]) => value !== null).map(([at]) => at))),
  ].sort((a, b) => a - b);
  const pointer = svg("line", { class: "pointer", y1: TOP, y2: HEIGHT - BOTTOM, x1: -9, x2: -9 });
  const readout = html(
    "p",
    { class: "readout", "aria-live": "polite" },
    "Point at the chart, or focus it and use the arrow keys.",
  );
  /** @param {number | undefined} at */
  const read = (at) => {
    if (at === undefined) return;
    cursors.set(id, at);
    for (const end of ["x1", "x2"]) pointer.setAttribute(end, String(across(at)));
    const values = lines.flatMap(({ name, points }) => {
      const value = points.findLast(([own]) => own <= at)?.[1];
      return value == null ? [] : [`${name} ${y.text(value)}`];
    });
    readout.textContent = `${(x.exact ?? x.text)(at)}: ${values.join(", ")}`;
  };
  const keydown = (/** @type {KeyboardEvent} */ event) => {
    const now = places.indexOf(cursors.get(id) ?? NaN);
    const next = {
      ArrowLeft: now < 0 ? places.length - 1 : now - 1,
      ArrowRight: now + 1,
      Home: 0,
      End: places.length - 1,
    }[event.key];
    if (next === undefined) return;
    event.preventDefault();
    read(places[next]);
  };
  const pointermove = (/** @type {PointerEvent} */ event) =>
    read(places.findLast((at) => across(at) <= event.offsetX + 2) ?? places[0]);
  read(places.find((at) => at === cursors.get(id)));

  const every = Math.ceil((x.ticks.length * 80) / (width - LEFT));
  const isClear = (/** @type {number} */ place) =>
    place === 0 || across(marks[place]?.from ?? 0) - across(marks[place - 1]?.from ?? 0) > 120;
  const picture = svg(
    "svg",
    { id, viewBox: `0 0 ${width} ${HEIGHT}`, role: "img", "aria-label": title, tabindex: 0, keydown, pointermove },
    y.ticks.map((tick) => svg("line", { x1: LEFT, x2: width - RIGHT, y1: up(tick), y2: up(tick) })),
    y.ticks.map((tick) => svg("text", { x: LEFT - 8, y: up(tick) + 4, "text-anchor": "end" }, y.text(tick))),
    x.ticks.map(
      (tick, place) =>
        place % every === 0 && svg("text", { x: across(tick), y: HEIGHT - 6, "text-anchor": "middle" }, x.text(tick)),
    ),
    marks.map(({ from, to, label }) =>
      svg(
        "rect",
        {
          class: "mark",
          x: across(from),
          y: TOP,
          width: Math.max(across(to) - across(from), 2),
          height: HEIGHT - TOP - BOTTOM,
        },
        svg("title", {}, label),
      ),
    ),
    marks.map(
      ({ from, label }, place) =>
        isClear(place) && svg("text", { class: "mark-label", x: Math.min(across(from), width - 130), y: 14 }, label),
    ),
    lines.map((line, place) => stroke(place, path(line))),
    pointer,
  );
  const keys = lines.map(({ name }, place) =>
    html(
      "span",
      { class: "key" },
      svg("svg", { viewBox: "0 0 24 8", "aria-hidden": "true" }, stroke(place, "M0 4H24")),
      name,
    ),
  );
  return html("div", { class: "card chart" }, picture, html("div", { class: "row" }, keys), readout);
}
