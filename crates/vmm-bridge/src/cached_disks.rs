//! Which disks are behind the host cache, what it must offer for them, and resuming their VMs.

use std::collections::BTreeMap;

use model::VmId;
use model::inventory::{CacheExports, CachedDisk};
use virt::domain::{Domain, DomainPausedReason, DomainStateReason};
use virt::enumutil::Enum::Known;
use virt::sys;

use crate::hypervisor::{Lane, SHORT_TIMEOUT, recall};
use crate::session::{Session, definition};
use crate::storage::Source;
use crate::way_back::WayBack;
use crate::{Definition, Hypervisor, LibvirtError};

/// The saved definition, with its passwords, which defining it again would otherwise lose.
pub(crate) const SAVED: u32 = sys::VIR_DOMAIN_XML_INACTIVE | sys::VIR_DOMAIN_XML_SECURE;

/// By the VM whose socket they are read on.
type DisksBySocket = BTreeMap<VmId, Vec<CachedDisk>>;

#[derive(Clone, Copy, PartialEq)]
enum CacheState {
    Answers,
    Absent,
}

fn add_disks(disks: &mut Vec<CachedDisk>, more: impl IntoIterator<Item = CachedDisk>) {
    disks.extend(more);
    disks.sort();
    disks.dedup();
}

impl Hypervisor {
    /// What the cache must offer to the VMs that are defined here. It keeps a socket that is in use, so one that
    /// libvirt cannot describe now loses nothing.
    ///
    /// A copy of a VM may run on that VM's socket, which is then offered even if the VM itself has gone.
    pub fn offers(&self) -> Result<Vec<CacheExports>, LibvirtError> {
        let answers = self.read_each(self.vms(0)?, Session::offers)?;
        let answers = recall(&self.last_known.offers, answers).into_iter();
        let mut all: Vec<(bool, CacheExports)> = answers
            .flat_map(|(vm, offers)| offers.into_iter().flatten().map(move |o| (o.vm != vm, o)))
            .collect();
        // A socket has the name and the tenant of its own VM, as long as that is here.
        all.sort_by_key(|(is_borrowed, _)| *is_borrowed);
        let mut by_socket = BTreeMap::new();
        for (_, offer) in all {
            let disks = offer.disks.clone();
            add_disks(&mut by_socket.entry(offer.vm).or_insert(offer).disks, disks);
        }
        Ok(by_socket.into_values().collect())
    }

    /// Each VM's own disks, for a caller that must know them all. Returns also the VMs that libvirt cannot describe
    /// now, by name or else by UUID.
    pub fn offers_and_unknown(&self) -> Result<(Vec<CacheExports>, Vec<String>), LibvirtError> {
        let answers = self.read_each(self.vms(0)?, Session::offers)?;
        let name = |vm: VmId| {
            let ask = move |session: &Session| Ok(session.domain(vm)?.name()?);
            self.call(Lane::State(vm), SHORT_TIMEOUT, ask).unwrap_or_else(|_| vm.to_string())
        };
        let unknown = answers.iter().filter(|(_, answer)| answer.is_none());
        let unknown = unknown.map(|(vm, _)| name(*vm)).collect();
        let own = answers
            .into_iter()
            .filter_map(|(vm, offers)| offers?.into_iter().find(|offer| offer.vm == vm));
        Ok((own.collect(), unknown))
    }

    /// Resumes the VMs that have paused over an I/O error only because of the error policy that attach has set.
    /// Returns them. One that is `fenced` stays paused, as it may be running on another host.
    pub fn resume_after_cache_errors(&self, fenced: &[VmId]) -> Result<Vec<VmId>, LibvirtError> {
        self.resume_after_errors(CacheState::Answers, fenced)
    }

    /// The same while no cache answers, and so only for disks that have moved out from behind it.
    pub fn resume_without_cache(&self) -> Result<Vec<VmId>, LibvirtError> {
        self.resume_after_errors(CacheState::Absent, &[])
    }

    fn resume_after_errors(
        &self,
        cache: CacheState,
        fenced: &[VmId],
    ) -> Result<Vec<VmId>, LibvirtError> {
        let resume =
            move |session: &Session, domain: &Domain| session.resume_if_ours(domain, cache);
        let mut resumed = Vec::new();
        for vm in self.vms(sys::VIR_CONNECT_LIST_DOMAINS_PAUSED)? {
            if !fenced.contains(&vm) && self.ask_monitor(vm, resume)? == Some(true) {
                resumed.push(vm);
            }
        }
        Ok(resumed)
    }
}

impl Session {
    /// On the socket of any VM.
    pub(crate) fn is_cached(&self, source: &Source) -> bool {
        source.owner_in(&self.settings.cache_folder).is_some()
    }

    pub(crate) fn has_cached_layer(&self, definition: &Definition, target: &str) -> bool {
        definition.chain(target).any(|layer| self.is_cached(&layer.source))
    }

