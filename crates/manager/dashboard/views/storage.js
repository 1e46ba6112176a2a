// Traffic and latency over time, with the moves marked.

import * as api from "../api.js";
import { chart, fromZero, MAX_LINES } from "../chart.js";
import { badge, choice, empty, html, notes, table } from "../dom.js";
import { bytes, clock, count, milliseconds } from "../format.js";

/** @type {[string, string][]} */
const SPANS = [
  ["15", "15 minutes"],
  ["60", "hour"],
  ["360", "6 hours"],
  ["1440", "day"],
];
const TICK_SECONDS = [5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10_800];

let minutes = "60";

/** @type {(from: number, to: number) => import("../chart.js").Axis & {exact: typeof clock}} */
function timeAxis(from, to) {
  const step = 1000 * (TICK_SECONDS.find((seconds) => to - from <= 10_000 * seconds) ?? 21_600);
  const ticks = [];
  for (let tick = Math.ceil(from / step) * step; tick <= to; tick += step) ticks.push(tick);
  return { from, to, ticks, text: (time) => clock(time, step < 60_000), exact: clock };
}

/** @param {api.Traffic} traffic */
function charts(traffic) {
  const times = traffic.times.map((time) => Date.parse(time));
  const x = timeAxis(times[0] ?? 0, times.at(-1) ?? 0);
  /** @type {(name: string, values: (number | null)[]) => import("../chart.js").Line} */
  const line = (name, values) => ({
    name,
    points: times.flatMap((time, place) => {
      /** @type {[number, number | null]} */
      const point = [time, values[place] ?? null];
      const followsGap = time - (times[place - 1] ?? time) > 3000 * traffic.interval_seconds;
      return followsGap ? [[time - 1, null], point] : [point];
    }),
  });
  const marks = [...Map.groupBy(traffic.moves, (move) => move.plan)].map(([plan, moves]) => ({
    from: Math.min(x.to, ...moves.map((move) => Date.parse(move.started_at))),
    to: Math.min(x.to, Math.max(...moves.map((move) => (move.ended_at ? Date.parse(move.ended_at) : x.to)))),
    label: `Plan ${plan}: ${count(moves.length, "move")}`,
  }));
  const peak = (/** @type {(number | null)[]} */ values) =>
    values.reduce((/** @type {number} */ most, value) => Math.max(most, value ?? 0), 0);
  const rates = [line("Read", traffic.read_bytes_per_second), line("Written", traffic.written_bytes_per_second)];
  const rateAxis = fromZero(
    peak([...traffic.read_bytes_per_second, ...traffic.written_bytes_per_second, 5]),
    (rate) => `${bytes(rate)}/s`,
    1024,
  );
  // By the sum, so that one spike does not displace a datastore that is slow all day.
  const sum = (/** @type {(number | null)[]} */ values) =>
    values.reduce((/** @type {number} */ total, value) => total + (value ?? 0), 0);
  const slowest = traffic.datastores.toSorted((a, b) => sum(b.latency_ms) - sum(a.latency_ms)).slice(0, MAX_LINES);
  const latencyAxis = fromZero(peak([...slowest.flatMap(({ latency_ms }) => latency_ms), 0.1]), milliseconds);
  return [
    html("h2", {}, "Traffic of all datastores"),
    chart("traffic", "Storage traffic over time", rates, x, rateAxis, marks),
    html("h2", {}, "Mean latency of the busiest datastores"),
    slowest.length
      ? chart(
          "latency",
          "Datastore latency over time",
          slowest.map(({ name, latency_ms }) => line(name, latency_ms)),
          x,
          latencyAxis,
          marks,
        )
      : empty("No datastore was busy, or a page cache hides their latency."),
  ];
}

export async function storage() {
  const [traffic, { datastores, notes: remarks }] = await Promise.all([api.traffic(Number(minutes)), api.datastores()]);
  const busiest = datastores.toSorted((a, b) => b.service.ios_per_second - a.service.ios_per_second);
  return [
    html("h1", {}, "Storage"),
    html(
      "div",
      { class: "row" },
      choice("span", "Show the last", SPANS, minutes, (chosen) => (minutes = chosen)),
    ),
    traffic.times.length < 2
      ? empty(`Nothing is measured yet. The disks of running VMs are read every ${traffic.interval_seconds} s.`)
      : charts(traffic),
    busiest.length > 0 && html("h2", {}, count(busiest.length, "datastore")),
    table(
      "datastores",
      ["Datastore", "Location", "State", "Used", "IOPS", "Read latency", "Write latency"],
      busiest,
      ({ datastore, location, used_bytes, service }) => [
        datastore.name,
        location,
        datastore.state,
        datastore.capacity < 2 ** 63 ? `${bytes(used_bytes)} of ${bytes(datastore.capacity)}` : bytes(used_bytes),
        service.ios_per_second.toFixed(0),
        ...[service.read_latency_ms, service.write_latency_ms].map((latency) => latency > 0 && milliseconds(latency)),
      ],
    ),
    notes(remarks),
    traffic.moves.length > 0 && html("h2", {}, "Moves in that time"),
    table("moves", ["Started", "Plan", "Move", "State"], traffic.moves.toReversed(), (move) => [
      clock(move.started_at),
      String(move.plan),
      move.route,
      badge(move.state),
    ]),
  ];
}
