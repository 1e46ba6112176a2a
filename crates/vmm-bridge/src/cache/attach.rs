//! Putting a disk behind the cache, and back. Each is one change of the saved definition, so a failure changes nothing.

use std::ops::ControlFlow;

use model::inventory::{CacheExports, vm_socket};
use model::{TenantName, VmId};
use virt::domain::Domain;

use super::pinned_chain::{Mismatch, PinnedChain};
use super::{changed_bases, corrections};
use crate::connection::session::{CURRENT_XML, Session, read_definition};
use crate::connection::stored_definitions::ManagedSave;
use crate::error::{CallbackError, LibvirtError, Refusal};
use crate::host::mounts;
use crate::xml::attach_record::{AttachRecord, Origin};
use crate::xml::definition::Definition;
use crate::xml::edit;
use crate::xml::source::Source;

/// What a disk is read from before it goes behind the cache.
pub struct OriginalDisk {
    /// A path or an NBD URI, if it is one of those.
    pub location: Option<String>,
    pub file_name: String,
    pub tenant: Option<TenantName>,
    pub is_being_written: bool,
}

/// A disk that is ready to go behind the cache.
struct Candidate {
    /// The saved definition as libvirt has it.
    saved: String,
    /// The saved definition with the disk's whole backing chain.
    xml: String,
    source: Source,
    record: AttachRecord,
}

impl Session {
    fn candidate(&self, domain: &Domain, target: &str) -> Result<Candidate, LibvirtError> {
        let saved = self.saved_xml(domain)?;
        let mut xml = saved.clone();
        let definition = Definition::parse(&saved)?;
        if self.has_cached_layer(&definition, target) || definition.relays.contains_key(target) {
            return Err(Refusal::AlreadyAttached.into());
        }
        // A copy of an attached VM's definition has our settings, which must not be recorded as its own.
        if let Some(stale) = AttachRecord::of(&saved, target) {
            xml = edit::restore_driver(&xml, target, &stale)?;
        }
        // A disk that was detached while its VM runs is still behind the cache there.
        let live = domain.xml_desc(CURRENT_XML)?;
        let origin = AttachRecord::of(&live, target).and_then(|record| record.origin);
        let direct = origin.and_then(|origin| edit::restore_origin(&live, target, &origin).ok());
        let xml = edit::with_backing_chain(&xml, &direct.unwrap_or(live), target).unwrap_or(xml);
        let (source, mut record) = edit::candidate(&xml, target)?;
        if self.is_cached(&source) {
            return Err(Refusal::AlreadyAttached.into());
        }
        let pinned_layers =
            Definition::parse(&xml)?.chain(target).count() - definition.chain(target).count();
        if let Some(origin) = &mut record.origin {
            origin.pinned_layers = Some(pinned_layers);
            if !origin.is_top {
                origin.modified = changed_bases::modified(&source);
            }
            if let Source::File(path) = &source
                && pinned_layers > 0
            {
                origin.real_path = Some(mounts::real_path(path)).filter(|real| real != path);
            }
        }
        Ok(Candidate { saved, xml, source, record })
    }

    /// Refuses a switch after which the VM would not simply go on with the disk as `switched` has it.
    fn check_switch(
        &self,
        domain: &Domain,
        target: &str,
        switched: &Definition,
    ) -> Result<(), LibvirtError> {
        // The end of a copy puts the live chain into the saved definition.
        let drives = read_definition(domain, CURRENT_XML)?.drives;
        if drives.iter().any(|drive| drive.target == target && drive.mirror.is_some()) {
            return Err(Refusal::BeingCopied.into());
        }
        let route = |definition: &Definition| {
            let top = definition.chain(target).next().map(|layer| layer.source.name());
            (top, self.has_cached_layer(definition, target))
        };
        match self.managed_save(domain)? {
            ManagedSave::Absent => Ok(()),
            // This takes back a switch that was made while the VM ran.
            ManagedSave::Present(save) if route(&save) == route(switched) => Ok(()),
            _ => Err(Refusal::ManagedSave.into()),
        }
    }

