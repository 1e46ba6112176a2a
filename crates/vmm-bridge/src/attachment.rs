//! Putting a disk behind the cache, and back. Each is one change of the saved definition, so a failure changes nothing.

use model::inventory::{CacheExports, vm_socket};
use model::{TenantName, VmId};
use virt::domain::Domain;

use crate::cached_disks::SAVED;
use crate::pinned_chain::{Mismatch, Pin};
use crate::session::{Session, definition};
use crate::storage::Source;
use crate::stored_definitions::ManagedSave;
use crate::way_back::{Origin, WayBack};
use crate::{Definition, LibvirtError, TwinDisks, changed_bases, corrections, mounts, rewiring};

/// What a disk is read from before it goes behind the cache.
pub struct OriginalDisk {
    /// A path or an NBD URI, if it is one of those.
    pub location: Option<String>,
    pub file_name: String,
    pub tenant: Option<TenantName>,
    pub is_being_written: bool,
}

#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("that disk is behind the cache already")]
    Attached,
    #[error(
        "no way back is known for a disk \"{0}\": `kindred cache attach` has not put it behind the cache, or it has moved since"
    )]
    NoWayBack(String),
    #[error(
        "the disk now has the image {image}, and the way back leads to {origin}, which another image was made from. Give it its source with `virsh edit`"
    )]
    OtherImage { image: String, origin: String },
    #[error(
        "it has a managed save, and would start from that with the disk as it is now, so nothing was changed. Start it and shut it down first, or discard its memory with `virsh managedsave-remove`; --unchecked does not skip this"
    )]
    ManagedSave,
    #[error(
        "its snapshot \"{0}\" names the disk's present source, and a revert would go back to writing there, so nothing was changed. Delete the snapshot, or pass --unchecked if both sources are the same file"
    )]
    Snapshot(String),
    #[error("that disk is being copied; try again when the copy has ended")]
    BeingCopied,
    #[error("the VM was started meanwhile and is writing to that disk; shut it down first")]
    Started,
    #[error("its definition was changed meanwhile; try again")]
    Changed,
    #[error("nothing was changed: {0}")]
    TwinDisks(TwinDisks),
    #[error("it runs on {}, which its overlay no longer names; restart it first", .0.pinned)]
    RunsOnOldBase(Mismatch),
    #[error(
        "its overlay {} names {} and its definition has {}, and release 0.1.0 did not record whether you pinned that. If the overlay is right, pass --unchecked; if not, correct it with `qemu-img rebase -u` ({cause})",
        .mismatch.overlay, .mismatch.named.as_deref().unwrap_or("no backing file"), .mismatch.pinned
    )]
    DoubtfulBase { mismatch: Mismatch, cause: String },
}

impl From<Refusal> for LibvirtError {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal.to_string())
    }
}

/// A disk that is ready to go behind the cache.
struct Candidate {
    /// The saved definition as libvirt has it.
    saved: String,
    /// The same with the disk's whole chain.
    xml: String,
    source: Source,
    way_back: WayBack,
}

impl Session {
    fn saved(&self, domain: &Domain) -> Result<String, LibvirtError> {
        if !domain.is_persistent()? {
            return Err(LibvirtError::NotSaved);
        }
        Ok(domain.xml_desc(SAVED)?)
    }

    /// libvirt has no way to define on a condition. Looking again just before leaves an edit only milliseconds to be lost in.
    pub(crate) fn redefine(
        &self,
        domain: &Domain,
        before: &str,
        after: &str,
    ) -> Result<(), LibvirtError> {
        if self.saved(domain)? != before {
            return Err(Refusal::Changed.into());
        }
        Ok(self.connection.define_domain_xml(after).map(drop)?)
    }

    fn candidate(&self, domain: &Domain, target: &str) -> Result<Candidate, LibvirtError> {
        let saved = self.saved(domain)?;
        let mut xml = saved.clone();
        let definition = Definition::parse(&saved)?;
        if self.has_cached_layer(&definition, target) {
            return Err(Refusal::Attached.into());
        }
        // A copy of an attached VM's definition has our settings, which must not be recorded as its own.
        if let Some(stale) = WayBack::of(&saved, target) {
            xml = rewiring::restore_driver(&xml, target, &stale).map_err(LibvirtError::Refused)?;
        }
        // A disk that was detached while its VM runs is still behind the cache there.
        let live = domain.xml_desc(0)?;
        let origin = WayBack::of(&live, target).and_then(|way_back| way_back.origin);
        let direct =
            origin.and_then(|origin| rewiring::restore_origin(&live, target, &origin).ok());
        let xml =
            rewiring::with_backing_chain(&xml, &direct.unwrap_or(live), target).unwrap_or(xml);
        let (source, mut way_back) =
            rewiring::candidate(&xml, target).map_err(LibvirtError::Refused)?;
        if self.is_cached(&source) {
            return Err(Refusal::Attached.into());
        }
        let pinned_layers =
            Definition::parse(&xml)?.chain(target).count() - definition.chain(target).count();
        if let Some(origin) = &mut way_back.origin {
            origin.pinned_layers = Some(pinned_layers);
            if !origin.is_top {
                origin.modified = changed_bases::modified(&source);
            }
            if let Source::File(path) = &source {
                let real = (pinned_layers > 0).then(|| mounts::real_path(path));
                origin.real_path = real.filter(|real| real != path);
            }
        }
        Ok(Candidate { saved, xml, source, way_back })
    }

