//! Turns the stages' steps into a plan, with reasons and figures in real units, and answers questions about it.

pub(super) mod missing_caches;
mod moves;
pub(super) mod questions;
mod savings;
pub(super) mod storm_forecast;
pub(super) mod storm_notes;
mod uncached;
mod unmet;

use model::{Bytes, Plan};

use self::savings::WarmSaving;
use super::overlap::OverlapIndex;
use super::placement::{Step, VmPlacement};
use super::traffic;

pub(super) fn plan(start: &VmPlacement, steps: &[Step]) -> Plan {
    let cluster = start.cluster;
    let mut end = start.clone();
    for step in steps {
        end.put(step.vm, Some(step.to));
    }
    // A VM that had no host had no traffic to save, so it is left out of the comparison.
    let mut compared = end.clone();
    for step in steps.iter().filter(|step| step.from.is_none()) {
        compared.put(step.vm, None);
    }
    let fetched_and_saved = |total: fn(&VmPlacement) -> f64| {
        let before = total(start);
        [before, before - total(&compared)].map(|bytes| Bytes::new(bytes as u64))
    };
    let [fetched_bytes_per_epoch, saved_bytes_per_epoch] = fetched_and_saved(traffic::total);
    let [cold_fetched_bytes, cold_saved_bytes] = fetched_and_saved(traffic::total_when_cold);
    let saved = WarmSaving {
        steady: saved_bytes_per_epoch.get() as f64,
        in_storms: traffic::total_in_storms(start) - traffic::total_in_storms(&compared),
    };

    let mut overlaps = OverlapIndex::new(cluster);
    let savings = savings::by_step(start, &end, steps, saved);
    let moves = steps
        .iter()
        .zip(savings)
        .map(|(step, saving)| moves::describe(&end, &mut overlaps, step, saving));
    let migrations = steps.iter().filter(|step| step.from.is_some());
    Plan {
        moves: moves.collect(),
        storms: storm_forecast::forecasts(start, &compared, steps),
        unmet: unmet::all(&mut end),
        fetched_bytes_per_epoch,
        saved_bytes_per_epoch,
        cold_fetched_bytes,
        cold_saved_bytes,
        moved_bytes: migrations.map(|step| Bytes::new(cluster.copied(step.vm))).sum(),
        ..Plan::default()
    }
}
