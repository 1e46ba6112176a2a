// Miss-ratio curves, and what each host's cache fetches.

import * as api from "../api.js";
import { chart, fromZero, MAX_LINES } from "../chart.js";
import { empty, html, search, table } from "../dom.js";
import { byName, bytes, count, milliseconds, quota } from "../format.js";

let wanted = "";

/** Sizes go by their logarithm. @param {api.Vm[]} vms */
function curves(vms) {
  const lines = vms.map(({ name, miss_ratios }) => ({
    name,
    points: miss_ratios.map(
      ({ cache_size, ratio }) => /** @type {[number, number]} */ ([Math.log2(Math.max(cache_size, 4096)), 100 * ratio]),
    ),
  }));
  const sizes = lines.flatMap(({ points }) => points.map(([size]) => size));
  const [from, to] = [Math.floor(Math.min(...sizes)), Math.ceil(Math.max(...sizes))];
  const ticks = Array.from({ length: to - from + 1 }, (_, step) => from + step);
  const x = { from, to, ticks, text: (/** @type {number} */ size) => bytes(2 ** size) };
  return chart(
    "curves",
    "Miss ratio by cache size",
    lines,
    x,
    fromZero(100, (percent) => `${Math.round(percent)}%`),
  );
}

export async function caches() {
  const status = await api.status();
  const measured = status.vms.filter((vm) => vm.miss_ratios.length > 0);
  const read = (/** @type {api.Vm} */ vm) => vm.reading?.read_bytes ?? 0;
  const matching = measured
    .filter((vm) => `${vm.name}\n${vm.host}`.toLowerCase().includes(wanted.trim().toLowerCase()))
    .sort((a, b) => read(b) - read(a));
  const drawn = matching.slice(0, MAX_LINES).sort((a, b) => byName(a.name, b.name));
  const hosts = status.hosts
    .filter((host) => host.cache !== "none")
    .sort((a, b) => (b.fetched_bytes ?? 0) - (a.fetched_bytes ?? 0) || byName(a.name, b.name));
  const selection =
    matching.length > drawn.length && `The ${drawn.length} that read most, of ${count(matching.length, "VM")}.`;
  return [
    html("h1", {}, "Caches"),
    html("h2", {}, "Miss-ratio curves"),
    measured.length === 0
      ? empty(
          "No VM has a curve yet. One behind the cache gets it with the first epoch in which it reads: see `kindred cache attach`.",
        )
      : [
          html("p", { class: "faint" }, "The share of a VM's reads that a cache of each size would miss."),
          html(
            "div",
            { class: "row" },
            search("curve-of", "Find a VM or host", wanted, (text) => (wanted = text)),
            html("span", { class: "faint" }, selection),
          ),
          drawn.length ? curves(drawn) : empty("Nothing matches."),
        ],
    hosts.length > 0 && html("h2", {}, "Hosts"),
    table("caches", ["Host", "Cache", "Fetched in the epoch", "Twice the cache would save"], hosts, (host) => [
      host.name,
      host.cache_bytes ? `${host.cache}, ${bytes(host.cache_bytes)}` : host.cache,
      host.fetched_bytes === null ? "not measured" : bytes(host.fetched_bytes),
      host.cache_bytes !== null && bytes(host.twice_the_cache_saves_bytes),
    ]),
    matching.length > 0 && html("h2", {}, "VMs"),
    table("readers", ["VM", "Host", "Read in the epoch", "Read latency", "Quota"], matching, (vm) => [
      vm.name,
      vm.host,
      bytes(read(vm)),
      vm.read_latency_ms !== null && milliseconds(vm.read_latency_ms),
      quota(vm.quota),
    ]),
  ];
}
