//! The recent I/O of disks and datastores. A disk's figures, and a datastore's performance, are worked out from it.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::time::Duration;

use model::Service;
use model::io::{Flow, IoCounts};
use workload::device::{Fit, Point};
use workload::figures::Figures;

use super::io_interval::IntervalSummary;
use crate::reasons::DiskRemark;
use crate::records::{DatastoreKey, DiskKey, IoInterval, IoSample, MAX_LATENCY_POINTS};

/// With fewer intervals, a percentile would show little but a boot. A datastore's service is also taken over so many.
pub(crate) const MIN_INTERVALS: usize = 10;

/// What each disk has asked to read in one epoch, throttled or not, and over which time.
pub(crate) type EpochDiskReads = HashMap<DiskKey, (Duration, Flow)>;

/// The intervals of each key, oldest first, each with the number of the sample that it came in.
struct Series<K>(HashMap<K, VecDeque<(u64, IoInterval)>>);

impl<K: Eq + Hash> Series<K> {
    fn add(&mut self, number: u64, window: u64, intervals: Vec<(K, IoInterval)>) {
        for (key, interval) in intervals {
            self.0.entry(key).or_default().push_back((number, interval));
        }
        self.0.retain(|_, intervals| {
            while intervals.pop_front_if(|(then, _)| *then + window <= number).is_some() {}
            !intervals.is_empty()
        });
    }
}

pub(crate) struct IoHistory {
    /// How many samples are kept.
    window: u64,
    sample_count: u64,
    disks: Series<DiskKey>,
    datastores: Series<DatastoreKey>,
    points: HashMap<DatastoreKey, VecDeque<Point>>,
    epoch_reads: EpochDiskReads,
    /// What limited the measurement of each disk in the last interval.
    remarks: HashMap<DiskKey, DiskRemark>,
}

impl IoHistory {
    /// `samples` and `points` are the stored ones, oldest first.
    pub(crate) fn new(
        window: u64,
        samples: Vec<IoSample>,
        points: Vec<(DatastoreKey, Point)>,
    ) -> Self {
        let mut history = Self {
            window,
            sample_count: 0,
            disks: Series(HashMap::new()),
            datastores: Series(HashMap::new()),
            points: HashMap::new(),
            epoch_reads: HashMap::new(),
            remarks: HashMap::new(),
        };
        for sample in samples {
            history.add_sample(sample);
        }
        history.add_points(points);
        history
    }

    pub(crate) fn add(&mut self, interval: IntervalSummary) {
        self.add_sample(interval.sample);
        self.add_points(interval.points);
        self.remarks = interval.remarks;
        for (disk, length, reads) in interval.reads {
            let (span, sum) = self.epoch_reads.entry(disk).or_default();
            *span = span.saturating_add(length);
            *sum += reads;
        }
    }

    fn add_sample(&mut self, sample: IoSample) {
        self.sample_count += 1;
        self.disks.add(self.sample_count, self.window, sample.disks);
        self.datastores.add(self.sample_count, self.window, sample.datastores);
    }

    fn add_points(&mut self, points: Vec<(DatastoreKey, Point)>) {
        for (key, point) in points {
            let points = self.points.entry(key).or_default();
            points.push_back(point);
            points.drain(..points.len().saturating_sub(MAX_LATENCY_POINTS));
        }
    }

    /// Starts the next epoch's count.
    pub(crate) fn take_epoch_reads(&mut self) -> EpochDiskReads {
        std::mem::take(&mut self.epoch_reads)
    }

    pub(crate) fn remark(&self, disk: &DiskKey) -> Option<DiskRemark> {
        self.remarks.get(disk).copied()
    }

    pub(super) fn figures(&self, disk: &DiskKey) -> Figures {
        let series = self.disks.0.get(disk).filter(|series| series.len() >= MIN_INTERVALS);
        let intervals: Vec<_> = series.into_iter().flatten().map(|(_, it)| *it).collect();
        Figures::of(&intervals)
    }

    pub(super) fn fit(&self, datastore: &DatastoreKey) -> Option<Fit> {
        let points: Vec<Point> = self.points.get(datastore)?.iter().copied().collect();
        Fit::of(&points)
    }

    /// What the datastore served in the last few intervals. One without disks has served nothing.
    pub(crate) fn service(&self, datastore: &DatastoreKey) -> Service {
        let mut time = Duration::ZERO;
        let mut counts = IoCounts::default();
        for (number, (length, served)) in self.datastores.0.get(datastore).into_iter().flatten() {
            if number + MIN_INTERVALS as u64 > self.sample_count {
                time += *length;
                counts += *served;
            }
        }
        let requests = counts.both().requests as f64;
        Service {
            ios_per_second: requests / time.as_secs_f64().max(1e-9),
            read_percent: 100.0 * counts.reads.requests as f64 / requests.max(1.0),
            read_latency_ms: counts.reads.latency_ms().unwrap_or_default(),
            write_latency_ms: counts.writes.latency_ms().unwrap_or_default(),
        }
    }
}
