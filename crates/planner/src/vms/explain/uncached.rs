//! Why a host's cache would not serve what a VM has in common with the VMs there.

use std::collections::BTreeSet;

use model::{Bytes, CacheKind};

use crate::reasons::UncachedCause;
use crate::vms::placement::VmPlacement;

/// `None` if it would, or if the VM shares nothing with them.
pub(super) fn cause(placement: &VmPlacement, vm: usize, host: usize) -> Option<UncachedCause> {
    let cluster = placement.cluster;
    let vms = &cluster.snapshot.vms;
    let classes = cluster.vms[vm].classes.iter().map(|&class| &cluster.classes[class]);
    let readers = classes.flat_map(|class| &class.readers).map(|&reader| reader as usize);
    let mut partners: BTreeSet<usize> =
        readers.filter(|&other| other != vm && placement.host_of(other) == Some(host)).collect();
    partners.first()?;

    let bypasses_page_cache = |vm: usize| vms[vm].image_size == Some(Bytes::ZERO);
    let are_partners_uncached = match cluster.snapshot.hosts[host].cache {
        CacheKind::None => {
            return Some(UncachedCause::HostHasNoCache { host: cluster.host_name(host) });
        }
        CacheKind::Content if !vms[vm].cached => return Some(UncachedCause::NotAttached),
        CacheKind::Content => partners.iter().all(|&other| !vms[other].cached),
        CacheKind::Image => {
            partners
                .retain(|&other| vms[other].image.is_some() && vms[other].image == vms[vm].image);
            if partners.is_empty() {
                return Some(UncachedCause::NoCommonBackingFileForPageCache);
            }
            if bypasses_page_cache(vm) {
                return Some(UncachedCause::PageCacheBypassed);
            }
            partners.iter().all(|&other| bypasses_page_cache(other))
        }
    };
    are_partners_uncached
        .then(|| UncachedCause::PartnersUncached { vms: cluster.vm_names(partners) })
}
