//! A plan's notes on the datastores' balance, and on figures that it had to assume.

use model::Disk;

use crate::reasons::{DiskFigure, Note};
use crate::storage::placement::{DiskPlacement, Purpose};
use crate::storage::stages::basil;

pub(super) fn all(start: &DiskPlacement, end: &DiskPlacement) -> Vec<Note> {
    let [before, after] = [start, end].map(basil::imbalance);
    let threshold = end.facts.snapshot.policy.imbalance_threshold;
    let mut notes = Vec::new();
    if end.steps().iter().any(|step| step.purpose == Purpose::Balance) {
        notes.push(Note::LatencyImbalance { before, after, threshold });
    }
    if after > threshold
        && let Some(store) = basil::being_measured(end)
    {
        notes.push(Note::MeasuringDatastore { datastore: end.facts.datastore_name(store) });
    }
    if !end.steps().is_empty() {
        let figures = [DiskFigure::RequestSize, DiskFigure::ReadShare, DiskFigure::RandomShare];
        notes.extend(figures.into_iter().filter_map(|figure| assumption(end, figure)));
    }
    notes
}

/// A figure matters only for a busy disk on a datastore whose latency is modelled.
fn assumption(end: &DiskPlacement, figure: DiskFigure) -> Option<Note> {
    let all = &end.facts.snapshot.disks;
    let matters = |&disk: &usize| {
        all[disk].outstanding_ios > Some(0.0)
            && end.datastore_of(disk).and_then(|store| end.latency(store)).is_some()
    };
    let assumed = (0..all.len()).filter(matters).filter(|&disk| is_unknown(&all[disk], figure));
    let disks = end.facts.disk_names(assumed);
    (!disks.is_empty()).then_some(Note::AssumedFigure { figure, disks })
}

fn is_unknown(disk: &Disk, figure: DiskFigure) -> bool {
    match figure {
        DiskFigure::RequestSize => disk.io_size.is_none(),
        DiskFigure::ReadShare => disk.read_percent.is_none(),
        DiskFigure::RandomShare => disk.random_percent.is_none(),
    }
}
