// The HTTP API, and of its answers the keys that the dashboard reads.

/**
 * @typedef {{name: string, role: "viewer" | "approver"}} User
 * @typedef {{host_cache: number, store_cache: number, disk_percent: number}} Quota
 * @typedef {{name: string, state: string, problem: string | null, used_bytes: number, usable_bytes: number,
 *   cache: string, cache_bytes: number | null, fetched_bytes: number | null, twice_the_cache_saves_bytes: number}} Host
 * @typedef {{name: string, host: string, state: string | null, memory_bytes: number, enrolled: boolean, cached: boolean,
 *   immovable: string | null, reading: {read_bytes: number, left_out: string | null} | null, quota: Quota | null,
 *   read_latency_ms: number | null, miss_ratios: {cache_size: number, ratio: number}[]}} Vm
 * @typedef {{epoch: number | null, epoch_ended_at: string | null, epoch_seconds: number, automatic: boolean,
 *   hosts: Host[], vms: Vm[], notes: string[], faults: {problem: string, remedy: string}[]}} Status
 * @typedef {{from: string | null, to: string, reason: string}} Route
 * @typedef {{vm: string, from: Quota | null, to: Quota | null, reason: string}} QuotaChange
 * @typedef {{migrate?: Route & {vm: string}, move_disk?: Route & {disk: string}, set_quota?: QuotaChange,
 *   change_cache?: {vm: string, action: string, reason: string}}} Action
 * @typedef {{number: number, action: Action | null, state: string, detail: string | null, waits_for: string | null,
 *   progress: Progress | null, times_out_in_seconds: number | null}} Step
 * @typedef {{done_bytes: number, total_bytes: number, bytes_per_second: number | null,
 *   seconds_left: number | null}} Progress
 * @typedef {{vms: string[], times_seen: number, every_seconds: number, read_bytes: number, fetched_bytes: number,
 *   next_bytes: number, later_bytes: number, saved_bytes: number}} Storm
 * @typedef {Pick<Storm, "saved_bytes" | "later_bytes">} StormSaving
 * @typedef {{storm: number, fetched_bytes: number, before_bytes: number | null}} MeasuredStorm
 * @typedef {{epoch: number, moves: (Route & {vm: string})[],
 *   advice: (Route & {disk: string})[], unmet: {subject: string, reason: string}[], notes: string[],
 *   datastores: {name: string, used_bytes: number[], latency_ms: number[] | null, forecast: {warning: string | null} | null}[],
 *   fetched_bytes_per_epoch: number, saved_bytes_per_epoch: number, moved_bytes: number, storms?: Storm[]}} Proposal
 * @typedef {Proposal & {id: number, state: string, made_at: string, expires_at: string, decided_by: string | null,
 *   cancelled_by: string | null, steps: Step[], measured: {before_bytes: number, after_bytes: number} | null,
 *   measured_storm: MeasuredStorm | null}} Plan
 * @typedef {Pick<Plan, "id" | "state" | "made_at" | "decided_by" | "fetched_bytes_per_epoch" | "saved_bytes_per_epoch"
 *   | "moved_bytes" | "measured" | "measured_storm"> & {step_count: number, steps_done: number,
 *   storm_saving: StormSaving | null}} PlanSummary
 * @typedef {{epoch: number, groups: string[][], not_shown: number, notes: string[]}} Groups
 * @typedef {Groups & {vms: string[], similarity_percent: string}} HeatMap
 * @typedef {{interval_seconds: number, times: string[], read_bytes_per_second: number[], written_bytes_per_second: number[],
 *   datastores: {name: string, latency_ms: (number | null)[]}[],
 *   moves: {plan: number, route: string, state: string, started_at: string, ended_at: string | null}[]}} Traffic
 * @typedef {{datastores: {datastore: {name: string, capacity: number, state: string}, location: string, used_bytes: number,
 *   service: {ios_per_second: number, read_latency_ms: number, write_latency_ms: number}}[], notes: string[]}} Datastores
 */

/** The manager's refusal, as opposed to its silence. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** How long a view waits for a fresh answer, where it has an older one. */
const FRESH_ANSWER_TIMEOUT_MS = 1000;

/** `at` is when it came. @type {Map<string, {at: number, answer: Promise<unknown>, older?: Promise<unknown>}>} */
const answers = new Map();

/** The token lasts as long as the tab. @param {string | null} token */
export function setToken(token) {
  if (token) sessionStorage.setItem("token", token);
  else sessionStorage.removeItem("token");
  answers.clear();
}

export const hasToken = () => sessionStorage.getItem("token") !== null;

/** Has everything asked for again but the heat map, which holds for its epoch. */
export function expire() {
  for (const [path, known] of answers) if (path !== "heat-map") known.at = -Infinity;
}

/** @type {(path: string, method: string) => Promise<unknown>} */
async function request(path, method) {
  const headers = { authorization: `Bearer ${encodeURIComponent(sessionStorage.getItem("token") ?? "")}` };
  const response = await fetch(`api/v1/${path}`, { method, headers, signal: AbortSignal.timeout(60_000) });
  const body = await response.json();
  if (!response.ok) throw new Refusal(response.status, body.error);
  return body;
}

/**
 * The same object as before, until it is older than `seconds`. Null before the first epoch.
 * @template T
 * @param {string} path
 * @param {number} seconds
 * @returns {Promise<T>}
 */
function get(path, seconds) {
  let known = answers.get(path);
  if (!known || performance.now() - known.at > 1000 * seconds) {
    const answer = request(path, "GET").catch((error) => {
      if (error instanceof Refusal && error.status === 409) return null;
      answers.delete(path);
      throw error;
    });
    // The status asks every host, and one whose libvirt hangs must not hold up a decision.
    const late = path === "status" && known && (known.older ?? known.answer);
    const fresh = { at: Infinity, answer, older: late ? after(FRESH_ANSWER_TIMEOUT_MS).then(() => late) : undefined };
    const arrive = () => Object.assign(fresh, { at: Math.min(fresh.at, performance.now()), older: undefined });
    answer.then(arrive, arrive);
    known = fresh;
    answers.set(path, known);
  }
  return /** @type {Promise<T>} */ (Promise.race([known.answer, known.older ?? known.answer]));
}

/** @param {number} milliseconds */
const after = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** @type {() => Promise<User>} */
export const user = () => get("user", 60);
/** @type {() => Promise<Status>} */
export const status = () => get("status", 15);
/** @type {() => Promise<Groups | null>} */
export const groups = () => get("groups", 15);
/** @type {(epoch: number) => Promise<HeatMap | null>} */
export const heatMap = (epoch) => {
  if (epoch !== mappedEpoch) answers.delete("heat-map");
  mappedEpoch = epoch;
  return get("heat-map", Infinity);
};
let mappedEpoch = 0;
/** @type {() => Promise<Proposal | null>} */
export const proposal = () => get("plan", 15);
/** @type {(most: number) => Promise<{plans: PlanSummary[]}>} */
export const plans = (most) => get(`plans?most=${most}`, most === 1 ? 1 : 15);
/** @type {(id: number, isRunning?: boolean) => Promise<Plan>} */
export const plan = (id, isRunning) => get(`plans/${id}`, isRunning ? 1 : 15);
/** @type {(minutes: number) => Promise<Traffic>} */
export const traffic = (minutes) => get(`traffic?minutes=${minutes}`, 10);
/** @type {() => Promise<Datastores>} */
export const datastores = () => get("datastores", 30);

/** @type {(id: number, verb: string) => Promise<unknown>} */
export const decide = (id, verb) => request(`plans/${id}/${verb}`, "POST").finally(expire);
