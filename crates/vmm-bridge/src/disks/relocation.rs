//! The parts of a disk's move. Each looks at libvirt first, so one that is repeated does no harm.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use model::images::{Copying, DiskState, Image, Location, NamedImage, Relocation};
use model::{Bytes, VmId};
use virt::domain::Domain;
use virt::sys;

use super::files::{self, Layout};
use super::{DiskDescription, Disks, Storage, block_job};
use crate::cached_disks::SAVED;
use crate::hypervisor::{Lane, SHORT_TIMEOUT};
use crate::session::{Session, definition};
use crate::storage::Source;
use crate::way_back::WayBack;
use crate::{Definition, LibvirtError, mounts, rewiring};

/// Deleting a large file takes a while.
const REMOVE_TIMEOUT: Duration = Duration::from_secs(20);

fn refused(cause: impl ToString) -> LibvirtError {
    LibvirtError::Refused(cause.to_string())
}

impl Disks<'_> {
    fn drive(
        domain: &Domain,
        target: &str,
        flags: u32,
    ) -> Result<Option<DiskDescription>, LibvirtError> {
        Ok(definition(domain, flags)?.drives.into_iter().find(|drive| drive.target == target))
    }

    pub fn state(&self, job: &Relocation) -> Result<DiskState, LibvirtError> {
        let domain = match self.session.domain(job.vm) {
            Err(LibvirtError::NoSuchVm) => {
                return Ok(DiskState { live: None, saved: None, copy: None });
            }
            domain => domain?,
        };
        let side = |source: &Source| match self.image(source) {
            image if image == job.old => NamedImage::Old,
            image if image == job.new => NamedImage::New,
            _ => NamedImage::Neither,
        };
        // In this order, a VM that stops in between is seen as stopped.
        let (live, is_active) = (Self::drive(&domain, &job.target, 0)?, domain.is_active()?);
        let saved = domain
            .is_persistent()?
            .then(|| Self::drive(&domain, &job.target, SAVED))
            .transpose()?
            .flatten();
        let mirror = live
            .as_ref()
            .and_then(|drive| drive.mirror.as_ref())
            .filter(|mirror| mirror.source.as_ref().map(side) == Some(NamedImage::New));
        // A VM with a managed save goes on with the image that it had, whatever its saved definition names.
        let in_save = self.session.managed_save(&domain)?.definition().map(|save| {
            save.chain(&job.target).next().map_or(NamedImage::Neither, |layer| side(&layer.source))
        });
        Ok(DiskState {
            live: is_active
                .then(|| live.as_ref().map_or(NamedImage::Neither, |drive| side(&drive.source)))
                .or(in_save),
            saved: saved.map(|drive| side(&drive.source)),
            copy: mirror.filter(|_| is_active).map(|mirror| Copying {
                is_ready: mirror.is_ready,
                progress: block_job::progress(&domain, &job.target)
                    .ok()
                    .flatten()
                    .unwrap_or_default(),
            }),
        })
    }

    /// The running VM and its disk, if that is on the old image and free to leave it.
    fn at_start(&self, job: &Relocation) -> Result<(Domain, DiskDescription), LibvirtError> {
        let (domain, state) = (self.session.domain(job.vm)?, self.state(job)?);
        let is_as_planned = domain.is_active()?
            && state.live == Some(NamedImage::Old)
            && state.saved.is_none_or(|side| side == NamedImage::Old);
        let drive = Self::drive(&domain, &job.target, 0)?.filter(|_| is_as_planned);
        let drive =
            drive.ok_or_else(|| refused(format!("the VM no longer runs on {}", job.old)))?;
        // Either may have come about since the plan was made.
        if self.session.has_snapshots(&domain) {
            return Err(refused("its VM has snapshots, which name its image"));
        }
        let (live, saved) = (definition(&domain, 0)?, definition(&domain, SAVED)?);
        if self.has_switch_pending(&live, &saved, &job.target) {
            return Err(refused("its saved definition names another image for the next start"));
        }
        match self.copy_obstacle(&drive) {
            Some(obstacle) => Err(refused(obstacle)),
            None => Ok((domain, drive)),
        }
    }

    fn new_source(&self, job: &Relocation) -> Result<Source, LibvirtError> {
        self.places
            .source(job.vm, &job.new)
            .ok_or_else(|| refused(format!("{} cannot take a disk", job.new.location)))
    }

    /// Makes the new image, empty. `in_store` makes a raw one of that size in a kindred-store.
    pub fn create(
        &self,
        job: &Relocation,
        in_store: impl FnOnce(Bytes) -> Result<(), String>,
    ) -> Result<(), LibvirtError> {
        let (domain, drive) = self.at_start(job)?;
        let capacity = Bytes::new(domain.block_info(&job.target, 0)?.capacity);
        if let Location::Store(_) = job.new.location {
            return if drive.format == "raw" {
                in_store(capacity).map_err(refused)
            } else {
                Err(refused("a kindred-store takes only raw images"))
            };
        }
        let path = self.places.file(&job.new).ok_or_else(|| {
            refused(format!("{} has no folder to make images in", job.new.location))
        })?;
        let old_file =
            self.places.file(&job.old).filter(|_| matches!(job.old.location, Location::Folder(_)));
        let export =
            Some(self.new_source(job)?).filter(|source| !matches!(source, Source::File(_)));
        let made = || {
            let layout = match &*drive.format {
                "qcow2" => {
                    Layout::of_qcow2(&old_file.clone().map_or(drive.source.clone(), Source::File))?
                }
                _ => Layout::Raw,
            };
            files::create(
                &path,
                capacity,
                &layout,
                old_file.as_deref().filter(|_| export.is_none()),
                export.as_ref(),
            )
        };
        made().map_err(|error| refused(format!("cannot make {}: {error}", path.display())))
    }

    /// `bandwidth` is per second. Only the top of a backing chain is copied, so a linked clone stays one.
    pub fn copy(&self, job: &Relocation, bandwidth: Bytes) -> Result<(), LibvirtError> {
        if self.state(job)?.copy.is_some() {
            return Ok(());
        }
        let (domain, _) = self.at_start(job)?;
        let (destination, has_backing) =
            rewiring::copy_destination(&domain.xml_desc(0)?, &job.target, &self.new_source(job)?)
                .map_err(refused)?;
        let flags = sys::VIR_DOMAIN_BLOCK_COPY_REUSE_EXT
            | sys::VIR_DOMAIN_BLOCK_COPY_TRANSIENT_JOB
            // Or a busy guest could write faster than the copy for ever.
            | sys::VIR_DOMAIN_BLOCK_COPY_SYNCHRONOUS_WRITES
            | if has_backing { sys::VIR_DOMAIN_BLOCK_COPY_SHALLOW } else { 0 };
        block_job::start_copy(&domain, &job.target, &destination, bandwidth, flags)
    }

    /// Switches to the new image if the copy is ready, or gives the copy up. Another block job is left alone.
    pub fn end_copy(&self, job: &Relocation, pivot: bool) -> Result<(), LibvirtError> {
        match self.state(job)?.copy {
            Some(copy) if copy.is_ready || !pivot => {
                block_job::end(&self.session.domain(job.vm)?, &job.target, pivot)
            }
            _ => Ok(()),
        }
    }

    /// Whether the saved definition leaves it to libvirt to find the disk's backing files.
    pub fn is_unpinned(&self, job: &Relocation) -> Result<bool, LibvirtError> {
        let domain = self.session.domain(job.vm)?;
        Ok(domain.is_persistent()? && definition(&domain, SAVED)?.chain(&job.target).count() == 1)
    }

    /// For a disk that was so before its pivot, which saves the chain that the copy was given. The VM would then stay
    /// on that base even if its overlay were made anew on another.
    pub fn unpin(&self, job: &Relocation) -> Result<(), LibvirtError> {
        let domain = self.session.domain(job.vm)?;
        let saved = domain.xml_desc(SAVED)?;
        let backing = Definition::parse(&saved)?.chain(&job.target).skip(1).count();
        // libvirt reads the headers of files only.
        if backing == 0 || !matches!(job.new.location, Location::Folder(_)) {
            return Ok(());
        }
        let unpinned = rewiring::unpin(&saved, &job.target, backing).map_err(refused)?;
        self.session.redefine(&domain, &saved, &unpinned)
    }

    /// For after the pivot. libvirt leaves the saved definition as it was where that spells the old image otherwise.
    pub fn mend(&self, job: &Relocation) -> Result<(), LibvirtError> {
        let (domain, state) = (self.session.domain(job.vm)?, self.state(job)?);
        if state.live.is_some_and(|side| side != NamedImage::New) {
            return Err(refused(format!("the VM does not run on {}", job.new)));
        }
        if !matches!(state.saved, Some(NamedImage::Old | NamedImage::New)) {
            return Ok(());
        }
        let saved = domain.xml_desc(SAVED)?;
        let mut xml = saved.clone();
        if state.saved == Some(NamedImage::Old) {
            xml = rewiring::with_source(&xml, &job.target, &self.new_source(job)?)
                .map_err(refused)?;
        }
        if let Location::Store(_) = job.old.location
            && let Some(way_back) = WayBack::of(&xml, &job.target)
        {
            let edited = match job.new.location {
                // Its origin is a file that no longer gets the disk's writes.
                Location::Store(_) => WayBack { origin: None, ..way_back }.save(&xml, &job.target),
                _ => rewiring::leave(&xml, &job.target, 0, &way_back),
            };
            xml = edited.map_err(refused)?;
        }
        if xml == saved { Ok(()) } else { self.session.redefine(&domain, &saved, &xml) }
    }
}

