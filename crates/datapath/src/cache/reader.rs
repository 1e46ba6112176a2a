//! What the cache keeps for one VM: samples of its reads as its agent would take them, its miss-ratio curve, its
//! latency, and its part of the requests that may be on their way to the store.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use model::io::Flow;
use model::sampling::{self, Level, Method};
use model::{Block, Bytes, Direction, VmId};
use parking_lot::{Mutex, RwLock};
use protocol::cache::VmUsage;
use protocol::guest::Report;
use protocol::sample_set::SampleSet;
use protocol::store::Owner;
use workload::curve::LiveCurve;

use super::disk::Shared;
use crate::workers::{Budget, Share};

/// Samples that waited this long for a node belong to no epoch that is still open.
const STALE_AFTER: Duration = Duration::from_secs(30);
/// A node collects every two seconds. At 1 in 64, these stand for 1.7 GiB.
const MAX_SAMPLES: usize = 7168;
/// A curve reaches to so many times the cache's size.
const CURVE_REACH: f64 = 4.0;
/// For all VMs with a share of the disk. A store of release 0.1.0 takes only 64 calls from one cache at a time.
const CALLS_SHARED_OUT: usize = 48;

/// A VM's part of the memory for requests, and the least that one request takes of it.
#[derive(Clone)]
pub(crate) struct Lane(Arc<Budget>, usize);

impl Lane {
    pub(crate) fn enter(&self, memory: usize) -> Share {
        self.0.take(memory.max(self.1))
    }
}

pub(super) struct Reader {
    vm: VmId,
    pub(super) owner: Owner,
    rate: Level,
    tally: Mutex<(SampleSet, Instant)>,
    curve: Mutex<(LiveCurve, Instant)>,
    curve_level: AtomicU32,
    /// Requests, bytes and nanoseconds.
    reads: [AtomicU64; 3],
    lane: RwLock<Option<(f64, Lane)>>,
}

fn fresh(rate: Level) -> (SampleSet, Instant) {
    (SampleSet::new(Method::Content, rate, MAX_SAMPLES), Instant::now())
}

impl Reader {
    pub(super) fn new(vm: VmId, rate: Level, cache_size: Bytes) -> Self {
        let curve = LiveCurve::new(cache_size.scaled(CURVE_REACH).blocks());
        Self {
            vm,
            owner: Owner::of(vm),
            rate,
            tally: fresh(rate).into(),
            curve_level: curve.level().into(),
            curve: (curve, Instant::now()).into(),
            reads: Default::default(),
            lane: RwLock::default(),
        }
    }

    pub(super) fn observe(&self, blocks: &[Block], direction: Direction) {
        let is_read = direction == Direction::Read;
        for (block, hash) in
            blocks.iter().filter_map(|block| Some((block, sampling::hash_of(block)?)))
        {
            if is_read && Level::of_hash(hash) >= self.rate {
                self.tally.lock().0.add(block, direction, self.rate);
            }
            if hash.leading_zeros() >= self.curve_level.load(Relaxed) {
                let curve = &mut self.curve.lock().0;
                curve.touch(hash, is_read);
                self.curve_level.store(curve.level(), Relaxed);
            }
        }
    }

    pub(super) fn count_read(&self, bytes: usize, latency: Duration) {
        let amounts = [1, bytes as u64, latency.as_nanos() as u64];
        self.reads.iter().zip(amounts).for_each(|(sum, amount)| _ = sum.fetch_add(amount, Relaxed));
    }

    pub(super) fn collect(&self) -> Vec<Report> {
        let (tally, since) = std::mem::replace(&mut *self.tally.lock(), fresh(self.rate));
        if since.elapsed() < STALE_AFTER { tally.into_reports(0).collect() } else { Vec::new() }
    }

    /// Since the last call, and without what the caches and stores know.
    pub(super) fn take_use(&self) -> VmUsage {
        let (curve, since) = &mut *self.curve.lock();
        let [requests, bytes, nanoseconds] = self.reads.each_ref().map(|sum| sum.swap(0, Relaxed));
        let reads = Flow { requests, bytes: Bytes::new(bytes), nanoseconds };
        VmUsage {
            vm: self.vm,
            span: std::mem::replace(since, Instant::now()).elapsed(),
            reads,
            miss_ratios: curve
                .take(reads.bytes.blocks())
                .iter()
                .map(|point| (point.cache_size, point.ratio))
                .collect(),
            charged: Bytes::ZERO,
            disks: Vec::new(),
        }
    }

    /// A VM that waits for its turns at the disk must not hold what the others need to get there.
    pub(super) fn set_disk_share(&self, share: Option<f64>, cache_size: Bytes) {
        let (mut lane, memory) = (self.lane.write(), Shared::allowance(cache_size));
        if lane.as_ref().map(|(known, _)| *known) != share {
            let part = |share: f64| Budget::new((memory as f64 * share.min(1.0)) as usize + 1);
            *lane = share.map(|share| (share, Lane(part(share), memory / CALLS_SHARED_OUT)));
        }
    }

    pub(super) fn lane(&self) -> Option<Lane> {
        self.lane.read().as_ref().map(|(_, lane)| lane.clone())
    }
}
