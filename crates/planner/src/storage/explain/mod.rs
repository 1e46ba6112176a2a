//! Adds the stages' steps to a plan, with reasons and figures in real units, and answers questions about it.

mod advice;
mod forecast;
mod moves;
mod notes;
pub(super) mod questions;
mod unmet;

use std::collections::BTreeSet;

use model::{Bytes, DatastoreChange, Plan, Sentence};

use super::placement::DiskPlacement;

pub(super) fn extend(plan: &mut Plan, start: &DiskPlacement, end: &DiskPlacement) {
    let steps = end.steps();
    let copies = steps.iter().filter(|step| step.from.is_some());
    plan.moved_bytes += bytes(end.facts.demand(copies.map(|step| step.disk)).space);
    plan.disk_moves = steps.iter().map(|step| moves::describe(start, end, step, None)).collect();
    let touched: BTreeSet<usize> =
        steps.iter().flat_map(|step| [step.from, Some(step.to)]).flatten().collect();
    plan.datastores = touched.into_iter().map(|store| change(start, end, store)).collect();
    plan.unmet.extend(unmet::all(end));
    for note in notes::all(start, end) {
        plan.add_note(Sentence::of(&note));
    }
    plan.advice = advice::after(plan, end);
}

fn change(start: &DiskPlacement, end: &DiskPlacement, store: usize) -> DatastoreChange {
    let used = [start, end].map(|placement| placement.used(store));
    DatastoreChange {
        name: end.facts.datastore_name(store),
        used_bytes: used.map(|used| bytes(used.space)),
        bandwidth: used.map(|used| bytes(used.bandwidth)),
        latency_ms: start.latency(store).zip(end.latency(store)).map(Into::into),
        forecast: forecast::of(start, end, store),
    }
}

fn bytes(amount: i128) -> Bytes {
    Bytes::new(amount.max(0).try_into().unwrap_or(u64::MAX))
}