impl Storage {
    /// Deletes an image that no definition on this host names. `in_store` deletes one from a kindred-store.
    pub fn remove(
        &self,
        image: &Image,
        in_store: impl FnOnce() -> Result<(), String>,
    ) -> Result<(), LibvirtError> {
        let is_user = |(_, used): &&(VmId, Image)| used == image;
        let seen = self.survey()?;
        if let Some((vm, _)) = seen.in_use.iter().find(is_user) {
            return Err(refused(format!("the VM {vm} uses it")));
        }
        if let Some(vm) = seen.unread.first() {
            return Err(refused(format!("the VM {vm} cannot be read just now, and may use it")));
        }
        if let Location::Store(_) = image.location {
            return in_store().map_err(refused);
        }
        let path = self
            .places
            .file(image)
            .ok_or_else(|| refused("its datastore has no folder in kindred.toml"))?;
        let remove = |path: &Path| match fs::remove_file(path) {
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && path.parent().is_some_and(Path::is_dir) =>
            {
                Ok(())
            }
            outcome => outcome.map_err(|error| error.to_string()),
        };
        mounts::ask_within(&path, REMOVE_TIMEOUT, remove)
            .unwrap_or_else(|| Err("its file system does not answer".to_owned()))
            .map_err(|cause| refused(format!("cannot delete {}: {cause}", path.display())))?;
        self.refresh_pools(image);
        Ok(())
    }

    /// So that libvirt's pools list the image as it now is. Nothing depends on that.
    pub fn refresh_pools(&self, changed: &Image) {
        let mut pools = self.places.pool_folders(self.hypervisor.pools());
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
