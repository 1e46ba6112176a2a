//! Whether a plan that waits has to give way to a fresh one, and why.

use std::collections::BTreeSet;

use model::{CacheChange, Plan, Snapshot, StormForecast};

use crate::reasons::Supersession;

/// A waiting plan gives way only to one that is clearly better, so that it holds still while an operator reads it.
const GOOD_ENOUGH: f64 = 0.9;
/// It also gives way when the share of traffic that it promises to save is off by more than this.
const MAX_DRIFT: f64 = 0.05;

/// `None` while the waiting plan will do.
pub(super) fn staleness(waiting: &Plan, fresh: &Plan, snapshot: &Snapshot) -> Option<Supersession> {
    if let Err(violation) = planner::check(snapshot, waiting) {
        return Some(Supersession::PlanNoLongerFits(violation));
    }
    let are_same = same_moves(waiting, fresh);
    // A VM that has stopped or started since would be skipped.
    let has_vm_changed =
        are_same && waiting.disk_moves.is_empty() && waiting.moved_bytes != fresh.moved_bytes;
    let is_about_cache = !waiting.cache_changes.is_empty() || !fresh.cache_changes.is_empty();
    let cause = if is_about_cache {
        let key = |change: &CacheChange| (change.vm.clone(), change.action);
        if same_steps(&waiting.cache_changes, &fresh.cache_changes, key) {
            return None;
        }
        Supersession::OtherCacheChangesWanted
    } else if has_vm_changed {
        Supersession::VmChanged
    } else if !moves_still_good(waiting, fresh, snapshot, are_same) {
        if are_same { Supersession::SavingChanged } else { Supersession::OtherMovesWanted }
    } else if !disks_still_good(waiting, fresh, snapshot) {
        Supersession::OtherDiskMovesWanted
    } else if !quotas_still_good(waiting, fresh) {
        Supersession::OtherQuotasWanted
    } else {
        return None;
    };
    Some(if fresh.step_count() == 0 { Supersession::NoMoveWanted } else { cause })
}

fn moves_still_good(waiting: &Plan, fresh: &Plan, snapshot: &Snapshot, are_same: bool) -> bool {
    let as_good = || {
        let wanted = fresh.saved_bytes_per_epoch.scaled(GOOD_ENOUGH);
        waiting.moves.len() == fresh.moves.len()
            && !wanted.is_zero()
            && planner::saving(snapshot, waiting) >= wanted
    };
    let share = |plan: &Plan| {
        plan.saved_bytes_per_epoch.get() as f64 / plan.fetched_bytes_per_epoch.get().max(1) as f64
    };
    let [promised, expected] = [waiting, fresh].map(|plan| plan.saved_bytes_per_epoch);
    let figures_hold = (share(waiting) - share(fresh)).abs() <= MAX_DRIFT
        && promised.max(expected) <= promised.min(expected).scaled(2.0);
    storm_moves_still_good(waiting, fresh, snapshot, are_same)
        .unwrap_or_else(|| figures_hold && (are_same || as_good()))
}

/// Whether the waiting plan's moves serve the storms as well as the fresh one's. `None` if neither is about storms.
fn storm_moves_still_good(
    waiting: &Plan,
    fresh: &Plan,
    snapshot: &Snapshot,
    are_same: bool,
) -> Option<bool> {
    let (promised, expected) = match (waiting.main_storm(), fresh.main_storm()) {
        (None, None) => return None,
        (Some(promised), Some(expected)) => (promised, expected),
        _ => return Some(false),
    };
    // Every further storm brings newer figures.
    let is_current = promised.times_seen == expected.times_seen
        && promised.last_fetched_bytes == expected.last_fetched_bytes;
    let as_good = || {
        let is_for_storms = |vm| fresh.storms.iter().any(|storm| storm.moved.contains(vm));
        let wanted = saved_per_second(&fresh.storms) * GOOD_ENOUGH;
        waiting.moves.len() == fresh.moves.len()
            && fresh.moves.iter().all(|step| is_for_storms(&step.vm))
            && saved_per_second(&planner::storm_savings(snapshot, waiting)) >= wanted
    };
    Some(is_current && (are_same || as_good()))
}

fn saved_per_second(storms: &[StormForecast]) -> f64 {
    let rate = |storm: &StormForecast| storm.saved_bytes.get() as f64 / storm.every_seconds as f64;
    storms.iter().map(rate).sum()
}

/// Whether both have the same set of keys, in any order.
fn same_steps<T, K: Ord>(first: &[T], second: &[T], key: impl Fn(&T) -> K) -> bool {
    let keys = |steps: &[T]| steps.iter().map(&key).collect::<BTreeSet<_>>();
    keys(first) == keys(second)
}

fn same_moves(first: &Plan, second: &Plan) -> bool {
    same_steps(&first.moves, &second.moves, |step| (step.vm.clone(), step.to.clone()))
}

fn same_disk_moves(first: &Plan, second: &Plan) -> bool {
    same_steps(&first.disk_moves, &second.disk_moves, |step| (step.disk.clone(), step.to.clone()))
}

/// Noise in the figures picks other disks from epoch to epoch. The waiting ones will do if they leave nothing to move.
fn disks_still_good(waiting: &Plan, fresh: &Plan, snapshot: &Snapshot) -> bool {
    let is_comparable = !fresh.disk_moves.is_empty()
        && (1..=fresh.disk_moves.len() + 1).contains(&waiting.disk_moves.len());
    same_disk_moves(waiting, fresh) || is_comparable && planner::settles_disks(snapshot, waiting)
}

/// Noise shifts quotas a little in every epoch. The waiting ones will do while the same VMs stand to gain about as much.
fn quotas_still_good(waiting: &Plan, fresh: &Plan) -> bool {
    let same_vms = same_steps(&waiting.quota_changes, &fresh.quota_changes, |change| {
        (change.vm.clone(), change.to.is_some())
    });
    let [promised, expected] = [waiting, fresh].map(|plan| {
        plan.quota_changes
            .iter()
            .filter_map(|change| change.latency_ms)
            .map(|[now, then]| now - then)
            .sum::<f64>()
    });
    same_vms && (promised - expected).abs() <= promised.abs().max(expected.abs()) / 2.0
}
