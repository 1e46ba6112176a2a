//! The calls that concern disks behind the host cache.

use model::inventory::{CachedDisk, Offer, vm_socket};
use model::{TenantName, VmId};
use virt::domain::{Domain, DomainPausedReason, DomainStateReason};
use virt::enumutil::Enum::Known;
use virt::sys;

use crate::hypervisor::{Lane, SHORT_TIMEOUT, recall};
use crate::session::{Session, definition};
use crate::storage::Source;
use crate::{Definition, Hypervisor, LibvirtError, rewiring};

/// The saved definition, with its passwords, which defining it again would otherwise lose.
pub(crate) const SAVED: u32 = sys::VIR_DOMAIN_XML_INACTIVE | sys::VIR_DOMAIN_XML_SECURE;
const ELEMENT: i32 = sys::VIR_DOMAIN_METADATA_ELEMENT as i32;

/// What a disk is read from before it goes behind the cache.
pub struct Original {
    /// A path or an NBD URI, if it is one of those.
    pub location: Option<String>,
    pub file_name: String,
    pub tenant: Option<TenantName>,
    pub is_being_written: bool,
}

/// Each disk's way back is kept in the domain's metadata, so that it travels with the VM.
fn undo_namespace(target: &str) -> String {
    format!("urn:kindred:disk:1:{}", target.replace(|c: char| !c.is_ascii_alphanumeric(), "-"))
}

pub(crate) fn forget_way_back(domain: &Domain, target: &str) -> Result<(), LibvirtError> {
    let namespace = undo_namespace(target);
    Ok(domain
        .set_metadata(ELEMENT, None, None, Some(&namespace), sys::VIR_DOMAIN_AFFECT_CONFIG)
        .map(drop)?)
}

impl Hypervisor {
    /// What the cache must offer to the VMs that are defined here. It keeps a socket that is in use, so one that
    /// libvirt cannot describe now loses nothing.
    pub fn offers(&self) -> Result<Vec<Offer>, LibvirtError> {
        let answers = self.read_each(self.vms(0)?, Session::offer)?;
        let offers = recall(&self.last_known.offers, answers);
        Ok(offers.into_iter().filter_map(|(_, offer)| offer?).collect())
    }

    /// The same for a caller that must know them all. Returns also the VMs that libvirt cannot describe now, by name
    /// or else by UUID.
    pub fn offers_and_unknown(&self) -> Result<(Vec<Offer>, Vec<String>), LibvirtError> {
        let answers = self.read_each(self.vms(0)?, Session::offer)?;
        let name = |vm: VmId| {
            let ask = move |session: &Session| Ok(session.domain(vm)?.name()?);
            self.call(Lane::State(vm), SHORT_TIMEOUT, ask).unwrap_or_else(|_| vm.to_string())
        };
        let unknown = answers.iter().filter(|(_, answer)| answer.is_none());
        let unknown = unknown.map(|(vm, _)| name(*vm)).collect();
        Ok((answers.into_iter().filter_map(|(_, offer)| offer?).collect(), unknown))
    }

    /// Resumes the VMs that have paused over an I/O error on a cached disk and on no other. Returns them.
    pub fn resume_after_cache_errors(&self) -> Result<Vec<VmId>, LibvirtError> {
        let mut resumed = Vec::new();
        for vm in self.vms(sys::VIR_CONNECT_LIST_DOMAINS_PAUSED)? {
            if self.ask_monitor(vm, Session::resume_after_cache_error)? == Some(true) {
                resumed.push(vm);
            }
        }
        Ok(resumed)
    }
}

impl Session {
    pub(crate) fn is_cached(&self, vm: VmId, source: &Source) -> bool {
        match source {
            Source::Socket { path, .. } => *path == vm_socket(&self.settings.cache_folder, vm),
            Source::CacheDevice { vm: owner, .. } => *owner == vm,
            _ => false,
        }
    }