    /// Refuses if attach or detach would switch the image that the disk writes, and a snapshot would switch it back.
    /// Under an overlay nothing is written, so there a revert loses nothing.
    pub fn check_snapshots(&self, vm: VmId, target: &str) -> Result<(), LibvirtError> {
        let domain = self.domain(vm)?;
        let written = |definition: &Definition| {
            let drive = definition.drives.iter().find(|drive| drive.target == target)?;
            let is_switched = drive.is_writable && drive.format == "raw";
            is_switched.then(|| (drive.source.name(), self.is_cached(&drive.source)))
        };
        let Some(now) = written(&Definition::parse(&self.saved_xml(&domain)?)?) else {
            return Ok(());
        };
        let mut snapshots = self.snapshot_definitions(&domain)?.into_iter();
        match snapshots.find(|(_, stored)| written(stored).as_ref() == Some(&now)) {
            Some((name, _)) => Err(Refusal::Snapshot(name).into()),
            None => Ok(()),
        }
    }

    /// What the disk is read from now. It fails if the disk cannot be attached.
    pub fn original_disk(&self, vm: VmId, target: &str) -> Result<OriginalDisk, LibvirtError> {
        let domain = self.domain(vm)?;
        let Candidate { xml, source, .. } = self.candidate(&domain, target)?;
        // Attach refuses this too, but only after the comparison.
        let is_saved_direct = match self.managed_save(&domain)? {
            ManagedSave::Absent => false,
            ManagedSave::Unreadable => true,
            ManagedSave::Present(save) => !self.has_cached_layer(&save, target),
        };
        if is_saved_direct {
            return Err(Refusal::ManagedSave.into());
        }
        self.describe_original(&domain, &Definition::parse(&xml)?, &source)
    }

    fn describe_original(
        &self,
        domain: &Domain,
        definition: &Definition,
        source: &Source,
    ) -> Result<OriginalDisk, LibvirtError> {
        let volume_path = |pool: &str, volume: &str| {
            let pool = self.connection.lookup_storage_pool_by_name(pool).ok()?;
            pool.lookup_storage_vol_by_name(volume).ok()?.path().ok()
        };
        let location = match source {
            Source::Volume { pool, volume } => volume_path(pool, volume),
            Source::Network { protocol, .. } if protocol != "nbd" => None,
            _ => Some(source.uri()),
        };
        let is_writable =
            definition.layers.iter().any(|layer| layer.source == *source && !layer.read_only);
        Ok(OriginalDisk {
            location,
            file_name: source.file_name(),
            tenant: definition.tenant.clone(),
            is_being_written: is_writable && domain.is_active()?,
        })
    }

    /// Changes the saved definition. A running VM goes on as it is until it is next started.
    ///
    /// `prepare` is given what the cache must export before the definition may name it, and may refuse.
    pub fn attach(
        &self,
        vm: VmId,
        target: &str,
        image: &str,
        prepare: impl FnOnce(CacheExports) -> Result<(), CallbackError>,
    ) -> Result<(), LibvirtError> {
        let domain = self.domain(vm)?;
        let Candidate { saved, xml, mut record, .. } = self.candidate(&domain, target)?;
        let name = image.to_owned();
        let cached = if self.features.opens_nbd {
            Source::Socket { path: vm_socket(&self.settings.cache_folder, vm), name }
        } else {
            Source::CacheDevice { vm, name }
        };
        let xml = edit::attach(&xml, target, &cached)?;
        if let Some(origin) = &mut record.origin {
            origin.vm = Some(vm);
            origin.image = Some(image.to_owned());
            if let Some(mismatch) =
                PinnedChain::inspect(&xml, target, origin).and_then(|pin| pin.mismatch)
            {
                return Err(Refusal::RunsOnOldBase { pinned: mismatch.pinned }.into());
            }
        }
        let attached = record.save(&xml, target)?;
        let after = Definition::parse(&attached)?;
        after.check_duplicate_images().map_err(Refusal::DuplicateImage)?;
        if let Some(exports) = self.exports_with(&domain, &after)? {
            prepare(exports).map_err(Refusal::Callback)?;
        }
        self.check_switch(&domain, target, &after)?;
        self.redefine(&domain, &saved, &attached)
    }

