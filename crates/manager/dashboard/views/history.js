// Past plans, and what came of them.

import * as api from "../api.js";
import { badge, empty, html, table } from "../dom.js";
import { bytes, moment, share } from "../format.js";
import { describe, measuredSaving, stormSaving } from "./plan.js";

const MAX_PLANS = 50;

/** @param {string} id Of one plan, or empty. */
export async function history(id) {
  if (/^\d+$/.test(id)) return describe(await api.plan(Number(id)), "h1");
  const { plans } = await api.plans(MAX_PLANS);
  const headings = ["Plan", "Made", "State", "Steps made", "Predicted saving", "Measured", "Copies", "Decided by"];
  return [
    html("h1", {}, "History"),
    plans.length === 0 && empty("No plan has had moves yet."),
    table("plans", headings, plans, (record) => [
      html("a", { id: `plan-${record.id}`, href: `#history/${record.id}` }, `Plan ${record.id}`),
      moment(record.made_at),
      badge(record.state),
      `${record.steps_done} of ${record.step_count}`,
      record.storm_saving
        ? stormSaving(record.storm_saving)
        : record.saved_bytes_per_epoch > 0 && share(record.saved_bytes_per_epoch, record.fetched_bytes_per_epoch),
      measuredSaving(record),
      bytes(record.moved_bytes),
      record.decided_by,
    ]),
  ];
}