    /// Refuses a switch after which the VM would not simply go on with the disk as `switched` has it.
    fn check_switch(
        &self,
        domain: &Domain,
        target: &str,
        switched: &Definition,
    ) -> Result<(), LibvirtError> {
        // The end of a copy puts the live chain into the saved definition.
        let drives = definition(domain, 0)?.drives;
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
        let Some(now) = written(&Definition::parse(&self.saved(&domain)?)?) else { return Ok(()) };
        let mut snapshots = self.snapshot_definitions(&domain)?.into_iter();
        match snapshots.find(|(_, stored)| written(stored).as_ref() == Some(&now)) {
            Some((name, _)) => Err(Refusal::Snapshot(name).into()),
            None => Ok(()),
        }
    }

    pub fn original(&self, vm: VmId, target: &str) -> Result<OriginalDisk, LibvirtError> {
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
            _ => Some(crate::disks::uri(source)),
        };
        let is_writable =
            definition.sources.iter().any(|layer| layer.source == *source && !layer.read_only);
        Ok(OriginalDisk {
            location,
            file_name: source.file_name(),
            tenant: definition.tenant.clone(),
            is_being_written: is_writable && domain.is_active()?,
        })
    }

    /// Changes the saved definition. A running VM goes on as it is until it is next started.
    ///
    /// `prepare` is given what the cache must offer before the definition may name it, and may refuse.
    pub fn attach(
        &self,
        vm: VmId,
        target: &str,
        image: &str,
        prepare: impl FnOnce(CacheExports) -> Result<(), String>,
    ) -> Result<(), LibvirtError> {
        let domain = self.domain(vm)?;
        let Candidate { saved, xml, mut way_back, .. } = self.candidate(&domain, target)?;
        let name = image.to_owned();
        let cached = if self.abilities.opens_nbd {
            Source::Socket { path: vm_socket(&self.settings.cache_folder, vm), name }
        } else {
            Source::CacheDevice { vm, name }
        };
        let xml = rewiring::attach(&xml, target, &cached).map_err(LibvirtError::Refused)?;
        if let Some(origin) = &mut way_back.origin {
            origin.vm = Some(vm);
            origin.image = Some(image.to_owned());
            if let Some(mismatch) = Pin::examine(&xml, target, origin).and_then(|pin| pin.mismatch)
            {
                return Err(Refusal::RunsOnOldBase(mismatch).into());
            }
        }
        let attached = way_back.save(&xml, target).map_err(LibvirtError::Refused)?;
        let after = Definition::parse(&attached)?;
        after.check_twin_disks().map_err(Refusal::TwinDisks)?;
        if let Some(offer) = self.offer_with(&domain, &after)? {
            prepare(offer).map_err(LibvirtError::Refused)?;
        }
        self.check_switch(&domain, target, &after)?;
        self.redefine(&domain, &saved, &attached)
    }

    /// `check` is given the cache's image and the source to go back to, and may refuse. It is not asked about a base
    /// that the overlay is known to have left.
    pub fn detach(
        &self,
        vm: VmId,
        target: &str,
        check: impl FnOnce(&str, OriginalDisk) -> Result<(), String>,
    ) -> Result<(), LibvirtError> {
        let domain = self.domain(vm)?;
        let saved = self.saved(&domain)?;
        let attached = corrections::with_own_socket(&saved, vm, &self.settings.cache_folder)
            .map_err(LibvirtError::Refused)?;
        let no_way_back = || Refusal::NoWayBack(target.to_owned());
        let way_back = WayBack::of(&attached, target).ok_or_else(no_way_back)?;
        let origin = way_back.origin.as_ref().ok_or_else(no_way_back)?;
        let source = origin.source().ok_or_else(no_way_back)?;
        let before = Definition::parse(&attached)?;
        let cached = before.chain(target).find(|layer| self.is_cached(&layer.source));
        let cached = cached.ok_or_else(no_way_back)?;
        let image = cached.source.name();
        if !cached.read_only && !origin.is_behind(&cached.source) {
            return Err(Refusal::OtherImage { image, origin: source.to_string() }.into());
        }

        let pin = Pin::examine(&attached, target, origin);
        let direct =
            rewiring::restore_origin(&attached, target, origin).map_err(LibvirtError::Refused)?;
        let unpinned = pin.as_ref().map_or(0, |pin| pin.removable_layers);
        let detached =
            rewiring::leave(&direct, target, unpinned, &way_back).map_err(LibvirtError::Refused)?;
        let after = Definition::parse(&detached)?;
        self.check_switch(&domain, target, &after)?;

        let original = self.describe_original(&domain, &after, &source)?;
        let was_being_written = original.is_being_written;
        compare_if_needed(origin, pin.and_then(|pin| pin.mismatch), original, |original| {
            check(&image, original)
        })?;

        // The check may have taken minutes.
        if !was_being_written && !cached.read_only && domain.is_active()? {
            return Err(Refusal::Started.into());
        }
        self.check_switch(&domain, target, &after)?;
        self.redefine(&domain, &saved, &detached)
    }
}

fn compare_if_needed(
    origin: &Origin,
    mismatch: Option<Mismatch>,
    original: OriginalDisk,
    check: impl FnOnce(OriginalDisk) -> Result<(), String>,
) -> Result<(), LibvirtError> {
    match mismatch {
        None => check(original).map_err(LibvirtError::Refused),
        Some(_) if origin.pinned_layers.is_some() => Ok(()),
        // If the overlay's base has the same content, it does not matter whose the pin is.
        Some(mismatch) => check(OriginalDisk { location: mismatch.named.clone(), ..original })
            .map_err(|cause| Refusal::DoubtfulBase { mismatch, cause }.into()),
    }
}