    /// Those of the definition in force, and those that the next start will use.
    pub(crate) fn cached_disks(
        &self,
        domain: &Domain,
        in_force: &Definition,
    ) -> Result<Vec<CachedDisk>, LibvirtError> {
        let vm = VmId(domain.uuid()?);
        let saved = domain
            .is_active()?
            .then(|| definition(domain, sys::VIR_DOMAIN_XML_INACTIVE))
            .transpose()?;
        let layers = in_force.sources.iter().chain(saved.iter().flat_map(|saved| &saved.sources));
        let cached = layers.filter(|layer| self.is_cached(vm, &layer.source));
        let disk = |source: &Source, read_only: bool, is_shareable: bool| CachedDisk {
            is_shareable: Some(is_shareable),
            image: source.name(),
            read_only,
            is_device: matches!(source, Source::CacheDevice { .. }),
        };
        let mut disks: Vec<CachedDisk> =
            cached.map(|layer| disk(&layer.source, layer.read_only, layer.is_shareable)).collect();
        let copies =
            in_force.drives.iter().filter_map(|drive| drive.mirror.as_ref()?.source.as_ref());
        let copies = copies.filter(|source| self.is_cached(vm, source));
        disks.extend(copies.map(|source| disk(source, false, false)));
        disks.sort();
        disks.dedup();
        Ok(disks)
    }

    fn offer(&self, domain: &Domain) -> Result<Option<Offer>, LibvirtError> {
        let in_force = definition(domain, 0)?;
        let (vm, disks) = (VmId(domain.uuid()?), self.cached_disks(domain, &in_force)?);
        let name = in_force.name.filter(|_| !disks.is_empty());
        Ok(name.map(|name| Offer { vm, name, tenant: in_force.tenant, disks }))
    }

    /// Returns whether it did.
    fn resume_after_cache_error(&self, domain: &Domain) -> Result<bool, LibvirtError> {
        if !matches!(
            domain.state()?.1,
            Known(DomainStateReason::Paused(Known(DomainPausedReason::IOError)))
        ) {
            return Ok(false);
        }
        let (vm, layers) = (VmId(domain.uuid()?), definition(domain, 0)?.sources);
        let is_cached = |target: &String| {
            layers.iter().any(|layer| layer.target == *target && self.is_cached(vm, &layer.source))
        };
        let failed = failed_disks(domain);
        let is_ours = !failed.is_empty() && failed.iter().all(is_cached);
        if is_ours {
            domain.resume()?;
        }
        Ok(is_ours)
    }

    fn saved_with_chain(&self, domain: &Domain, target: &str) -> Result<String, LibvirtError> {
        if !domain.is_persistent()? {
            return Err(LibvirtError::NotSaved);
        }
        let saved = domain.xml_desc(SAVED)?;
        Ok(rewiring::with_backing_chain(&saved, &domain.xml_desc(0)?, target).unwrap_or(saved))
    }

    pub fn original(&self, vm: VmId, target: &str) -> Result<Original, LibvirtError> {
        let domain = self.domain(vm)?;
        let xml = self.saved_with_chain(&domain, target)?;
        let source = rewiring::candidate(&xml, target).map_err(LibvirtError::Refused)?.source;
        if self.is_cached(vm, &source) {
            return Err(LibvirtError::Refused("that disk is behind the cache already".to_owned()));
        }
        self.describe_original(&domain, &Definition::parse(&xml)?, &source)
    }

    fn describe_original(
        &self,
        domain: &Domain,
        definition: &Definition,
        source: &Source,
    ) -> Result<Original, LibvirtError> {
        let volume_path = |pool: &str, volume: &str| {
            self.connection
                .lookup_storage_pool_by_name(pool)
                .ok()?
                .lookup_storage_vol_by_name(volume)
                .ok()?
                .path()
                .ok()
        };
        let location = match source {
            Source::Volume { pool, volume } => volume_path(pool, volume),
            Source::Network { protocol, .. } if protocol != "nbd" => None,
            _ => Some(crate::disks::uri(source)),
        };
        let is_writable =
            definition.sources.iter().any(|layer| layer.source == *source && !layer.read_only);
        Ok(Original {
            location,
            file_name: source.name().rsplit('/').next().unwrap_or_default().to_owned(),
            tenant: definition.tenant.clone(),
            is_being_written: is_writable && domain.is_active()?,
        })
    }

