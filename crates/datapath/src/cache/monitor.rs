//! What the cache measures of one VM: samples of its reads as its agent would take them, its miss-ratio curve and its
//! latency. It also holds the VM's budget for requests in flight.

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

use super::shared::SharedCache;
use crate::budget::Budget;
use crate::nbd::export::VmBudget;

/// Samples that waited this long for a node belong to no epoch that is still open.
const STALE_AFTER: Duration = Duration::from_secs(30);
/// A node collects every two seconds. At 1 in 64, these stand for 1.7 GiB.
const MAX_SAMPLES: usize = 7168;
/// A curve reaches to so many times the cache's size.
const CURVE_REACH: f64 = 4.0;
/// How many calls all VMs with a share of the disk may have in flight together. A store of release 0.1.0 takes only 64
/// from one cache.
const MAX_SHARED_CALLS: usize = 48;

pub(super) struct VmMonitor {
    vm: VmId,
    pub(super) owner: Owner,
    rate: Level,
    samples: Mutex<(SampleSet, Instant)>,
    curve: Mutex<(LiveCurve, Instant)>,
    curve_level: AtomicU32,
    /// Requests, bytes and nanoseconds.
    reads: [AtomicU64; 3],
    /// With the share of the disk that it was made for.
    vm_budget: RwLock<Option<(f64, VmBudget)>>,
}

fn fresh(rate: Level) -> (SampleSet, Instant) {
    (SampleSet::new(Method::Content, rate, MAX_SAMPLES), Instant::now())
}

impl VmMonitor {
    pub(super) fn new(vm: VmId, rate: Level, cache_size: Bytes) -> Self {
        let curve = LiveCurve::new(cache_size.scaled(CURVE_REACH).blocks());
        Self {
            vm,
            owner: Owner::of(vm),
            rate,
            samples: fresh(rate).into(),
            curve_level: curve.level().into(),
            curve: (curve, Instant::now()).into(),
            reads: Default::default(),
            vm_budget: RwLock::default(),
        }
    }

    pub(super) fn observe(&self, blocks: &[Block], direction: Direction) {
        let is_read = direction == Direction::Read;
        for block in blocks {
            let Some(hash) = sampling::hash_of(block) else { continue };
            if is_read && Level::of_hash(hash) >= self.rate {
                self.samples.lock().0.add(block, direction, self.rate);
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
        for (sum, amount) in self.reads.iter().zip(amounts) {
            sum.fetch_add(amount, Relaxed);
        }
    }

    pub(super) fn collect(&self) -> Vec<Report> {
        let (samples, since) = std::mem::replace(&mut *self.samples.lock(), fresh(self.rate));
        if since.elapsed() < STALE_AFTER { samples.into_reports(0).collect() } else { Vec::new() }
    }

    /// The VM's reads since the last call. The caller adds what the content cache and the stores know.
    pub(super) fn take_usage(&self) -> VmUsage {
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

    /// Gives the VM a budget of its own. Otherwise its requests, waiting in the store's I/O scheduler, could use up the
    /// memory that other VMs need to get there.
    pub(super) fn set_disk_share(&self, share: Option<f64>, cache_size: Bytes) {
        let mut vm_budget = self.vm_budget.write();
        let memory = SharedCache::allowance(cache_size);
        if vm_budget.as_ref().map(|(known, _)| *known) != share {
            *vm_budget = share.map(|share| {
                let budget = Budget::new((memory as f64 * share.min(1.0)) as usize + 1);
                (share, VmBudget { budget, min_per_request: memory / MAX_SHARED_CALLS })
            });
        }
    }

    pub(super) fn vm_budget(&self) -> Option<VmBudget> {
        self.vm_budget.read().as_ref().map(|(_, vm_budget)| vm_budget.clone())
    }
}
