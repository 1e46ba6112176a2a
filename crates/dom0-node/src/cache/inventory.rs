//! What the cache provides, and what a VM behind it needs of another host's cache to read the same data.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use model::inventory::{CacheExports, CachedDisk, HostCache, Inventory, Obstacle};
use model::{Bytes, Need, VmId};
use protocol::cache::{Request, Status};

use super::LocalCache;
use crate::relays;

impl LocalCache {
    pub(crate) fn add_to_inventory(&self, inventory: &mut Inventory) {
        let status = self.sockets.status().ok();
        // A cache that has not answered is not waited for a second time.
        let holdings = status.as_ref().and_then(|_| self.sockets.holdings().ok());
        let holdings: HashMap<VmId, Bytes> = holdings.into_iter().flatten().collect();
        let cache = Need::Cache { socket: self.sockets.0.display().to_string() };
        for domain in inventory.domains.iter_mut() {
            domain.held_in_cache = holdings
                .get(&domain.id)
                .copied()
                .filter(|_| domain.is_cached || !domain.cached_disks.is_empty());
            if domain.cached_disks.is_empty() {
                continue;
            }
            let need = |disk: &CachedDisk| source_of(status.as_ref()?, &disk.image);
            match domain.cached_disks.iter().map(need).collect::<Option<Vec<Need>>>() {
                Some(needs) => domain.add_requirements(needs.into_iter().chain([cache.clone()])),
                None => domain.add_obstacles([Obstacle::CacheUnresponsive]),
            }
        }
        // A relay needs no running cache.
        if relays::host_obstacle().is_none() {
            inventory
                .add_capabilities([Need::Relay { socket: self.sockets.0.display().to_string() }]);
        }
        if let Some(status) = status {
            inventory.add_capabilities(all_sources(&status).into_iter().chain([cache]));
            let mut problems = status.problems;
            problems.extend(self.hypervisor.definition_problems().iter().map(ToString::to_string));
            inventory.cache = Some(HostCache { size: status.size_bytes, problems });
        }
    }

    /// Exports the disks of a VM that is about to arrive. `needs` say where its data is, since here the same name might
    /// lead to other data.
    pub(crate) fn prepare(&self, exports: CacheExports, needs: &[Need]) -> Result<()> {
        let status = self.sockets.status()?;
        for CachedDisk { image, .. } in &exports.disks {
            let source = source_of(&status, image)
                .with_context(|| format!("here the name {image} leads to nothing"))?;
            ensure!(needs.contains(&source), "here the name {image} leads to {source}");
        }
        self.sockets.ask(&Request::Prepare(exports))?;
        Ok(())
    }
}

fn all_sources(status: &Status) -> Vec<Need> {
    let images = status.images.iter().filter_map(|(name, _)| source_of(status, name));
    let stores = status.stores.iter().flatten().cloned().map(|identity| Need::Store { identity });
    images.chain(stores).chain(first_store(status)).collect()
}

/// The data that an export's name leads to at this cache.
fn source_of(status: &Status, export: &str) -> Option<Need> {
    if let Some((name, identity)) = status.images.iter().find(|(name, _)| name == export) {
        return Some(Need::CacheImage { name: name.clone(), identity: identity.clone() });
    }
    // A name without a store leads to the same data only where the same store is the first.
    let Some((store, _)) = export.split_once('/') else { return first_store(status) };
    let identity = status.stores.iter().flatten().find(|identity| *identity == store)?;
    Some(Need::Store { identity: identity.clone() })
}

fn first_store(status: &Status) -> Option<Need> {
    Some(Need::FirstStore { identity: status.stores.first()?.clone()? })
}