    /// Those of the definition in force, and those that a later start will use.
    pub(crate) fn cached_disks(
        &self,
        domain: &Domain,
        in_force: &Definition,
    ) -> Result<Vec<CachedDisk>, LibvirtError> {
        let mut disks = Vec::new();
        add_disks(&mut disks, self.disks_by_socket(domain, in_force)?.into_values().flatten());
        Ok(disks)
    }

    fn disks_by_socket(
        &self,
        domain: &Domain,
        in_force: &Definition,
    ) -> Result<DisksBySocket, LibvirtError> {
        let other = match domain.is_active()? {
            true => Some(definition(domain, sys::VIR_DOMAIN_XML_INACTIVE)?),
            false => self.managed_save(domain)?.definition(),
        };
        let mut by_socket = DisksBySocket::new();
        for definition in other.iter().chain([in_force]) {
            self.add_disks_of(definition, &mut by_socket);
        }
        Ok(by_socket)
    }

    fn add_disks_of(&self, definition: &Definition, by_socket: &mut DisksBySocket) {
        let layers = definition.sources.iter();
        let layers =
            layers.map(|layer| (&layer.source, layer.is_offered_read_only(), layer.is_shareable));
        let drives = definition.drives.iter();
        let copies = drives.filter_map(|drive| drive.mirror.as_ref()?.source.as_ref());
        for (source, read_only, is_shareable) in layers.chain(copies.map(|to| (to, false, false))) {
            let Some(owner) = source.owner_in(&self.settings.cache_folder) else { continue };
            let disk = CachedDisk {
                is_shareable: Some(is_shareable),
                image: source.name(),
                read_only,
                is_device: matches!(source, Source::CacheDevice { .. }),
            };
            add_disks(by_socket.entry(owner).or_default(), [disk]);
        }
    }

    fn offers(&self, domain: &Domain) -> Result<Vec<CacheExports>, LibvirtError> {
        let in_force = definition(domain, 0)?;
        let by_socket = self.disks_by_socket(domain, &in_force)?;
        Ok(offers_of(VmId(domain.uuid()?), &in_force, by_socket))
    }

    /// What the VM's own socket must offer once it has the saved definition `next`.
    pub(crate) fn offer_with(
        &self,
        domain: &Domain,
        next: &Definition,
    ) -> Result<Option<CacheExports>, LibvirtError> {
        let (vm, in_force) = (VmId(domain.uuid()?), definition(domain, 0)?);
        let mut by_socket = self.disks_by_socket(domain, &in_force)?;
        self.add_disks_of(next, &mut by_socket);
        Ok(offers_of(vm, &in_force, by_socket).into_iter().find(|offer| offer.vm == vm))
    }

    /// Returns whether it did.
    fn resume_if_ours(&self, domain: &Domain, cache: CacheState) -> Result<bool, LibvirtError> {
        if !matches!(
            domain.state()?.1,
            Known(DomainStateReason::Paused(Known(DomainPausedReason::IOError)))
        ) {
            return Ok(false);
        }
        let xml = domain.xml_desc(0)?;
        // The live definition keeps its ways back, through migrations and saves, for as long as QEMU keeps our policy.
        let (live, ways_back) = (Definition::parse(&xml)?, WayBack::all(&xml));
        let can_go_on = |target: &String| match self.has_cached_layer(&live, target) {
            true => cache == CacheState::Answers,
            false => ways_back.get(target).is_some_and(|way_back| !way_back.asked_for_stop()),
        };
        let failed = failed_disks(domain);
        let is_ours = !failed.is_empty() && failed.iter().all(can_go_on);
        if is_ours {
            domain.resume()?;
        }
        Ok(is_ours)
    }
}

/// The VM's own socket offers all its disks, so that it is ready when the definition comes to name it.
fn offers_of(vm: VmId, in_force: &Definition, mut by_socket: DisksBySocket) -> Vec<CacheExports> {
    let Some(name) = in_force.name.as_ref().filter(|_| !by_socket.is_empty()) else {
        return Vec::new();
    };
    let all: Vec<CachedDisk> = by_socket.values().flatten().cloned().collect();
    add_disks(by_socket.entry(vm).or_default(), all);
    let offer = |(vm, disks)| CacheExports {
        vm,
        name: name.clone(),
        tenant: in_force.tenant.clone(),
        disks,
    };
    by_socket.into_iter().map(offer).collect()
}

/// The targets of the disks whose last I/O failed. The virt crate does not wrap this call.
#[allow(unsafe_code)]
fn failed_disks(domain: &Domain) -> Vec<String> {
    const MAX_DISKS: usize = 256;
    let mut errors = [sys::virDomainDiskError { disk: std::ptr::null_mut(), error: 0 }; MAX_DISKS];
    // SAFETY: the domain is alive for the call, and the array has room for as many entries as it is said to.
    let count = unsafe {
        sys::virDomainGetDiskErrors(domain.as_ptr(), errors.as_mut_ptr(), MAX_DISKS as u32, 0)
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
