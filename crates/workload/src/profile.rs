//! All that `kindred trace` says of a trace, gathered in bounded memory.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use model::io::{IoCounts, Streams};
use serde::Serialize;

use crate::figures::Figures;
use crate::trace::Request;

const FIRST_INTERVAL: Duration = Duration::from_secs(1);
/// Past this many, intervals are joined in pairs.
const MAX_INTERVALS: u128 = 65_536;
/// Further devices share their streams with these.
const MAX_DEVICES: u64 = 65_536;

/// Counts by powers of two.
#[derive(Debug, Clone, Default)]
pub struct Histogram(BTreeMap<u64, u64>);

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Bucket {
    /// It holds the values above the bucket before, up to this one.
    pub up_to: u64,
    pub count: u64,
}

impl Histogram {
    fn add(&mut self, value: u128) {
        let bound = if value == 0 { 0 } else { value.min(1 << 63).next_power_of_two() };
        *self.0.entry(bound as u64).or_default() += 1;
    }

    /// Those that are not empty, in ascending order.
    pub fn buckets(&self) -> Vec<Bucket> {
        self.0.iter().map(|(&up_to, &count)| Bucket { up_to, count }).collect()
    }
}

#[derive(Debug, Default)]
pub struct Profile {
    pub totals: IoCounts,
    /// In bytes.
    pub sizes: Histogram,
    /// In bytes, from the end of the device's request before.
    pub distances: Histogram,
    /// In microseconds.
    pub latencies: Histogram,
    span: Option<(Duration, Duration)>,
    doublings: u32,
    /// By their number since time zero. Traces are not always sorted.
    intervals: BTreeMap<u128, IoCounts>,
    devices: HashMap<u64, (Streams, Option<u128>)>,
}

impl Profile {
    pub fn add(&mut self, request: &Request) {
        let &Request { time, direction, device, offset, length, latency } = request;
        let (streams, last_end) = self.devices.entry(device % MAX_DEVICES).or_default();
        let is_random = streams.is_random(offset, length);
        if let Some(end) = last_end.replace(offset + u128::from(length)) {
            self.distances.add(end.abs_diff(offset));
        }
        self.sizes.add(length.into());
        if let Some(latency) = latency {
            self.latencies.add(latency.as_micros());
        }
        self.totals.count(direction, length, latency.unwrap_or_default(), is_random);
        let Some(time) = time else { return };
        let (first, last) = self.span.get_or_insert((time, time));
        *first = time.min(*first);
        *last = time.max(*last);
        while (self.duration().unwrap_or_default().as_nanos() / self.step()) >= MAX_INTERVALS {
            self.doublings += 1;
            for (number, counts) in std::mem::take(&mut self.intervals) {
                *self.intervals.entry(number / 2).or_default() += counts;
            }
        }
        let interval = self.intervals.entry(time.as_nanos() / self.step()).or_default();
        interval.count(direction, length, latency.unwrap_or_default(), is_random);
    }

    /// The intervals' length in nanoseconds.
    fn step(&self) -> u128 {
        FIRST_INTERVAL.as_nanos() << self.doublings
    }

    /// `None` for a trace without times.
    pub fn duration(&self) -> Option<Duration> {
        self.span.map(|(first, last)| last - first)
    }

    /// The length of the intervals over which the figures are taken.
    pub fn interval(&self) -> Option<Duration> {
        self.duration().map(|all| all.min(Duration::from_nanos_u128(self.step())))
    }

    fn intervals(&self) -> Vec<(Duration, IoCounts)> {
        let step = self.step();
        let whole = self.duration().unwrap_or_default();
        let Some((first, last)) = self.span.filter(|_| whole.as_nanos() > step) else {
            return vec![(whole, self.totals)];
        };
        let first = first.as_nanos();
        let last = last.as_nanos();
        let intervals = (first / step..=last / step).filter_map(|number| {
            let covered = last.min((number + 1) * step) - first.max(number * step);
            let counts = self.intervals.get(&number).copied().unwrap_or_default();
            // A sliver at either end would show a rate that never was.
            (covered >= step / 2).then(|| (Duration::from_nanos_u128(covered), counts))
        });
        intervals.collect()
    }

    pub fn figures(&self) -> Figures {
        let figures = Figures::of(&self.intervals());
        let has_latencies = !self.latencies.0.is_empty() && self.duration() > Some(Duration::ZERO);
        Figures { outstanding_ios: figures.outstanding_ios.filter(|_| has_latencies), ..figures }
    }

    /// Counts intervals, by their mean number of outstanding I/Os.
    pub fn outstanding(&self) -> Histogram {
        let mut histogram = Histogram::default();
        if self.figures().outstanding_ios.is_none() {
            return histogram;
        }
        for (length, counts) in self.intervals() {
            histogram.add(counts.both().outstanding(length).ceil() as u128);
        }
        histogram
    }
}
