//! What a cache fetches in a storm.

use model::{Bytes, Host};

/// The share of Kindred's cache that new blocks pass through. In a cache that overflows, nothing there lasts.
const ENTRY_QUEUE: f64 = 0.1;
/// Each block too many pushes so many out of that queue, so that an error of sampling does not cost all of it.
const TURNOVER: f64 = 4.0;

/// One host's reads in storms, in blocks. They add up VM by VM and set by set.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct StormBlocks {
    pub(crate) bypassing: f64,
    pub(crate) reads: f64,
    pub(crate) distinct: f64,
}

/// A cache holds the share `fitting_share` of all that its VMs come back to. A block that it has not kept since the last storm
/// is fetched for its first reader, and for the others too if it is gone again before they come.
#[derive(Debug, Clone, Copy)]
pub(crate) struct StormCacheModel {
    /// For each block that it has no room for, a cache lacks so many. At best that is 1, but what it takes in also
    /// pushes out blocks that are still to be read.
    pub(super) churn: f64,
    /// How much of the rest is left at the next storm, after all that was read in between.
    pub(super) retention: f64,
    /// 0 where the VMs read a block at the same moment, and 1 where they come so far apart that only `fitting_share` helps.
    pub(super) lag: f64,
    /// The caches fetched more than the distinct blocks of their storms, which nothing but the lag explains.
    pub(crate) is_lag_proven: bool,
}

impl Default for StormCacheModel {
    /// Kindred's cache resists scans, so it keeps what comes back. Of the lag nothing is known.
    fn default() -> Self {
        Self { churn: 1.0, retention: 1.0, lag: 0.5, is_lag_proven: false }
    }
}

impl StormCacheModel {
    pub(crate) fn without_lag(self) -> Self {
        Self { lag: 0.0, ..self }
    }

    /// `distinct` blocks are all that the host's VMs come back to. A cache of unknown size keeps nothing from storm to
    /// storm and loses nothing within one, as in SMIO.
    pub(crate) fn fetched(self, sums: StormBlocks, host: &Host, distinct: f64) -> f64 {
        match fitting_share(host, distinct) {
            Some(fitting_share) => self.fetched_with(sums, self.kept(fitting_share), fitting_share),
            None => sums.bypassing + sums.distinct,
        }
    }

    /// The share of a storm's blocks that a cache has when they are first read.
    pub(crate) fn kept(self, fitting_share: f64) -> f64 {
        let overflow = 1.0 - fitting_share;
        let passing_through = (ENTRY_QUEUE * fitting_share).min(TURNOVER * overflow);
        self.retention * (1.0 - self.churn * overflow - passing_through).max(0.0)
    }

    pub(crate) fn fetched_with(self, sums: StormBlocks, kept: f64, fitting_share: f64) -> f64 {
        let repeated = (sums.reads - sums.distinct).max(0.0);
        sums.bypassing
            + (1.0 - kept) * (sums.distinct + repeated * self.lag * (1.0 - fitting_share))
    }
}

/// The share of so many blocks that the host's cache has room for.
pub(crate) fn fitting_share(host: &Host, distinct: f64) -> Option<f64> {
    let size = host.cache_size.map(Bytes::blocks)?;
    Some((size.get() as f64 / distinct.max(1.0)).min(1.0))
}
