// Every host with its VMs.

import * as api from "../api.js";
import { badge, empty, figures, html, notes, paged, prose, search, table } from "../dom.js";
import { byName, bytes, clock, count } from "../format.js";
import { groupChoice, groupNumbers, groupTile, MAX_NAMED, tiles } from "./tiles.js";

const filter = { text: "", group: groupChoice("group", "Group") };

/** @type {(host: api.Host, residents: HTMLElement) => HTMLElement} */
function card(host, residents) {
  const cache = host.cache === "none" ? "no cache" : `${host.cache_bytes ? bytes(host.cache_bytes) : host.cache} cache`;
  return html(
    "section",
    { class: "card" },
    html("h3", {}, host.name, host.state !== "online" && badge(host.state)),
    html("span", { class: "faint" }, `${bytes(host.used_bytes)} of ${bytes(host.usable_bytes)}, ${cache}`),
    html("progress", { value: host.used_bytes, max: host.usable_bytes || 1, "aria-label": "Memory in use" }),
    residents,
    host.problem && html("p", { class: "problem" }, prose(host.problem)),
  );
}

/** @param {api.Vm} vm */
function reading({ reading, enrolled, cached }) {
  if (!reading) return enrolled || cached ? "" : "not enrolled";
  return reading.left_out ? `left out: ${reading.left_out}` : bytes(reading.read_bytes);
}

export async function hosts() {
  const [status, found] = await Promise.all([api.status(), api.groups()]);
  const title = html("h1", {}, "Hosts");
  if (!status.hosts.length)
    return [
      title,
      empty("No host has joined. Run `kindred token` on the manager, and `kindred-node join TOKEN` on a host."),
    ];

  const [groups, [chosen, chooser]] = [groupNumbers(found), filter.group(found, "All")];
  const matches = (/** @type {string} */ name) => name.toLowerCase().includes(filter.text.trim().toLowerCase());
  const vms = status.vms
    .filter((vm) => (matches(vm.name) || matches(vm.host)) && (!chosen || groups.get(vm.name) === chosen))
    .sort((a, b) => byName(a.name, b.name));
  const residents = Map.groupBy(vms, (vm) => vm.host);
  const troubled = (/** @type {api.Host} */ host) => Number(host.problem !== null);
  const listed = status.hosts
    .filter((host) => residents.has(host.name) || (!chosen && matches(host.name)))
    .sort((a, b) => troubled(b) - troubled(a) || byName(a.name, b.name));
  const [shown, more] = paged("hosts", listed, 120);
  const isNamed = vms.length <= MAX_NAMED;
  return [
    title,
    ...status.faults.map((fault) => html("p", { class: "card problem" }, prose(`${fault.problem} ${fault.remedy}`))),
    figures([
      ["Hosts online", `${status.hosts.filter((host) => host.state === "online").length} of ${status.hosts.length}`],
      ["VMs", status.vms.length.toLocaleString("en")],
      ["Sharing groups", String(found?.groups.length ?? 0)],
      ["Last epoch ended", status.epoch_ended_at ? clock(status.epoch_ended_at) : "none yet"],
    ]),
    html(
      "div",
      { class: "row" },
      search("find", "Find a VM or host", filter.text, (text) => (filter.text = text)),
      chooser,
      html(
        "span",
        { class: "faint" },
        `VMs of one colour and number read alike.${isNamed ? "" : " Narrow the choice to see their names."}`,
      ),
    ),
    shown.length === 0 && empty("Nothing matches."),
    html(
      "div",
      { class: isNamed ? "grid" : "grid dense" },
      shown.map((host) => card(host, tiles(residents.get(host.name) ?? [], groups, isNamed))),
    ),
    more,
    notes(status.notes),
    vms.length > 0 && html("h2", {}, count(vms.length, "VM")),
    table("vms", ["VM", "Host", "State", "Group", "Memory", "Read in the epoch", "Cannot move"], vms, (vm) => {
      const group = groups.get(vm.name);
      return [
        vm.name,
        vm.host,
        vm.state ?? "unknown",
        group !== undefined && groupTile(group),
        bytes(vm.memory_bytes),
        reading(vm),
        vm.immovable,
      ];
    }),
  ];
}