    /// Changes the saved definition. A running VM goes on as it is until it is next started.
    pub fn attach(&self, vm: VmId, target: &str, image: &str) -> Result<(), LibvirtError> {
        let domain = self.domain(vm)?;
        let undo = rewiring::candidate(&self.saved_with_chain(&domain, target)?, target)
            .map_err(LibvirtError::Refused)?
            .undo;
        domain.set_metadata(
            ELEMENT,
            Some(&undo),
            Some("kindred"),
            Some(&undo_namespace(target)),
            sys::VIR_DOMAIN_AFFECT_CONFIG,
        )?;
        let cached = if self.abilities.opens_nbd {
            Source::Socket {
                path: vm_socket(&self.settings.cache_folder, vm),
                name: image.to_owned(),
            }
        } else {
            Source::CacheDevice { vm, name: image.to_owned() }
        };
        let xml = rewiring::attach(&self.saved_with_chain(&domain, target)?, target, &cached);
        Ok(self.connection.define_domain_xml(&xml.map_err(LibvirtError::Refused)?).map(drop)?)
    }

    /// `check` is given the cache's image and the source to go back to, and may refuse.
    pub fn detach(
        &self,
        vm: VmId,
        target: &str,
        check: impl FnOnce(&str, Original) -> Result<(), String>,
    ) -> Result<(), LibvirtError> {
        let (domain, namespace) = (self.domain(vm)?, undo_namespace(target));
        let undo = domain.metadata(ELEMENT, Some(&namespace), sys::VIR_DOMAIN_AFFECT_CONFIG);
        let undo = undo.map_err(|_| {
            LibvirtError::Refused(format!(
                "no way back is known for a disk \"{target}\": `kindred cache attach` has not put it behind the cache, or it has moved since"
            ))
        })?;
        let attached = domain.xml_desc(SAVED)?;
        let detached =
            rewiring::detach(&attached, target, |source| self.is_cached(vm, source), &undo)
                .map_err(LibvirtError::Refused)?;
        let (before, after) = (Definition::parse(&attached)?, Definition::parse(&detached)?);
        if let Some((cached, original)) =
            before.sources.iter().zip(&after.sources).find(|(cached, original)| cached != original)
        {
            check(
                &cached.source.name(),
                self.describe_original(&domain, &after, &original.source)?,
            )
            .map_err(LibvirtError::Refused)?;
        }
        self.connection.define_domain_xml(&detached)?;
        forget_way_back(&domain, target)
    }
}

/// The targets of the disks whose last I/O failed. The virt crate does not wrap this call.
#[allow(unsafe_code)]
fn failed_disks(domain: &Domain) -> Vec<String> {
    const MOST: usize = 256;
    let mut errors = [sys::virDomainDiskError { disk: std::ptr::null_mut(), error: 0 }; MOST];
    // SAFETY: the domain is alive for the call, and the array has room for as many entries as it is said to.
    let count = unsafe {
        sys::virDomainGetDiskErrors(domain.as_ptr(), errors.as_mut_ptr(), MOST as u32, 0)
    };
    let name = |error: &sys::virDomainDiskError| {
        // SAFETY: each entry that libvirt filled has a string from malloc, which is ours to free, and is freed once.
        unsafe {
            let name = std::ffi::CStr::from_ptr(error.disk).to_string_lossy().into_owned();
            libc::free(error.disk.cast());
            name
        }
    };
    errors.iter().take(count.max(0) as usize).map(name).collect()
}
