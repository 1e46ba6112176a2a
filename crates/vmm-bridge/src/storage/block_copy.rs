//! Moves a disk to a new image by libvirt's block copy. Each part looks at libvirt first, so repeating one does no harm.

use std::time::{Duration, Instant};

use backing::{Format, names};
use model::Bytes;
use model::images::{Copying, DiskObstacle, DiskState, Location, NamedImage, Relocation};
use virt::domain::Domain;
use virt::sys;

use super::image_files::{ImageFormat, NewImage};
use super::{Storage, StorageSession};
use crate::connection::session::{CURRENT_XML, SAVED_XML, read_definition, read_drive};
use crate::connection::{block, pivot};
use crate::error::{CallbackError, LibvirtError, Refusal};
use crate::xml::attach_record::AttachRecord;
use crate::xml::definition::Definition;
use crate::xml::disk::DiskDescription;
use crate::xml::edit;
use crate::xml::source::Source;

/// A pivot that takes longer is found complete by a later query. After a pause in vain, the guest is left alone so long.
const PIVOT_TIMEOUT: Duration = Duration::from_secs(10);
const PIVOT_POLL_INTERVAL: Duration = Duration::from_millis(20);

/// One disk's move. Each call to libvirt is under a deadline, and none starts while an earlier one is late.
pub struct BlockCopy<'a> {
    storage: &'a Storage,
    relocation: &'a Relocation,
}

impl Storage {
    pub fn block_copy<'a>(&'a self, relocation: &'a Relocation) -> BlockCopy<'a> {
        BlockCopy { storage: self, relocation }
    }
}

impl BlockCopy<'_> {
    fn call<T: Send + 'static>(
        &self,
        part: impl FnOnce(StorageSession, &Relocation) -> Result<T, LibvirtError> + Send + 'static,
    ) -> Result<T, LibvirtError> {
        let relocation = self.relocation.clone();
        self.storage.change(relocation.vm, move |disks| part(disks, &relocation))
    }

    pub fn state(&self) -> Result<DiskState, LibvirtError> {
        self.call(|disks, relocation| disks.state(relocation))
    }

    /// Creates the new image, empty. `in_store` creates a raw one of that size in a kindred-store.
    pub fn create_image(
        &self,
        in_store: impl FnOnce(Bytes) -> Result<(), CallbackError> + Send + 'static,
    ) -> Result<(), LibvirtError> {
        self.call(|disks, relocation| disks.create_image(relocation, in_store))
    }

    /// `bandwidth` is per second. Only the top of a backing chain is copied, so a linked clone stays one.
    pub fn start(&self, bandwidth: Bytes) -> Result<(), LibvirtError> {
        self.call(move |disks, relocation| disks.start_copy(relocation, bandwidth))
    }

    pub fn cancel(&self) -> Result<(), LibvirtError> {
        self.call(|disks, relocation| disks.cancel_copy(relocation))
    }

    /// Switches the VM to the new image if the copy catches up, and then updates its saved definition. Returns for how
    /// long the VM was paused, if at all.
    pub fn pivot(&self) -> Result<Option<Duration>, LibvirtError> {
        let was_unpinned = self.call(|disks, relocation| disks.is_unpinned(relocation))?;
        let pause = self.call(|disks, relocation| disks.order_pivot(relocation))?;
        let deadline = Instant::now() + PIVOT_TIMEOUT;
        while self.state()?.copy.is_some() && Instant::now() < deadline {
            std::thread::sleep(PIVOT_POLL_INTERVAL);
        }
        // This does not wait for the manager's next order: until it is done, a restart of the VM would go back to the
        // old image.
        if self.state()?.live == Some(NamedImage::New) {
            self.update_definition()?;
            if was_unpinned {
                self.call(|disks, relocation| disks.unpin(relocation))?;
            }
        }
        Ok(pause)
    }

    /// Makes the saved definition name the new image, after the pivot. libvirt does not do that where the saved
    /// definition spells the old image otherwise than the live one.
    pub fn update_definition(&self) -> Result<(), LibvirtError> {
        self.call(|disks, relocation| disks.update_definition(relocation))?;
        self.storage.refresh_pools(&self.relocation.new);
        Ok(())
    }
}