    /// Changes the saved definition back.
    ///
    /// `check` is given the cache's image and the source to go back to, and may refuse. If it breaks off, nothing is
    /// changed and its value is returned. It is not asked about a base that the overlay is known to have left.
    pub fn detach<B>(
        &self,
        vm: VmId,
        target: &str,
        check: impl FnOnce(&str, OriginalDisk) -> Result<ControlFlow<B>, CallbackError>,
    ) -> Result<ControlFlow<B>, LibvirtError> {
        let domain = self.domain(vm)?;
        let saved = self.saved_xml(&domain)?;
        let attached = corrections::with_own_socket(&saved, vm, &self.settings.cache_folder)?;
        let no_record = || Refusal::NoAttachRecord(target.to_owned());
        let record = AttachRecord::of(&attached, target).ok_or_else(no_record)?;
        let origin = record.origin.as_ref().ok_or_else(no_record)?;
        let source = origin.source().ok_or_else(no_record)?;
        let before = Definition::parse(&attached)?;
        let cached = before.chain(target).find(|layer| self.is_cached(&layer.source));
        let cached = cached.ok_or_else(no_record)?;
        let image = cached.source.name();
        if !cached.read_only && !origin.is_served_by(&cached.source) {
            return Err(Refusal::OtherImage { image, origin: source.to_string() }.into());
        }

        let pin = PinnedChain::inspect(&attached, target, origin);
        let direct = edit::restore_origin(&attached, target, origin)?;
        let unpinned = pin.as_ref().map_or(0, |pin| pin.removable_layers);
        let detached = edit::clear_attachment(&direct, target, unpinned, &record)?;
        let after = Definition::parse(&detached)?;
        self.check_switch(&domain, target, &after)?;

        let original = self.describe_original(&domain, &after, &source)?;
        let was_being_written = original.is_being_written;
        let mismatch = pin.and_then(|pin| pin.mismatch);
        let checked =
            compare_if_needed(origin, mismatch, original, |original| check(&image, original))?;
        if checked.is_break() {
            return Ok(checked);
        }

        // The check may have taken minutes.
        if !was_being_written && !cached.read_only && domain.is_active()? {
            return Err(Refusal::StartedMeanwhile.into());
        }
        self.check_switch(&domain, target, &after)?;
        self.redefine(&domain, &saved, &detached)?;
        Ok(ControlFlow::Continue(()))
    }
}

fn compare_if_needed<B>(
    origin: &Origin,
    mismatch: Option<Mismatch>,
    original: OriginalDisk,
    check: impl FnOnce(OriginalDisk) -> Result<ControlFlow<B>, CallbackError>,
) -> Result<ControlFlow<B>, LibvirtError> {
    let outcome = match mismatch {
        None => check(original).map_err(Refusal::Callback),
        // Attach pinned the old base, and the VM will read the overlay's new one.
        Some(_) if origin.pinned_layers.is_some() => Ok(ControlFlow::Continue(())),
        // If the overlay's base has the same content, it does not matter who pinned the other.
        Some(Mismatch { overlay, pinned, named }) => {
            let overlay_base = OriginalDisk { location: named.clone(), ..original };
            check(overlay_base).map_err(|cause| Refusal::DoubtfulBase {
                overlay,
                named,
                pinned,
                cause,
            })
        }
    };
    Ok(outcome?)
}
