//! What the disks and datastores did between two readings of all hosts' counters.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use model::images::{DiskMeter, IoLimits, MeterCaveat};
use model::inventory::Inventory;
use model::io::{Flow, IoCounts};
use model::{HostName, VmId};
use workload::device::Point;

use crate::reasons::DiskRemark;
use crate::records::{DatastoreKey, DiskKey, IoSample, TrafficSample};

/// A disk that uses this share of a limit over an interval has most likely hit the limit for a part of it.
const THROTTLED_FROM: f64 = 0.8;
/// No chart shows more, and a cluster may have a local datastore on every host.
const MAX_CHARTED_DATASTORES: usize = 8;

/// One host's counters. The inventory tells which datastore each image is on.
pub(crate) struct HostMeters {
    pub(crate) disks: Vec<DiskMeter>,
    pub(crate) inventory: Arc<Inventory>,
}

#[derive(Default)]
pub(crate) struct IntervalSummary {
    /// Whether any disk was in both readings.
    pub(crate) has_disks: bool,
    pub(crate) sample: IoSample,
    /// Each datastore's latency at its load.
    pub(crate) points: Vec<(DatastoreKey, Point)>,
    pub(crate) traffic: TrafficSample,
    pub(super) remarks: HashMap<DiskKey, DiskRemark>,
    pub(super) reads: Vec<(DiskKey, Duration, Flow)>,
}

/// What one disk did in the interval.
struct DiskDelta<'a> {
    meter: &'a DiskMeter,
    length: Duration,
    asked: IoCounts,
    served: IoCounts,
    is_throttled: bool,
}

impl DiskDelta<'_> {
    fn key(&self) -> DiskKey {
        (self.meter.vm, self.meter.target.clone())
    }

    /// Whether its counts are of its datastore alone.
    fn is_exact(&self) -> bool {
        self.meter.blur.is_none()
    }

    fn remark(&self) -> Option<DiskRemark> {
        match self.meter.blur {
            _ if self.is_throttled => Some(DiskRemark::Throttled),
            Some(MeterCaveat::OtherSources) => Some(DiskRemark::LatencyHidden),
            Some(MeterCaveat::GuestsWord) => Some(DiskRemark::CountedByAgent),
            None => None,
        }
    }
}

impl IntervalSummary {
    pub(crate) fn between(
        earlier: &BTreeMap<HostName, HostMeters>,
        now: &BTreeMap<HostName, HostMeters>,
    ) -> Self {
        let mut disks = Vec::new();
        for (host, meters) in now {
            let Some(then) = earlier.get(host) else { continue };
            let datastores = &meters.inventory.storage.datastores;
            for delta in deltas(&then.disks, &meters.disks) {
                let datastore = DatastoreKey::new(host, &delta.meter.image.location, datastores);
                disks.push((datastore, delta));
            }
        }
        // A host that has dropped out, or a block copy, is load that a datastore's sum would miss.
        let mut all_meters = now.values().chain(earlier.values()).flat_map(|host| &host.disks);
        let is_complete =
            now.keys().eq(earlier.keys()) && !all_meters.any(|disk| disk.is_being_copied);
        Self::of(&disks, is_complete)
    }

    fn of(disks: &[(DatastoreKey, DiskDelta)], is_complete: bool) -> Self {
        let mut summary = Self { has_disks: !disks.is_empty(), ..Self::default() };
        summary.traffic = traffic(disks);
        let mut by_datastore: BTreeMap<&DatastoreKey, Vec<&DiskDelta>> = BTreeMap::new();
        for (datastore, disk) in disks {
            by_datastore.entry(datastore).or_default().push(disk);
            if let Some(remark) = disk.remark() {
                summary.remarks.insert(disk.key(), remark);
            }
            if disk.is_exact() {
                summary.reads.push((disk.key(), disk.length, disk.served.reads));
            }
            if !disk.is_throttled {
                summary.sample.disks.push((disk.key(), (disk.length, disk.served)));
            }
        }
        if is_complete {
            for (datastore, disks) in by_datastore {
                summary.add_datastore(datastore, disks);
            }
        }
        summary
    }

    fn add_datastore(&mut self, key: &DatastoreKey, disks: Vec<&DiskDelta>) {
        let (throttled, free): (Vec<_>, Vec<_>) = disks.into_iter().partition(|it| it.is_throttled);
        if free.is_empty() {
            return;
        }
        let length = free.iter().map(|disk| disk.length).sum::<Duration>() / free.len() as u32;
        let served = free.iter().fold(IoCounts::default(), |sum, disk| sum + disk.served);
        self.sample.datastores.push((key.clone(), (length, served)));
        let exact = free.iter().filter(|disk| disk.is_exact());
        let intervals: Vec<_> = exact.map(|disk| (disk.length, disk.served)).collect();
        let Some(mut point) = Point::of(&intervals) else { return };
        // A throttled disk's own latency says nothing, but its reads wait at the device as long as any others.
        let throttled_reads_per_second = throttled.iter().fold(0.0, |sum, disk| {
            sum + disk.served.reads.requests as f64 / disk.length.as_secs_f64()
        });
        point.outstanding += throttled_reads_per_second * point.latency_ms / 1000.0;
        self.points.push((key.clone(), point));
    }
}