impl StorageSession<'_> {
    fn state(&self, relocation: &Relocation) -> Result<DiskState, LibvirtError> {
        let domain = match self.session.domain(relocation.vm) {
            Err(LibvirtError::NoSuchVm) => {
                return Ok(DiskState { live: None, saved: None, copy: None });
            }
            domain => domain?,
        };
        let is_overlay_on_old = |source: &Source| {
            let Source::File(path) = source else { return false };
            names::image_under(path)
                .is_some_and(|it| self.image(&Source::File(it)) == relocation.old)
        };
        let named = |source: &Source| match self.image(source) {
            image if image == relocation.old || is_overlay_on_old(source) => NamedImage::Old,
            image if image == relocation.new => NamedImage::New,
            _ => NamedImage::Neither,
        };
        // In this order, a VM that stops in between is seen as stopped.
        let live = read_drive(&domain, &relocation.target, CURRENT_XML)?;
        let is_active = domain.is_active()?;
        let saved = domain
            .is_persistent()?
            .then(|| read_drive(&domain, &relocation.target, SAVED_XML))
            .transpose()?
            .flatten();
        let mirror = live
            .as_ref()
            .and_then(|drive| drive.mirror.as_ref())
            .filter(|mirror| mirror.source.as_ref().map(named) == Some(NamedImage::New));
        // A VM with a managed save goes on with the image that it had, whatever its saved definition names.
        let in_save = self.session.managed_save(&domain)?.definition().map(|save| {
            save.chain(&relocation.target)
                .next()
                .map_or(NamedImage::Neither, |layer| named(&layer.source))
        });
        Ok(DiskState {
            live: is_active
                .then(|| live.as_ref().map_or(NamedImage::Neither, |drive| named(&drive.source)))
                .or(in_save),
            saved: saved.map(|drive| named(&drive.source)),
            copy: mirror.filter(|_| is_active).map(|mirror| Copying {
                is_ready: mirror.is_ready,
                is_ending: mirror.is_ending,
                progress: block::progress(&domain, &relocation.target)
                    .ok()
                    .flatten()
                    .filter(block::has_total)
                    .unwrap_or_default(),
            }),
        })
    }

    /// The running VM and its disk, if that is on the old image and free to leave it.
    fn movable_disk(
        &self,
        relocation: &Relocation,
    ) -> Result<(Domain, DiskDescription), LibvirtError> {
        let domain = self.session.domain(relocation.vm)?;
        let state = self.state(relocation)?;
        let is_as_planned = domain.is_active()?
            && state.live == Some(NamedImage::Old)
            && state.saved.is_none_or(|named| named == NamedImage::Old);
        let drive = read_drive(&domain, &relocation.target, CURRENT_XML)?.filter(|_| is_as_planned);
        let drive = drive.ok_or_else(|| Refusal::NotOnOldImage(relocation.old.clone()))?;
        // Either may have come about since the plan was made.
        if self.session.has_snapshots(&domain) {
            return Err(Refusal::ImmovableDisk(DiskObstacle::VmHasSnapshots).into());
        }
        let live = read_definition(&domain, CURRENT_XML)?;
        let saved = read_definition(&domain, SAVED_XML)?;
        if saved.disks_in_change().next().is_some() {
            return Err(Refusal::ImmovableDisk(DiskObstacle::CacheChangeUnderWay).into());
        }
        if self.has_switch_pending(&live, &saved, &relocation.target) {
            return Err(Refusal::ImmovableDisk(DiskObstacle::PendingImageChange).into());
        }
        match self.copy_obstacle(&drive) {
            Some(obstacle) => Err(Refusal::ImmovableDisk(obstacle).into()),
            None => Ok((domain, drive)),
        }
    }

    /// The format of the old image, if that is frozen under Kindred's overlay. The copy then takes both.
    fn frozen_format(
        &self,
        domain: &Domain,
        relocation: &Relocation,
    ) -> Result<Option<Format>, LibvirtError> {
        let live = read_definition(domain, CURRENT_XML)?;
        Ok(live.frozen_image(&relocation.target).map(|image| image.format))
    }

    fn new_source(&self, relocation: &Relocation) -> Result<Source, LibvirtError> {
        self.datastore_map
            .source(relocation.vm, &relocation.new)
            .ok_or_else(|| Refusal::UnsupportedDatastore(relocation.new.location.clone()).into())
    }

    fn create_image(
        &self,
        relocation: &Relocation,
        in_store: impl FnOnce(Bytes) -> Result<(), CallbackError>,
    ) -> Result<(), LibvirtError> {
        let (domain, mut drive) = self.movable_disk(relocation)?;
        if let Some(format) = self.frozen_format(&domain, relocation)? {
            // This refuses an overlay with snapshots or bitmaps, which the copy would lose.
            let failed = |cause| Refusal::CreateFailed { path: drive.source.name().into(), cause };
            ImageFormat::like_qcow2(&drive.source).map_err(failed)?;
            drive.format = format.to_string();
        }
        let capacity = Bytes::new(domain.block_info(&relocation.target, 0)?.capacity);
        if let Location::Store(_) = relocation.new.location {
            if drive.format != "raw" {
                return Err(Refusal::StoreTakesOnlyRaw.into());
            }
            return Ok(in_store(capacity).map_err(Refusal::Callback)?);
        }
        let no_folder = || Refusal::NoFolderToCreateIn(relocation.new.location.clone());
        let path = self.datastore_map.file(&relocation.new).ok_or_else(no_folder)?;
        let failed = |cause| Refusal::CreateFailed { path: path.clone(), cause };
        let old_file = self
            .datastore_map
            .file(&relocation.old)
            .filter(|_| matches!(relocation.old.location, Location::Folder(_)));
        let export =
            Some(self.new_source(relocation)?).filter(|source| !matches!(source, Source::File(_)));
        let format = if drive.format == "qcow2" {
            let old = old_file.clone().map_or(drive.source, Source::File);
            ImageFormat::like_qcow2(&old).map_err(failed)?
        } else {
            ImageFormat::Raw
        };
        let image = NewImage {
            path: &path,
            capacity,
            format,
            permissions_from: old_file.as_deref().filter(|_| export.is_none()),
            export: export.as_ref(),
        };
        Ok(image.create().map_err(failed)?)
    }

    fn start_copy(&self, relocation: &Relocation, bandwidth: Bytes) -> Result<(), LibvirtError> {
        if self.state(relocation)?.copy.is_some() {
            return Ok(());
        }
        let (domain, _) = self.movable_disk(relocation)?;
        let (destination, has_backing) = edit::copy_destination(
            &domain.xml_desc(CURRENT_XML)?,
            &relocation.target,
            &self.new_source(relocation)?,
            self.frozen_format(&domain, relocation)?,
        )?;
        // Synchronous writes keep a busy guest from outrunning the copy, but they would damage a shallow one.
        let mode = match has_backing {
            true => sys::VIR_DOMAIN_BLOCK_COPY_SHALLOW,
            false => sys::VIR_DOMAIN_BLOCK_COPY_SYNCHRONOUS_WRITES,
        };
        let flags =
            sys::VIR_DOMAIN_BLOCK_COPY_REUSE_EXT | sys::VIR_DOMAIN_BLOCK_COPY_TRANSIENT_JOB | mode;
        block::start_copy(&domain, &relocation.target, &destination, bandwidth, flags)
    }

    /// Another block job is left alone.
    fn cancel_copy(&self, relocation: &Relocation) -> Result<(), LibvirtError> {
        if self.state(relocation)?.copy.is_none() {
            return Ok(());
        }
        block::end_job(&self.session.domain(relocation.vm)?, &relocation.target, false)
    }

    /// Returns the length of the pause, if the pivot needed one. A copy that does not catch up in that goes on.
    fn order_pivot(&self, relocation: &Relocation) -> Result<Option<Duration>, LibvirtError> {
        let Some(copy) = self.state(relocation)?.copy.filter(|copy| !copy.is_ending) else {
            return Ok(None);
        };
        let domain = self.session.domain(relocation.vm)?;
        let target = &relocation.target;
        if !copy.is_ready || Self::may_trail_guest(&domain, target)? {
            return pivot::in_pause(&domain, target);
        }
        block::end_job(&domain, target, true).map(|()| None)
    }

    /// Whether a pivot of a ready copy might never end under the running guest.
    fn may_trail_guest(domain: &Domain, target: &str) -> Result<bool, LibvirtError> {
        let live = read_definition(domain, CURRENT_XML)?;
        let is_linked_clone = live.chain(target).count() > 1 && live.frozen_image(target).is_none();
        // Any other disk is copied with synchronous writes.
        if !is_linked_clone {
            return Ok(false);
        }
        let is_limited = live.drives.iter().any(|it| it.target == target && it.limits.is_some());
        Ok(is_limited || !pivot::is_quiet(domain, target)?)
    }

    /// Whether the saved definition leaves it to libvirt to find the disk's backing files.
    fn is_unpinned(&self, relocation: &Relocation) -> Result<bool, LibvirtError> {
        let domain = self.session.domain(relocation.vm)?;
        Ok(domain.is_persistent()?
            && read_definition(&domain, SAVED_XML)?.chain(&relocation.target).count() == 1)
    }

    /// Removes the backing chain that the pivot has written into the saved definition. With it, the VM would stay on that
    /// base even if its overlay were made anew on another.
    fn unpin(&self, relocation: &Relocation) -> Result<(), LibvirtError> {
        let domain = self.session.domain(relocation.vm)?;
        let saved = domain.xml_desc(SAVED_XML)?;
        let backing = Definition::parse(&saved)?.chain(&relocation.target).skip(1).count();
        // libvirt reads the headers of files only.
        if backing == 0 || !matches!(relocation.new.location, Location::Folder(_)) {
            return Ok(());
        }
        let unpinned = edit::unpin(&saved, &relocation.target, backing)?;
        self.session.redefine(&domain, &saved, &unpinned)
    }

    fn update_definition(&self, relocation: &Relocation) -> Result<(), LibvirtError> {
        let domain = self.session.domain(relocation.vm)?;
        let state = self.state(relocation)?;
        if state.live.is_some_and(|named| named != NamedImage::New) {
            return Err(Refusal::NotOnNewImage(relocation.new.clone()).into());
        }
        if !matches!(state.saved, Some(NamedImage::Old | NamedImage::New)) {
            return Ok(());
        }
        let saved = domain.xml_desc(SAVED_XML)?;
        let mut xml = saved.clone();
        if state.saved == Some(NamedImage::Old) {
            xml = edit::with_source(&xml, &relocation.target, &self.new_source(relocation)?)?;
        }
        if let Location::Store(_) = relocation.old.location
            && let Some(record) = AttachRecord::of(&xml, &relocation.target)
        {
            xml = match relocation.new.location {
                // Its origin is a file that no longer gets the disk's writes.
                Location::Store(_) => {
                    AttachRecord { origin: None, ..record }.save(&xml, &relocation.target)
                }
                _ => edit::clear_attachment(&xml, &relocation.target, 0, &record),
            }?;
        }
        if xml == saved { Ok(()) } else { self.session.redefine(&domain, &saved, &xml) }
    }
}
