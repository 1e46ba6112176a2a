// One plan, as before and after, and the decision on it.

import * as api from "../api.js";
import { badge, confirmed, empty, figures, html, notes, paged, prose, redraw, table } from "../dom.js";
import {
  byName,
  bytes,
  clock,
  count,
  isNegligible,
  list,
  milliseconds,
  moment,
  quota,
  share,
  span,
} from "../format.js";
import { groupNumbers, MAX_NAMED, tiles } from "./tiles.js";

/** Why the last decision failed. */
let refusal = { id: 0, text: "" };

/** @param {api.Plan} record */
const isOpen = (record) => record.state === "pending" || record.state === "running";

/** @param {api.Plan} record */
const made = (record) => `${record.steps.filter((step) => step.state === "done").length} of ${record.steps.length}`;

/** @param {Pick<api.Plan, "measured" | "measured_storm">} record */
export function measuredSaving({ measured, measured_storm: storm }) {
  if (storm?.before_bytes === null) return `the next storm fetched ${bytes(storm.fetched_bytes)}`;
  if (storm) return `${share(storm.before_bytes - storm.fetched_bytes, storm.before_bytes)} in the next storm`;
  return measured && share(measured.before_bytes - measured.after_bytes, measured.before_bytes);
}

/** @param {api.StormSaving} storm */
export const stormSaving = (storm) => `${share(storm.saved_bytes, storm.later_bytes + storm.saved_bytes)} per storm`;

/** @type {(proposal: api.Proposal, measured: api.MeasuredStorm | null) => import("../dom.js").Child[]} */
function storms({ storms = [] }, measured) {
  if (storms.length === 0) return [];
  const headings = ["VMs", "Seen", "Reads", "Fetches", "Next, with the plan", "Measured", "Later"];
  const rows = table("storms", headings, storms, (storm) => [
    list(storm.vms, 3),
    `${storm.times_seen} times, every ${span(storm.every_seconds)}`,
    bytes(storm.read_bytes),
    bytes(storm.fetched_bytes),
    bytes(storm.next_bytes),
    measured !== null && storm === storms[measured.storm] && bytes(measured.fetched_bytes),
    bytes(storm.later_bytes),
  ]);
  return [html("h2", {}, "Storms"), rows].flat();
}

/**
 * The cells that say what a step does and why. They are empty if the plan's record was damaged.
 * @param {api.Action | null} action
 */
function actionCells(action) {
  if (action?.migrate) {
    const { vm, from, to, reason } = action.migrate;
    return [vm, `${from ?? "(new)"} → ${to}`, reason];
  }
  if (action?.move_disk) {
    const { disk, from, to, reason } = action.move_disk;
    return [disk, `${from ?? "(new)"} → ${to}`, reason];
  }
  if (action?.set_quota) {
    const { vm, from, to, reason } = action.set_quota;
    return [vm, `${quota(from)} → ${quota(to)}`, reason];
  }
  if (action?.change_cache) {
    const { vm, action: change, reason } = action.change_cache;
    return [vm, change === "freeze" ? "attach, freezing its image" : change, reason];
  }
  return [null, null, null];
}

/** @type {(record: api.Plan, user: api.User) => HTMLElement} */
function decisions(record, user) {
  const { id } = record;
  /** @type {(verb: string, label: string, detail: string) => HTMLElement} */
  const button = (verb, label, detail) => {
    const click = async () => {
      if (!(await confirmed(`${label} plan ${id}?`, detail, `${label} plan ${id}`))) return;
      refusal = { id, text: "" };
      await api.decide(id, verb).catch((error) => {
        refusal.text =
          error instanceof api.Refusal
            ? `Plan ${id} was not decided: ${error.message}.`
            : `No answer came. The state of plan ${id} shows whether the decision arrived. (${error})`;
      });
      redraw();
    };
    return html(
      "button",
      { id: `${verb}-${id}`, class: verb === "approve" && "main", disabled: user.role !== "approver", click },
      label,
    );
  };
  const buttons =
    record.state === "pending"
      ? [
          button(
            "approve",
            "Approve",
            `This makes ${count(record.steps.length, "step")} on the running cluster, and copies ${bytes(record.moved_bytes)}.`,
          ),
          button("reject", "Reject", "The same moves are not offered again for a while."),
        ]
      : [
          button(
            "cancel",
            "Cancel",
            "Steps that wait are skipped, and those that run are stopped where that is still safe.",
          ),
        ];
  const waits =
    record.state === "pending" ? `Nothing moves until it is approved. It expires at ${clock(record.expires_at)}. ` : "";
  return html(
    "div",
    { class: "row" },
    buttons,
    html("span", { class: "faint" }, waits, user.role !== "approver" && "Only an approver can decide."),
  );
}

/**
 * The hosts that it touches. The VMs that it leaves alone are shown where they are now.
 * @type {(record: api.Plan, status: api.Status, found: api.Groups | null) => import("../dom.js").Child[]}
 */
function beforeAndAfter({ moves }, status, found) {
  const [groups, moved] = [groupNumbers(found), new Set(moves.map((move) => move.vm))];
  const first = new Map(moves.toReversed().map((move) => [move.vm, move.from]));
  const last = new Map(moves.map((move) => [move.vm, move.to]));
  const sides = [first, last].map((places) =>
    Map.groupBy(status.vms, (vm) => (places.has(vm.name) ? places.get(vm.name) : vm.host)),
  );
  const touched = [...new Set(moves.flatMap((move) => (move.from ? [move.from, move.to] : [move.to])))].sort(byName);
  const [shown, more] = paged("before", touched, 8);
  const isNamed = shown.reduce((sum, host) => sum + (sides[0]?.get(host)?.length ?? 0), 0) <= MAX_NAMED;
  return [
    html("h2", {}, `Before and after, on ${count(touched.length, "host")}`),
    table(
      "placement",
      ["Host", "Before", "After"],
      shown,
      (host) => [html("strong", {}, host), ...sides.map((side) => tiles(side.get(host) ?? [], groups, isNamed, moved))],
      Infinity,
    ),
    html("p", { class: "faint" }, "VMs of one colour and number read alike. Those with an outline move."),
    more,
  ];
}

