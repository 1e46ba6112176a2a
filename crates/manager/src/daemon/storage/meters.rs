//! Reads all hosts' disk counters at the same moment, so that a datastore's load adds up without a common clock.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use model::HostName;
use model::images::{DiskMeter, IoLimits, MeterCaveat};
use model::io::{Flow, IoCounts};
use protocol::peer::{Command, Response};
use tokio::time::{MissedTickBehavior, interval};
use workload::device::Point;

use super::history::DiskKey;
use super::{key, report, traffic};
use crate::daemon::Manager;
use crate::state::IoSample;

/// A disk that uses this much of a limit over an interval has most likely met it for a part of that.
const THROTTLED_FROM: f64 = 0.8;

/// What one disk did between two readings.
struct Growth<'a> {
    meter: &'a DiskMeter,
    length: Duration,
    served: IoCounts,
    is_throttled: bool,
}

pub(in crate::daemon) async fn run(manager: Arc<Manager>) {
    let mut ticks = interval(manager.config.io_sample());
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut last = BTreeMap::<HostName, (Vec<DiskMeter>, _)>::new();
    loop {
        ticks.tick().await;
        let readings = join_all(manager.hosts.alive().into_iter().map(async |(host, _)| {
            let seen = manager.hosts.last_seen(&host).await?;
            match manager.hosts.ask(&host, Command::Meters).await {
                Ok(Response::Meters(meters)) => Some((host, (meters, seen))),
                _ => None,
            }
        }));
        let now: BTreeMap<HostName, _> = readings.await.into_iter().flatten().collect();
        let mut growths: Vec<(String, Growth)> = Vec::new();
        for (host, (meters, seen), (earlier, _)) in
            now.iter().filter_map(|(host, now)| Some((host, now, last.get(host)?)))
        {
            growths.extend(between(earlier, meters).map(|growth| {
                (key(host, &growth.meter.image.location, &seen.storage.datastores), growth)
            }));
        }
        // A host that has dropped out, or a copy, is load that the sums would miss.
        let is_whole = now.keys().eq(last.keys())
            && ![&now, &last]
                .into_iter()
                .flat_map(BTreeMap::values)
                .flat_map(|(meters, _)| meters)
                .any(|disk| disk.is_being_copied);
        let (sample, points, remarks) = add_up(&growths, is_whole);
        let served = traffic::served(growths.iter().map(|(datastore, disk)| {
            (
                &**datastore,
                disk.length,
                disk.served,
                disk.meter.blur.is_none() && !disk.is_throttled,
            )
        }));
        if !growths.is_empty()
            && let Err(error) = manager
                .state
                .save_io(&sample, &points, manager.config.io_window())
                .and_then(|()| manager.state.save_traffic(&served))
        {
            tracing::warn!("cannot save the disks' figures: {error:#}");
        }
        {
            let mut history = manager.io.lock();
            history.add(sample, points);
            history.remarks = remarks;
            for (_, Growth { meter, length, served, .. }) in
                growths.iter().filter(|(_, growth)| growth.meter.blur.is_none())
            {
                history.add_reads((meter.vm, meter.target.clone()), *length, served.reads);
            }
        }
        report::measure_last_plan(&manager).unwrap_or_else(|error| {
            tracing::warn!("cannot save what a plan has brought: {error:#}")
        });
        last = now;
    }
}

/// Of the disks that both readings have, on the same image and with counters that have run on.
fn between<'a>(earlier: &[DiskMeter], now: &'a [DiskMeter]) -> impl Iterator<Item = Growth<'a>> {
    let before: HashMap<_, _> =
        earlier.iter().map(|meter| ((meter.vm, &meter.target, &meter.image), meter)).collect();
    let grown = now.iter().filter_map(|meter| {
        let then = before.get(&(meter.vm, &meter.target, &meter.image))?;
        let length = meter.clock.checked_sub(then.clock).filter(|length| !length.is_zero())?;
        // The agent's counts start again with its channel, which says nothing about libvirt's.
        let seeks = if meter.served.seeks.requests < then.served.seeks.requests {
            meter.served.seeks
        } else {
            then.served.seeks
        };
        Some((
            meter,
            length,
            meter.asked.since(&then.asked)?,
            meter.served.since(&IoCounts { seeks, ..then.served })?,
        ))
    });
    let grown: Vec<_> = grown.collect();
    let mut groups: HashMap<_, IoCounts> = HashMap::new();
    let group = |meter: &'a DiskMeter| {
        (
            meter.vm,
            meter
                .limits
                .as_ref()
                .map(|limits| &limits.group)
                .filter(|name| !name.is_empty())
                .unwrap_or(&meter.target),
        )
    };
    grown
        .iter()
        .for_each(|(meter, _, asked, _)| *groups.entry(group(meter)).or_default() += *asked);
    grown.into_iter().map(move |(meter, length, _, served)| {
        let is_throttled = meter
            .limits
            .as_ref()
            .is_some_and(|limits| is_near(limits, &groups[&group(meter)], length));
        Growth { meter, length, served, is_throttled }
    })
}

