//! A snapshot's host, from its inventory and its table in kindred.toml.

use model::{Bytes, CacheKind, Host, HostState, NeedTable};

use crate::config::{Config, DEFAULT_RESERVE};
use crate::records::HostInventory;

pub(super) fn host(config: &Config, reported: &HostInventory, needs: &mut NeedTable) -> Host {
    let settings = config.host(&reported.name);
    let mut host = Host::new(reported.name.clone(), Bytes::ZERO, 0);
    host.rack = settings.rack;
    host.network = settings.network;
    host.reserved_memory = settings.reserved_memory;
    host.cache = CacheKind::None;
    host.state = match settings.state {
        _ if !reported.answers() => HostState::Offline,
        HostState::Online if reported.drained => HostState::Maintenance,
        state => state,
    };
    if let Some(inventory) = &reported.inventory {
        host.memory = inventory.memory;
        host.cpus = inventory.cpus;
        if let Some(cache) = inventory.cache.as_ref().filter(|_| inventory.own_memory.is_zero()) {
            host.reserved_memory = reserve_with_cache(settings.reserved_memory, cache.size);
        }
        host.reserved_memory += inventory.own_memory;
        host.huge_pages = inventory.huge_pages.clone();
        host.provides = inventory.capabilities.iter().map(|need| needs.add(need)).collect();
        if let Some(cache) = &inventory.cache {
            host.cache = CacheKind::Content;
            host.cache_size = Some(cache.size);
        }
    }
    // A cache that the operator has declared replaces the one that the node found.
    if let Some(declared) = settings.cache {
        host.cache = declared;
        host.cache_size = None;
    }
    host.cache_size = settings.cache_size.or(host.cache_size);
    host
}

/// `configured` is all that is not for VMs, and has the cache in it if it is large enough for that. Under Xen the cache
/// lives in Domain-0's memory, which is counted anyway.
fn reserve_with_cache(configured: Bytes, cache_size: Bytes) -> Bytes {
    let cache = cache_size.scaled(1.1) + Bytes::mib(32);
    configured.max(configured.min(DEFAULT_RESERVE) + cache)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_is_reserved_once() {
        let reserve = |mib| reserve_with_cache(Bytes::mib(mib), Bytes::mib(1000)).get() >> 20;
        assert_eq!([0, 1024, 2000, 2156, 8192].map(reserve), [1132, 2156, 2156, 2156, 8192]);
    }
}
