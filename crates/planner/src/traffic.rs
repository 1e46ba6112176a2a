//! How many bytes the hosts fetch from storage in one epoch.

use model::sharing::Overlap;
use model::{BLOCK_SIZE, CacheKind};

use crate::cluster::Cluster;
use crate::layout::Layout;

/// The classes that any of `vms` reads, in ascending order.
pub(crate) fn classes_read(cluster: &Cluster, vms: &[usize]) -> Vec<usize> {
    let mut classes: Vec<usize> =
        vms.iter().flat_map(|&vm| &cluster.vms[vm].classes).copied().collect();
    classes.sort_unstable();
    classes.dedup();
    classes
}

pub(crate) fn distinct_blocks(cluster: &Cluster, vms: &[usize]) -> u64 {
    classes_read(cluster, vms).iter().map(|&class| cluster.classes[class].count).sum()
}

/// The blocks that `vms` fetch when nothing is shared between them.
pub(crate) fn separate_blocks(cluster: &Cluster, vms: &[usize]) -> u64 {
    vms.iter().map(|&vm| cluster.vms[vm].blocks_read).sum()
}

pub(crate) fn overlap(cluster: &Cluster, first: &[usize], second: &[usize]) -> Overlap {
    let total = distinct_blocks(cluster, &[first, second].concat());
    Overlap {
        common: distinct_blocks(cluster, first) + distinct_blocks(cluster, second) - total,
        total,
    }
}

/// What the host would fetch with `vms` on it.
pub(crate) fn of_host(cluster: &Cluster, host: usize, vms: &[usize]) -> f64 {
    let host = &cluster.snapshot.hosts[host];
    let read = separate_blocks(cluster, vms) as f64;
    let blocks = match (host.cache, host.cache_size) {
        (CacheKind::None | CacheKind::Image, _) => read,
        (CacheKind::Content, None) => distinct_blocks(cluster, vms) as f64,
        // A warm cache that holds a share of the distinct blocks serves that share of the reads.
        (CacheKind::Content, Some(size)) => {
            let distinct = distinct_blocks(cluster, vms).max(1) as f64;
            read * (1.0 - size.blocks().get() as f64 / distinct).max(0.0)
        }
    };
    blocks * BLOCK_SIZE as f64
}

pub(crate) fn at(layout: &Layout, host: usize) -> f64 {
    of_host(layout.cluster, host, layout.residents(host))
}

pub(crate) fn total(layout: &Layout) -> f64 {
    (0..layout.cluster.hosts.len()).map(|host| at(layout, host)).sum()
}

/// How much less the hosts would fetch if `vms` went from where they are, if anywhere, to another host.
pub(crate) fn saved_by_moving(layout: &Layout, vms: &[usize], to: usize) -> f64 {
    let cluster = layout.cluster;
    let mut saved = at(layout, to) - of_host(cluster, to, &[layout.residents(to), vms].concat());
    if let Some(from) = layout.common_host(vms) {
        let staying: Vec<usize> =
            layout.residents(from).iter().copied().filter(|vm| !vms.contains(vm)).collect();
        saved += at(layout, from) - of_host(cluster, from, &staying);
    }
    saved
}
