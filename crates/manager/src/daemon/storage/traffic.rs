//! Storage traffic and latency over time, with the moves that were made meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use model::io::{Flow, IoCounts};

use crate::daemon::Manager;
use crate::state::Served;
use crate::views::{LatencySeries, MarkedMove, Traffic};

/// No chart shows more, and a cluster may have a local one on every host.
const MAX_DATASTORES: usize = 8;

/// Takes each disk's datastore, interval, counts, and whether its latency is the datastore's own.
pub(super) fn served<'a>(
    disks: impl Iterator<Item = (&'a str, Duration, IoCounts, bool)>,
) -> Served {
    let (mut served, mut flows) = (Served::default(), BTreeMap::<&str, Flow>::new());
    for (datastore, length, counts, is_clear) in disks {
        let rate = |flow: Flow| flow.bytes.get() as f64 / length.as_secs_f64();
        served.read_bytes_per_second += rate(counts.reads);
        served.written_bytes_per_second += rate(counts.writes);
        if is_clear {
            *flows.entry(datastore).or_default() += counts.both();
        }
    }
    let mut flows: Vec<_> = flows.into_iter().collect();
    flows.sort_by_key(|(_, flow)| std::cmp::Reverse(flow.nanoseconds));
    let busiest = flows.into_iter().take(MAX_DATASTORES);
    served.latency_ms =
        busiest.filter_map(|(key, flow)| Some((key.to_owned(), flow.latency_ms()?))).collect();
    served
}

pub(in crate::daemon) fn report(manager: &Manager, span: Duration) -> Result<Traffic> {
    let since = manager.state.now().checked_sub(span)?;
    let rows = manager.state.traffic(since)?;
    let keys: BTreeSet<&String> = rows.iter().flat_map(|(_, row)| row.latency_ms.keys()).collect();
    let datastores = keys.into_iter().map(|key| LatencySeries {
        name: datastore_name(manager, key),
        latency_ms: rows.iter().map(|(_, row)| row.latency_ms.get(key).copied()).collect(),
    });
    let mut moves = Vec::new();
    for record in manager.state.plans_run_since(since)? {
        let routes = crate::commands::routes(&record.plan).map(|(route, _)| route);
        let made =
            routes.zip(&record.steps).take(record.plan.moves.len() + record.plan.disk_moves.len());
        moves.extend(made.filter_map(|(route, step)| {
            let (started_at, ended_at, state) = (step.started_at?, step.ended_at, step.state);
            let marked = MarkedMove { plan: record.id, route, state, started_at, ended_at };
            ended_at.is_none_or(|end| end > since).then_some(marked)
        }));
    }
    Ok(Traffic {
        interval_seconds: manager.config.io_sample().as_secs(),
        times: rows.iter().map(|(time, _)| *time).collect(),
        read_bytes_per_second: rows.iter().map(|(_, row)| row.read_bytes_per_second).collect(),
        written_bytes_per_second: rows
            .iter()
            .map(|(_, row)| row.written_bytes_per_second)
            .collect(),
        datastores: datastores.collect(),
        moves,
    })
}

/// One that has gone is known by its key alone.
pub(in crate::daemon) fn datastore_name(manager: &Manager, key: &str) -> String {
    manager.datastore_names.lock().get(key).map_or(key.to_owned(), ToString::to_string)
}

#[cfg(test)]
mod tests {
    use model::Direction::{Read, Write};

    use super::*;

    #[test]
    fn every_disk_adds_to_the_traffic_and_only_clear_ones_to_the_latency() {
        let disk = |datastore, direction, milliseconds, is_clear| {
            let mut counts = IoCounts::default();
            counts.count(direction, 1000, Duration::from_millis(milliseconds), false);
            (datastore, Duration::from_secs(2), counts, is_clear)
        };
        let disks =
            [disk("a", Read, 2, true), disk("a", Write, 4, true), disk("b", Read, 9, false)];
        let expected = Served {
            read_bytes_per_second: 1000.0,
            written_bytes_per_second: 500.0,
            latency_ms: [("a".to_owned(), 3.0)].into(),
        };
        assert_eq!(served(disks.into_iter()), expected);
    }
}
