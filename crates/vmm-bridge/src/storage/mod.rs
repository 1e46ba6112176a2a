//! The disks of a host's VMs: where their images lie, what they do, and how they move.

pub(crate) mod block_copy;
pub(crate) mod datastores;

mod image_files;
mod inventory;
mod limits;
mod meters;
mod removal;

use std::sync::Arc;

use model::VmId;
use model::images::{DiskObstacle, ExportFolders, Image};

use self::datastores::{CacheNames, DatastoreMap};
use crate::connection::hypervisor::{Hypervisor, Lane, SHORT_TIMEOUT};
use crate::connection::session::Session;
use crate::error::LibvirtError;
use crate::xml::definition::Definition;
use crate::xml::disk::DiskDescription;
use crate::xml::source::Source;

/// A host's storage. It keeps the mount table as of its making, so make a new one for each task.
pub struct Storage {
    hypervisor: Hypervisor,
    datastore_map: Arc<DatastoreMap>,
}

/// [`Storage`] with a connection, for one call that is under a deadline.
struct StorageSession<'a> {
    session: &'a Session,
    datastore_map: &'a DatastoreMap,
}

impl Hypervisor {
    pub fn storage(&self, cache: CacheNames, folders: ExportFolders) -> Storage {
        let datastore_map = DatastoreMap::new(self.settings(), cache, folders);
        Storage { hypervisor: self.clone(), datastore_map: datastore_map.into() }
    }
}

impl Storage {
    /// Like [`Hypervisor::change`].
    fn change<T: Send + 'static>(
        &self,
        vm: VmId,
        change: impl FnOnce(StorageSession) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<T, LibvirtError> {
        let datastore_map = self.datastore_map.clone();
        self.hypervisor.change(vm, move |session| {
            change(StorageSession { session, datastore_map: &datastore_map })
        })
    }

    /// Has libvirt's pools list the image as it now is. Nothing in Kindred depends on that, so errors are ignored.
    fn refresh_pools(&self, changed: &Image) {
        let mut pools = self.datastore_map.pool_folders(self.hypervisor.pools());
        pools.retain(|_, folder| folder.location == changed.location);
        let refresh = move |session: &Session| {
            for name in pools.keys() {
                let pool = session.connection.lookup_storage_pool_by_name(name);
                pool.and_then(|pool| pool.refresh(0)).ok();
            }
            Ok(())
        };
        self.hypervisor.call(Lane::PoolRefresh, SHORT_TIMEOUT, refresh).ok();
    }
}

impl StorageSession<'_> {
    fn image(&self, source: &Source) -> Image {
        self.datastore_map.image(self.session, source)
    }

    /// Whether an attach or a detach waits for the VM's next start. A pivot would undo it.
    fn has_switch_pending(&self, live: &Definition, saved: &Definition, target: &str) -> bool {
        let is_cached = |definition| self.session.has_cached_layer(definition, target);
        saved.chain(target).next().is_some() && is_cached(live) != is_cached(saved)
    }

    /// What the disk's XML or the hypervisor has against a block copy.
    fn copy_obstacle(&self, drive: &DiskDescription) -> Option<DiskObstacle> {
        let cannot_copy = !self.session.features.copies_disks;
        drive.obstacle.clone().or(cannot_copy.then_some(DiskObstacle::NoBlockCopy))
    }
}