fn is_near(limits: &IoLimits, asked: &IoCounts, length: Duration) -> bool {
    let flows: [Flow; 3] = [asked.both(), asked.reads, asked.writes];
    let used =
        flows.map(|flow| flow.requests).into_iter().chain(flows.map(|flow| flow.bytes.get()));
    let mut both = used.zip(limits.requests.into_iter().chain(limits.bytes));
    both.any(|(used, limit)| {
        limit > 0 && used as f64 >= THROTTLED_FROM * limit as f64 * length.as_secs_f64()
    })
}

type Sums = (IoSample, Vec<(String, Point)>, HashMap<DiskKey, &'static str>);

fn add_up(growths: &[(String, Growth)], is_whole: bool) -> Sums {
    let (mut sample, mut remarks) = (IoSample::default(), HashMap::new());
    let mut by_datastore: BTreeMap<&String, Vec<&Growth>> = BTreeMap::new();
    // Their reads a second. They wait at the device as long as any others.
    let mut throttled: HashMap<&String, f64> = HashMap::new();
    for (datastore, growth) in growths {
        let disk = (growth.meter.vm, growth.meter.target.clone());
        if growth.is_throttled {
            remarks.insert(disk, "throttled, which is left out");
            *throttled.entry(datastore).or_default() +=
                growth.served.reads.requests as f64 / growth.length.as_secs_f64();
            continue;
        }
        remarks.extend(growth.meter.blur.map(|blur| match blur {
            MeterCaveat::OtherSources => {
                (disk.clone(), "a page cache or backing file hides its datastore's latency")
            }
            MeterCaveat::GuestsWord => {
                (disk.clone(), "as its agent counts, which says nothing about its datastore")
            }
        }));
        sample.disks.push((disk, (growth.length, growth.served)));
        by_datastore.entry(datastore).or_default().push(growth);
    }
    let mut points = Vec::new();
    for (datastore, disks) in by_datastore.into_iter().filter(|_| is_whole) {
        let length = disks.iter().map(|disk| disk.length).sum::<Duration>() / disks.len() as u32;
        sample.datastores.push((
            datastore.clone(),
            (length, disks.iter().fold(IoCounts::default(), |all, disk| all + disk.served)),
        ));
        let clear: Vec<_> = disks
            .iter()
            .filter(|disk| disk.meter.blur.is_none())
            .map(|disk| (disk.length, disk.served))
            .collect();
        points.extend(Point::of(&clear).map(|Point { outstanding, latency_ms }| {
            let unseen = throttled.get(datastore).map_or(0.0, |rate| rate * latency_ms / 1000.0);
            (datastore.clone(), Point { outstanding: outstanding + unseen, latency_ms })
        }));
    }
    (sample, points, remarks)
}

#[cfg(test)]
mod tests {
    use model::Bytes;
    use model::images::Image;

    use super::*;

    /// Each disk makes 100 reads a second of 20 ms each.
    fn reading(seconds: u64, limits: &[Option<(u64, &str)>]) -> Vec<DiskMeter> {
        let reads = Flow {
            requests: 100 * seconds,
            bytes: Bytes::kib(400 * seconds),
            nanoseconds: 2_000_000_000 * seconds,
        };
        let counts = IoCounts { reads, ..IoCounts::default() };
        let disks = limits.iter().zip(0..).map(|(limit, number): (_, u8)| DiskMeter {
            clock: Duration::from_secs(seconds),
            vm: 1.into(),
            target: number.to_string(),
            image: Image { location: "/vms".parse().unwrap(), name: number.to_string() },
            asked: counts,
            served: counts,
            blur: None,
            is_being_copied: false,
            limits: limit.map(|(iops, group)| IoLimits {
                requests: [0, iops, 0],
                group: group.to_owned(),
                ..IoLimits::default()
            }),
        });
        disks.collect()
    }

    #[test]
    fn throttled_disks_and_restarted_counters_are_left_out() {
        let limits =
            [None, Some((1000, "")), Some((100, "")), Some((200, "pair")), Some((200, "pair"))];
        let (earlier, now) = (reading(5, &limits), reading(15, &limits));
        let growths: Vec<_> =
            between(&earlier, &now).map(|growth| (String::new(), growth)).collect();
        let (sample, points, remarks) = add_up(&growths, true);
        assert_eq!(
            (sample.disks.len(), remarks.len(), points[0].1),
            (2, 3, Point { outstanding: 10.0, latency_ms: 20.0 })
        );
        let restarted = [DiskMeter { clock: Duration::from_secs(20), ..earlier[0].clone() }];
        assert_eq!(between(&now, &restarted).count(), 0);
    }
}
