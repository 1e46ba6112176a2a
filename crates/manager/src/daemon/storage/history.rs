//! The window of intervals from which disks get their figures, and the points from which datastores get their P.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::time::Duration;

use anyhow::Result;
use model::io::{Flow, IoCounts};
use model::{Service, VmId};
use workload::device::{Fit, Point};
use workload::figures::Figures;

use crate::config::Config;
use crate::state::{IoSample, KEPT_POINTS, State};

/// With fewer, a percentile would show little but a boot. So many also make a datastore's figures before and after a plan.
pub(in crate::daemon) const MIN_INTERVALS: usize = 10;

pub(in crate::daemon) type DiskKey = (VmId, String);

type Interval = (Duration, IoCounts);

/// The intervals of each key, oldest first, with the number of the sample that each came in.
struct Series<K>(HashMap<K, VecDeque<(u64, Interval)>>);

impl<K: Eq + Hash> Series<K> {
    fn add(&mut self, number: u64, window: u64, intervals: Vec<(K, Interval)>) {
        intervals.into_iter().for_each(|(key, interval)| {
            self.0.entry(key).or_default().push_back((number, interval))
        });
        self.0.retain(|_, intervals| {
            while intervals.pop_front_if(|(then, _)| *then + window <= number).is_some() {}
            !intervals.is_empty()
        });
    }
}

pub(in crate::daemon) struct History {
    /// In samples.
    window: u64,
    samples: u64,
    disks: Series<DiskKey>,
    datastores: Series<String>,
    points: HashMap<String, VecDeque<Point>>,
    /// What each disk has asked to read in this epoch, throttled or not.
    reads: HashMap<DiskKey, (Duration, Flow)>,
    /// What limits the measurement of each disk, as of the last sample.
    pub(in crate::daemon) remarks: HashMap<DiskKey, &'static str>,
}

impl History {
    pub(in crate::daemon) fn load(config: &Config, state: &State) -> Result<Self> {
        let window = (config.storage.window_seconds / config.storage.sample_seconds).into();
        let (disks, datastores) = (Series(HashMap::new()), Series(HashMap::new()));
        let mut history = Self {
            window,
            samples: 0,
            disks,
            datastores,
            points: HashMap::new(),
            reads: HashMap::new(),
            remarks: HashMap::new(),
        };
        state
            .io_samples(config.io_window())?
            .into_iter()
            .for_each(|sample| history.add(sample, Vec::new()));
        history.add_points(state.latency_points()?);
        Ok(history)
    }

    pub(super) fn add(&mut self, sample: IoSample, points: Vec<(String, Point)>) {
        self.samples += 1;
        self.disks.add(self.samples, self.window, sample.disks);
        self.datastores.add(self.samples, self.window, sample.datastores);
        self.add_points(points);
    }

    pub(super) fn add_reads(&mut self, disk: DiskKey, length: Duration, reads: Flow) {
        let (span, all) = self.reads.entry(disk).or_default();
        (*span, *all) = (span.saturating_add(length), *all + reads);
    }

    pub(in crate::daemon) fn take_reads(&mut self) -> HashMap<DiskKey, (Duration, Flow)> {
        std::mem::take(&mut self.reads)
    }

    fn add_points(&mut self, points: Vec<(String, Point)>) {
        for (key, point) in points {
            let points = self.points.entry(key).or_default();
            points.push_back(point);
            points.drain(..points.len().saturating_sub(KEPT_POINTS));
        }
    }

    pub(super) fn figures(&self, disk: &DiskKey) -> Figures {
        let intervals = self.disks.0.get(disk).filter(|intervals| intervals.len() >= MIN_INTERVALS);
        Figures::of(
            &intervals.into_iter().flatten().map(|(_, interval)| *interval).collect::<Vec<_>>(),
        )
    }

    pub(super) fn fit(&self, datastore: &str) -> Option<Fit> {
        Fit::of(&self.points.get(datastore)?.iter().copied().collect::<Vec<_>>())
    }

    /// Over the last few samples. One with no disk has none, and gives nothing.
    pub(super) fn service(&self, datastore: &str) -> Service {
        let intervals = self.datastores.0.get(datastore).into_iter().flatten();
        let recent = intervals.filter(|(number, _)| number + MIN_INTERVALS as u64 > self.samples);
        let (time, counts) = recent
            .fold((Duration::ZERO, IoCounts::default()), |(time, all), (_, (length, counts))| {
                (time + *length, all + *counts)
            });
        let requests = counts.both().requests as f64;
        Service {
            ios_per_second: requests / time.as_secs_f64().max(1e-9),
            read_percent: 100.0 * counts.reads.requests as f64 / requests.max(1.0),
            read_latency_ms: counts.reads.latency_ms().unwrap_or_default(),
            write_latency_ms: counts.writes.latency_ms().unwrap_or_default(),
        }
    }
}
