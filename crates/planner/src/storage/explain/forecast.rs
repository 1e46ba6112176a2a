//! Predicts how busy disks that come to share a datastore will slow each other.

use std::collections::BTreeMap;

use model::{Code, Disk, Forecast, Service};

use crate::reasons::{ForecastWarning, Slowdown};
use crate::storage::interference;
use crate::storage::placement::DiskPlacement;

/// A forecast warns where latency would grow by more than this factor.
const MAX_SLOWDOWN: f64 = 1.5;

/// Casale's model has two workloads. The disks that stay are one, and those that arrive are the other.
pub(super) fn of(start: &DiskPlacement, end: &DiskPlacement, store: usize) -> Option<Forecast> {
    let busy = end.disks_on(store).filter(|&disk| end.facts.disks[disk].demand.outstanding > 0.0);
    let (mut staying, mut arriving): (Vec<usize>, Vec<usize>) =
        busy.partition(|&disk| start.datastore_of(disk) == Some(store));
    if staying.is_empty() {
        staying.push(arriving.pop()?);
    }
    let shared =
        interference::predict([alone(end, &staying, store)?, alone(end, &arriving, store)?]);
    let workloads = [staying, arriving].into_iter().zip(shared.latencies_ms);
    let slowdowns: Vec<Slowdown> =
        workloads.filter_map(|(disks, [read_ms, _])| slowdown(start, disks, read_ms)).collect();
    let warning = (!slowdowns.is_empty()).then_some(ForecastWarning::Interference(slowdowns));
    Some(Forecast {
        service: shared.together,
        warning: warning.as_ref().map(ToString::to_string),
        warning_code: warning.as_ref().map(Code::of),
    })
}

/// Those of the disks whose reads would be much slower at `predicted_ms` than they are now.
fn slowdown(start: &DiskPlacement, mut disks: Vec<usize>, predicted_ms: f64) -> Option<Slowdown> {
    // Disks of one datastore share its latency, so it is worked out once.
    let mut current_ms: BTreeMap<usize, Option<f64>> = BTreeMap::new();
    disks.retain(|&disk| {
        let Some(home) = start.datastore_of(disk) else { return false };
        let current = current_ms.entry(home).or_insert_with(|| read_latency_ms(start, home));
        current.is_some_and(|current| predicted_ms > MAX_SLOWDOWN * current)
    });
    let lowest_ms = current_ms.into_values().flatten().fold(f64::INFINITY, f64::min);
    (!disks.is_empty()).then(|| Slowdown {
        disks: start.facts.disk_names(disks),
        latency_ms: [lowest_ms, predicted_ms],
    })
}

fn read_latency_ms(placement: &DiskPlacement, store: usize) -> Option<f64> {
    let disks: Vec<usize> = placement.disks_on(store).collect();
    Some(alone(placement, &disks, store)?.read_latency_ms)
}

/// What these disks would get with the datastore to themselves, going by its line of latency.
fn alone(placement: &DiskPlacement, disks: &[usize], store: usize) -> Option<Service> {
    let facts = placement.facts;
    let snapshot = facts.snapshot;
    let outstanding = facts.demand(disks.iter().copied()).outstanding;
    if outstanding <= 0.0 {
        return None;
    }
    let latency = snapshot.datastores[store].idle_latency_ms.unwrap_or(0.0)
        + outstanding / facts.performance(store)?;
    let reading = disks.iter().map(|&disk| {
        facts.disks[disk].demand.outstanding
            * snapshot.disks[disk].read_percent.unwrap_or(Disk::USUAL_READ_PERCENT)
    });
    Some(Service {
        ios_per_second: 1000.0 * outstanding / latency,
        read_percent: reading.sum::<f64>() / outstanding,
        read_latency_ms: latency,
        write_latency_ms: latency,
    })
}
