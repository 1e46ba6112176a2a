//! A snapshot's host, from its inventory and its table in kindred.toml.

use model::{Bytes, CacheKind, Host, HostState, NeedTable};

use crate::config::Config;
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
