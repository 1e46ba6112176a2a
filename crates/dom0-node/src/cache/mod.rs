//! The kindred-cache on this host, if there is one.

mod attach;
mod definition_review;
mod inventory;
mod poll;

use std::sync::Arc;

use anyhow::Result;
use model::VmId;
use model::inventory::CachedDisk;
use parking_lot::Mutex;
use protocol::cache::{Request, Response, Sockets, Usage, VmQuota};
use vmm_bridge::Hypervisor;

use crate::epoch::Epochs;

/// Every call blocks.
pub(crate) struct LocalCache {
    pub(crate) sockets: Sockets,
    pub(crate) hypervisor: Hypervisor,
    epochs: Arc<Epochs>,
    /// Each update replaces all of the cache's exports. Without this lock, one could drop an export that another has
    /// just added, and that no definition names yet.
    exports_lock: Mutex<()>,
}

impl LocalCache {
    pub(crate) fn new(sockets: Sockets, hypervisor: Hypervisor, epochs: Arc<Epochs>) -> Self {
        Self { sockets, hypervisor, epochs, exports_lock: Mutex::default() }
    }

    /// Passes the cache's samples on to the open epoch. Returns whether the cache answered.
    pub(crate) fn collect_samples(&self) -> bool {
        let Ok(Response::Collected { reports, counters }) = self.sockets.ask(&Request::Collect)
        else {
            self.epochs.add_cache_reports(Vec::new(), None);
            return false;
        };
        self.epochs.add_cache_reports(reports, Some(counters));
        true
    }

    /// Has the cache export what this host's definitions name.
    fn update_exports(&self) -> Result<()> {
        let _guard = self.exports_lock.lock();
        self.sockets.ask(&Request::Exports(self.hypervisor.cache_exports()?))?;
        Ok(())
    }

    /// Exports one more image to a VM while `open` has QEMU open it. From then on the VM's definition names the image.
    pub(crate) fn with_extra_export(
        &self,
        vm: VmId,
        image: String,
        open: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let _guard = self.exports_lock.lock();
        let mut all = self.hypervisor.cache_exports()?;
        if let Some(exports) = all.iter_mut().find(|exports| exports.vm == vm) {
            exports.disks.push(CachedDisk {
                image,
                read_only: false,
                is_device: false,
                is_shareable: Some(false),
            });
        }
        self.sockets.ask(&Request::Exports(all))?;
        open()
    }

    /// Lifting all quotas succeeds on a host without a cache too.
    pub(crate) fn set_quotas(&self, quotas: Vec<VmQuota>) -> Result<()> {
        let lifts_all = quotas.is_empty();
        match self.sockets.ask(&Request::Quotas(quotas)) {
            Err(error) if !lifts_all => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        match self.sockets.ask(&Request::Usage) {
            Ok(Response::Usage(usage)) => usage,
            _ => Usage::default(),
        }
    }
}
