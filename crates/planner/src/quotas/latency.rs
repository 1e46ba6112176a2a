//! A VM's read latency under any quota: the model of Soundararajan and others, corrected by what has been measured.

use model::{CacheLevels, MissRatio, Quota, Trial, Vm};

/// A hit in the host's cache, and the way to the store and back. Both are small beside a disk.
const HIT_MS: f64 = 0.02;
const LINK_MS: f64 = 0.1;
/// How far a measurement reaches, as a share of a cache or of the disk.
const KERNEL_WIDTH: f64 = 0.15;
/// The model counts as this much of a measurement, everywhere.
const MODEL_WEIGHT: f64 = 0.05;
/// A target is aimed at with this much to spare.
const TARGET_MARGIN: f64 = 0.9;
/// What a millisecond past a target costs, beside one of the mean.
const MISSED_TARGET_PENALTY: f64 = 1000.0;

/// Host cache and store cache in bytes, and the share of the disk.
pub(super) type Shares = [f64; 3];

pub(super) fn shares(quota: &Quota) -> Shares {
    [quota.host_cache.get() as f64, quota.store_cache.get() as f64, quota.disk_percent / 100.0]
}

/// What is minimised, summed over the VMs.
pub fn latency_cost(vm: &Vm, latency_ms: f64) -> f64 {
    let excess =
        vm.latency_target_ms.map_or(0.0, |target| (latency_ms - TARGET_MARGIN * target).max(0.0));
    vm.weight.unwrap_or(1.0) * (latency_ms + MISSED_TARGET_PENALTY * excess)
}

/// Whether a sum of [`latency_cost`] has risen by more than noise.
pub fn is_harm(before: f64, after: f64) -> bool {
    after > 1.05 * before
}

pub(super) struct LatencyModel<'a> {
    pub(super) vm: &'a Vm,
    pub(super) levels: CacheLevels,
    /// Of its host's cache and its store's. Both are 0 for disks outside a store.
    pub(super) cache_sizes: [f64; 2],
    /// How much more of the host's cache it has than it is charged for, through blocks that it shares.
    pub(super) sharing_factor: f64,
    /// The latency of a read at the disk, if it had the disk to itself.
    pub(super) disk_ms: f64,
    /// How much of the time the others want the disk.
    pub(super) contention: f64,
    /// Where it was measured, and the logarithm of how far off the model is there.
    pub(super) residuals: Vec<(Shares, f64)>,
}

impl LatencyModel<'_> {
    pub(super) fn learn(&mut self, trials: impl Iterator<Item = Trial>) {
        let residual = |trial: Trial| {
            let at = shares(&trial.quota);
            (at, (trial.latency_ms.max(HIT_MS) / self.by_model(at)).ln())
        };
        self.residuals = trials.map(residual).collect();
    }

    /// The miss ratio of the host's cache, and that of both caches together.
    pub(super) fn misses(&self, [host, store, _]: Shares) -> [f64; 2] {
        let host = host * self.sharing_factor;
        // The paper's equations 1 and 2.
        let both = if self.levels == CacheLevels::Demote { host + store } else { host.max(store) };
        [host, both].map(|size| MissRatio::at(&self.vm.miss_ratios, size))
    }

    /// The paper's equations 4 and 5, with the time that the others leave.
    fn by_model(&self, shares: Shares) -> f64 {
        let [in_host, in_both] = self.misses(shares);
        let share = shares[2].max(1e-4);
        HIT_MS
            + in_host * LINK_MS
            + in_both * self.disk_ms * (share + (1.0 - share) * self.contention) / share
    }

    /// A kernel regression on the residuals.
    pub(super) fn at(&self, shares: Shares) -> f64 {
        let scale = [self.cache_sizes[0].max(1.0), self.cache_sizes[1].max(1.0), 1.0];
        let mut sum = 0.0;
        let mut weights = MODEL_WEIGHT;
        for (measured_at, residual) in &self.residuals {
            let distance: f64 = (0..3)
                .map(|kind| {
                    ((shares[kind] - measured_at[kind]) / scale[kind] / KERNEL_WIDTH).powi(2)
                })
                .sum();
            let weight = (-distance / 2.0).exp();
            sum += weight * residual;
            weights += weight;
        }
        self.by_model(shares) * (sum / weights).exp()
    }
}