/// Gives the disks that both readings have, on the same image, and with counters that have not restarted.
fn deltas<'a>(earlier: &[DiskMeter], now: &'a [DiskMeter]) -> Vec<DiskDelta<'a>> {
    let before: HashMap<_, _> =
        earlier.iter().map(|meter| ((meter.vm, &meter.target, &meter.image), meter)).collect();
    let delta_of =
        |meter: &'a DiskMeter| delta(before.get(&(meter.vm, &meter.target, &meter.image))?, meter);
    let mut deltas: Vec<_> = now.iter().filter_map(delta_of).collect();
    let mut asked_by_group: HashMap<_, IoCounts> = HashMap::new();
    for delta in &deltas {
        *asked_by_group.entry(throttle_group(delta.meter)).or_default() += delta.asked;
    }
    for delta in &mut deltas {
        if let Some(limits) = &delta.meter.limits {
            let asked = &asked_by_group[&throttle_group(delta.meter)];
            delta.is_throttled = is_near(limits, asked, delta.length);
        }
    }
    deltas
}

fn delta<'a>(then: &DiskMeter, now: &'a DiskMeter) -> Option<DiskDelta<'a>> {
    let length = now.clock.checked_sub(then.clock).filter(|length| !length.is_zero())?;
    // The agent counts the seeks, and starts again with its channel. That says nothing about libvirt's counters.
    let has_agent_restarted = now.served.seeks.requests < then.served.seeks.requests;
    let seeks = if has_agent_restarted { now.served.seeks } else { then.served.seeks };
    let asked = now.asked.since(&then.asked)?;
    let served = now.served.since(&IoCounts { seeks, ..then.served })?;
    Some(DiskDelta { meter: now, length, asked, served, is_throttled: false })
}

/// The disks of one group share their limits. Any other disk is a group by itself.
fn throttle_group(meter: &DiskMeter) -> (VmId, &String) {
    let group = meter.limits.as_ref().map(|limits| &limits.group);
    (meter.vm, group.filter(|name| !name.is_empty()).unwrap_or(&meter.target))
}

fn is_near(limits: &IoLimits, asked: &IoCounts, length: Duration) -> bool {
    let flows: [Flow; 3] = [asked.both(), asked.reads, asked.writes];
    let requests = flows.map(|flow| flow.requests).into_iter().zip(limits.requests);
    let bytes = flows.map(|flow| flow.bytes.get()).into_iter().zip(limits.bytes);
    requests.chain(bytes).any(|(used, limit)| {
        limit > 0 && used as f64 >= THROTTLED_FROM * limit as f64 * length.as_secs_f64()
    })
}

fn traffic(disks: &[(DatastoreKey, DiskDelta)]) -> TrafficSample {
    let mut traffic = TrafficSample::default();
    let mut flows = BTreeMap::<&DatastoreKey, Flow>::new();
    for (datastore, disk) in disks {
        let rate = |flow: Flow| flow.bytes.get() as f64 / disk.length.as_secs_f64();
        traffic.read_bytes_per_second += rate(disk.served.reads);
        traffic.written_bytes_per_second += rate(disk.served.writes);
        if disk.is_exact() && !disk.is_throttled {
            *flows.entry(datastore).or_default() += disk.served.both();
        }
    }
    let mut flows: Vec<_> = flows.into_iter().collect();
    flows.sort_by_key(|(_, flow)| Reverse(flow.nanoseconds));
    let busiest = flows.into_iter().take(MAX_CHARTED_DATASTORES);
    traffic.latency_ms =
        busiest.filter_map(|(key, flow)| Some((key.clone(), flow.latency_ms()?))).collect();
    traffic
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
        let on_one_datastore = |delta| (DatastoreKey::default(), delta);
        let disks: Vec<_> = deltas(&earlier, &now).into_iter().map(on_one_datastore).collect();
        let summary = IntervalSummary::of(&disks, true);
        assert_eq!((summary.sample.disks.len(), summary.remarks.len()), (2, 3));
        assert_eq!(summary.points[0].1, Point { outstanding: 10.0, latency_ms: 20.0 });
        let restarted = [DiskMeter { clock: Duration::from_secs(20), ..earlier[0].clone() }];
        assert!(deltas(&now, &restarted).is_empty());
    }

    #[test]
    fn every_disk_adds_to_the_traffic_and_only_clear_ones_to_the_latency() {
        use model::Direction::{Read, Write};
        let meter = reading(0, &[None]).remove(0);
        let disk = |datastore: &str, direction, milliseconds, is_throttled| {
            let mut served = IoCounts::default();
            served.count(direction, 1000, Duration::from_millis(milliseconds), false);
            let length = Duration::from_secs(2);
            let delta = DiskDelta { meter: &meter, length, asked: served, served, is_throttled };
            (DatastoreKey(datastore.to_owned()), delta)
        };
        let disks =
            [disk("a", Read, 2, false), disk("a", Write, 4, false), disk("b", Read, 9, true)];
        let expected = TrafficSample {
            read_bytes_per_second: 1000.0,
            written_bytes_per_second: 500.0,
            latency_ms: [(DatastoreKey("a".to_owned()), 3.0)].into(),
        };
        assert_eq!(traffic(&disks), expected);
    }
}
