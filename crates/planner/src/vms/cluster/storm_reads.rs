//! Which host's cache is asked for which of a storm's blocks.

use std::collections::BTreeMap;

use super::Cluster;
use super::reads::{self, Servable};
use super::storm_cache::StormBlocks;
use super::storms::Recurring;

/// One storm's reads, by the kind of cache that can serve them.
pub(crate) struct StormReads<'a> {
    pub(crate) cluster: &'a Cluster<'a>,
    pub(crate) servable: Vec<Servable>,
}

impl<'a> StormReads<'a> {
    pub(crate) fn new(cluster: &'a Cluster<'a>, storm: &Recurring) -> Self {
        Self { cluster, servable: reads::servable(cluster.snapshot, &storm.classes) }
    }

    /// What each host's cache is asked for.
    pub(crate) fn by_host(
        &self,
        host_of: impl Fn(usize) -> Option<usize>,
    ) -> BTreeMap<usize, StormBlocks> {
        let mut sums: BTreeMap<usize, StormBlocks> = BTreeMap::new();
        for block_set in &self.servable {
            for (host, readers) in self.readers_by_host(block_set, &host_of) {
                let sums = sums.entry(host).or_default();
                sums.distinct += block_set.blocks;
                sums.reads += block_set.blocks * readers as f64;
            }
        }
        sums
    }

    /// Only the hosts whose kind of cache can serve the item.
    pub(crate) fn readers_by_host(
        &self,
        block_set: &Servable,
        host_of: impl Fn(usize) -> Option<usize>,
    ) -> Vec<(usize, usize)> {
        let hosts = block_set.readers.iter().filter_map(|&vm| host_of(vm));
        let mut hosts: Vec<usize> = hosts
            .filter(|&host| self.cluster.snapshot.hosts[host].cache == block_set.cache)
            .collect();
        hosts.sort_unstable();
        hosts.chunk_by(|a, b| a == b).map(|same| (same[0], same.len())).collect()
    }
}