/** @param {api.Progress | null} progress */
function progressText(progress) {
  if (!progress?.total_bytes) return null;
  const { done_bytes, total_bytes, bytes_per_second: rate, seconds_left: left } = progress;
  const amounts = ` ${bytes(done_bytes)} of ${bytes(total_bytes)}`;
  if (rate === null) return amounts;
  if (left === null) return `${amounts}, ${bytes(rate)}/s, no faster than the guest changes it`;
  return `${amounts}, ${bytes(rate)}/s, ${span(left)} left`;
}

/** @type {(record: api.Plan, step: api.Step) => import("../dom.js").Child[]} */
function outcome(record, step) {
  if (step.state === "waiting" && !isOpen(record)) return ["not made", step.detail && `: ${step.detail}`];
  const { state, detail, waits_for, progress, times_out_in_seconds: allowed } = step;
  const warning = allowed !== null && `, but it times out in ${span(allowed)}`;
  const bar =
    progress &&
    html("progress", { value: progress.done_bytes, max: progress.total_bytes || 1, "aria-label": "Copied" });
  const waiting = waits_for && ` waiting for ${waits_for}`;
  return [badge(state), detail && ` ${detail}`, waiting, bar, progressText(progress), warning];
}

/** @param {api.Proposal} proposal */
function remarks(proposal) {
  const lines = [
    ...proposal.datastores.flatMap(({ name, forecast }) =>
      forecast?.warning ? [`Warning: on ${name}, ${forecast.warning}.`] : [],
    ),
    ...proposal.unmet.map(({ subject, reason }) => `Unmet: ${subject} ${reason}.`),
    ...proposal.advice.map(({ disk, from, to, reason }) => `Advice: ${disk}: ${from} → ${to}, ${reason}.`),
  ];
  const [shown, more] = paged("remarks", lines);
  return [...shown.map((line) => html("p", { class: "pending" }, line)), more, ...notes(proposal.notes)];
}

/** @type {(record: api.Plan, heading: "h1" | "h2") => Promise<(import("../dom.js").Child | import("../dom.js").Child[])[]>} */
export async function describe(record, heading) {
  const [user, status, found] = await Promise.all([api.user(), api.status(), api.groups()]);
  const storm = record.storms?.find((storm) => storm.saved_bytes > 0);
  const saved = storm && isNegligible(record.saved_bytes_per_epoch) ? 0 : record.saved_bytes_per_epoch;
  const measured = measuredSaving(record);
  const deciders = [
    record.decided_by && ` Decided by ${record.decided_by}.`,
    record.cancelled_by && ` Cancelled by ${record.cancelled_by}.`,
  ];
  // A refusal is most often that the next plan has taken this one's place.
  const isRefused = refusal.text !== "" && [0, 1].includes(record.id - refusal.id);
  return [
    isRefused && html("p", { class: "problem", role: "alert" }, prose(refusal.text)),
    html(heading, {}, `Plan ${record.id}`, badge(record.state)),
    html("p", { class: "faint" }, `Made ${moment(record.made_at)}, from epoch ${record.epoch}.`, deciders),
    figures([
      record.state === "pending" ? ["Steps", record.steps.length.toLocaleString("en")] : ["Steps made", made(record)],
      saved > 0 && [
        "Storage reads per epoch",
        `${bytes(record.fetched_bytes_per_epoch)} → ${bytes(record.fetched_bytes_per_epoch - saved)}`,
      ],
      saved > 0 && ["Predicted saving", share(saved, record.fetched_bytes_per_epoch)],
      storm ? ["Predicted saving in storms", stormSaving(storm)] : null,
      measured ? ["Measured saving", measured] : null,
      record.moved_bytes > 0 && ["Copies once", bytes(record.moved_bytes)],
    ]),
    isOpen(record) && decisions(record, user),
    remarks(record),
    isOpen(record) && record.moves.length > 0 && beforeAndAfter(record, status, found),
    storms(record, record.measured_storm),
    record.datastores.length > 0 && html("h2", {}, "Datastores, before and after"),
    table("changes", ["Datastore", "Holds", "Peak latency"], record.datastores, (change) => [
      change.name,
      change.used_bytes.map(bytes).join(" → "),
      change.latency_ms?.map(milliseconds).join(" → "),
    ]),
    html("h2", {}, "Steps"),
    table("steps", ["#", "What", "Route", "Why", "State"], record.steps, (step) => [
      String(step.number),
      ...actionCells(step.action),
      outcome(record, step),
    ]),
  ];
}

export async function plan() {
  const [summary] = (await api.plans(1)).plans;
  const latest = summary && (await api.plan(summary.id, summary.state === "running"));
  if (latest && isOpen(latest)) return describe(latest, "h1");
  const [status, proposal] = await Promise.all([api.status(), api.proposal()]);
  const why = !status.hosts.length
    ? "No host has joined. Run `kindred token` on the manager, and `kindred-node join TOKEN` on a host."
    : !proposal
      ? `No epoch has ended yet. One takes ${status.epoch_seconds} s.`
      : "Nothing waits for approval. The next epoch plans again.";
  return [
    html("h1", {}, "No plan waits"),
    latest ? html("p", {}, prose(why)) : empty(why),
    proposal && remarks(proposal),
    ...(latest ? await describe(latest, "h2") : []),
  ];
}
