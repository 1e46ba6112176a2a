//! One host's libvirt.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Once, OnceLock};
use std::time::Duration;

use model::inventory::{Activity, Domain, Inventory, NOT_SHARED};
use model::{Bytes, VmId};
use parking_lot::Mutex;
use virt::connect::Connect;
use virt::domain::{DomainPausedReason, DomainState, DomainStateReason};
use virt::enumutil::Enum::Known;
use virt::error::ErrorNumber;
use virt::sys;

use crate::channels::CONSOLE_HAZARD;
use crate::driver::Abilities;
use crate::requirements::Provisions;
use crate::storage::{Layer, is_on_shared_file_system};
use crate::{Definition, DefinitionError};

#[derive(Debug, thiserror::Error)]
pub enum LibvirtError {
    #[error(
        "cannot reach libvirt at {uri}: {cause}. Check that libvirtd runs there and that `virsh -c '{uri}' list` works for this user"
    )]
    Unreachable { uri: String, cause: String },
    #[error("this host has no such VM")]
    NoSuchVm,
    #[error("{0}")]
    Refused(String),
    #[error("it is stopped, and its UEFI variables or TPM state would stay behind or be lost")]
    FirmwareState,
    #[error("it has no saved definition; `virsh define` gives it one")]
    NotSaved,
    #[error("libvirt says: {0}")]
    Call(String),
    #[error("libvirt gave a definition that cannot be read: {0}")]
    Definition(#[from] DefinitionError),
}

impl From<virt::error::Error> for LibvirtError {
    fn from(error: virt::error::Error) -> Self {
        if error.code().is(ErrorNumber::NoDomain) {
            Self::NoSuchVm
        } else {
            Self::Call(error.message().to_owned())
        }
    }
}

/// What a VM has used since it started.
#[derive(Debug, Clone, Copy, Default)]
pub struct Meter {
    pub cpu: Duration,
    /// Sent and received.
    pub network: Bytes,
}

/// Connects on first use, and again after libvirtd has restarted.
pub struct Hypervisor {
    uri: String,
    /// Then the connection is read-only, and this machine's own files say nothing about the host.
    is_afar: bool,
    pub(crate) shared_paths: Vec<PathBuf>,
    pub(crate) cache_folder: PathBuf,
    connection: Mutex<Option<Arc<Connect>>>,
    abilities: OnceLock<&'static Abilities>,
}

impl Hypervisor {
    pub fn new(uri: String) -> Self {
        // Otherwise libvirt also prints every error itself.
        static QUIET: Once = Once::new();
        QUIET.call_once(virt::error::clear_error_callback);
        Self {
            uri,
            is_afar: false,
            shared_paths: Vec::new(),
            cache_folder: PathBuf::new(),
            connection: Mutex::new(None),
            abilities: OnceLock::new(),
        }
    }

    pub(crate) fn from_afar(uri: String) -> Self {
        Self { is_afar: true, ..Self::new(uri) }
    }

    /// `shared_paths` are what the operator declares to be the same on every host. `cache_folder` has the VMs' sockets.
    pub fn with_storage(self, shared_paths: Vec<PathBuf>, cache_folder: PathBuf) -> Self {
        Self { shared_paths, cache_folder, ..self }
    }

    pub(crate) fn connection(&self) -> Result<Arc<Connect>, LibvirtError> {
        let mut slot = self.connection.lock();
        if let Some(connection) =
            slot.as_ref().filter(|connection| connection.lib_version().is_ok())
        {
            return Ok(connection.clone());
        }
        let unreachable = |error: virt::error::Error| LibvirtError::Unreachable {
            uri: self.uri.clone(),
            cause: error.message().to_owned(),
        };
        let open = if self.is_afar { Connect::open_read_only } else { Connect::open };
        Ok(slot.insert(Arc::new(open(Some(&self.uri)).map_err(unreachable)?)).clone())
    }

    pub(crate) fn abilities(&self) -> Result<&'static Abilities, LibvirtError> {
        if let Some(known) = self.abilities.get() {
            return Ok(known);
        }
        let name = self.connection()?.driver_type()?;
        Ok(self.abilities.get_or_init(|| Abilities::of(&name)))
    }

    pub(crate) fn domain(&self, vm: VmId) -> Result<virt::domain::Domain, LibvirtError> {
        let domain = self.connection()?.lookup_domain_by_uuid(vm.0)?;
        if is_the_host(&domain) { Err(LibvirtError::NoSuchVm) } else { Ok(domain) }
    }

    /// Those that libvirt lists with these flags.
    pub(crate) fn domains(&self, flags: u32) -> Result<Vec<virt::domain::Domain>, LibvirtError> {
        let mut domains = self.connection()?.list_all_domains(flags)?;
        domains.retain(|domain| !is_the_host(domain));
        Ok(domains)
    }

    /// Their records would stay behind in a migration, and libvirt refuses for that reason.
    pub(crate) fn has_snapshots(
        &self,
        domain: &virt::domain::Domain,
    ) -> Result<bool, LibvirtError> {
        Ok(self.abilities()?.has_snapshots
            && domain.list_all_snapshots(0).is_ok_and(|snapshots| !snapshots.is_empty()))
    }

    pub fn host_name(&self) -> Result<String, LibvirtError> {
        Ok(self.connection()?.hostname()?)
    }

    pub fn inventory(&self) -> Result<Inventory, LibvirtError> {
        let connection = self.connection()?;
        let node = connection.node_info()?;
        let mut host = Provisions::by_libvirt(&connection)?;
        if self.is_afar {
            host.assume(&self.shared_paths);
        } else {
            host.add_this_machine(&self.shared_paths);
        }
        let domains = each(self.domains(0)?, |domain| self.describe(&connection, &host, domain))?;
        let running = connection.list_all_domains(sys::VIR_CONNECT_LIST_DOMAINS_ACTIVE)?;
        let own = running
            .iter()
            .find(|domain| is_the_host(domain))
            .map(|domain| domain.info())
            .transpose()?;
        Ok(Inventory {
            driver: self.abilities()?.driver,
            memory: Bytes::kib(node.memory),
            own_memory: Bytes::kib(own.map_or(0, |info| info.memory)),
            cpus: node.cpus,
            domains,
            cache: None,
            provides: host.words,
            huge_pages: host.huge_pages,
            storage: Default::default(),
        })
    }

    /// Of the running VMs.
    pub fn meters(&self) -> Result<Vec<(VmId, Meter)>, LibvirtError> {
        each(self.domains(sys::VIR_CONNECT_LIST_DOMAINS_RUNNING)?, |domain| {
            let counters = definition(domain, 0)?
                .taps
                .into_iter()
                .filter_map(|tap| domain.interface_stats(&tap).ok());
            let network = counters
                .map(|counted| {
                    Bytes::new(counted.rx_bytes.max(0) as u64 + counted.tx_bytes.max(0) as u64)
                })
                .sum();
            Ok(Some((
                VmId(domain.uuid()?),
                Meter { cpu: Duration::from_nanos(domain.info()?.cpu_time), network },
            )))
        })
    }

    fn describe(
        &self,
        connection: &Connect,
        host: &Provisions,
        domain: &virt::domain::Domain,
    ) -> Result<Option<Domain>, LibvirtError> {
        let (id, in_force) = (VmId(domain.uuid()?), definition(domain, 0)?);
        let (cached_disks, backing_file) =
            (self.cached_disks(domain, &in_force)?, in_force.backing_file());
        let Definition {
            name,
            memory,
            vcpus,
            tenant,
            disks,
            mut immovable,
            has_channel,
            has_any_channel,
            sources,
            has_firmware_state,
            mut needs,
            page_size,
            rules,
            cpu,
            passes_cpu_through,
            drives,
            ..
        } = in_force;
        if let Some(drive) = drives.iter().find(|drive| drive.mirror.is_some()) {
            immovable.push(format!("disk {} is being copied", drive.target));
        }
        let pool_xml =
            |name: &str| connection.lookup_storage_pool_by_name(name).ok()?.xml_desc(0).ok();
        let (cached, direct): (Vec<&Layer>, Vec<&Layer>) =
            sources.iter().partition(|layer| self.is_cached(id, &layer.source));
        let is_shared_path = |path: &Path| !self.is_afar && is_on_shared_file_system(path);
        let remedy = if self.is_afar {
            "name it with --shared-path"
        } else {
            "add it to the node's shared_paths"
        };
        for Layer { target, source, .. } in direct {
            if !source.is_shared(&self.shared_paths, is_shared_path, pool_xml) {
                immovable
                    .push(format!("disk {target} ({source}) {NOT_SHARED}; if it is, {remedy}"));
            }
        }
        let activity = activity(domain)?;
        if activity == Activity::Stopped && domain.has_managed_save(0).unwrap_or(false) {
            immovable.push("its memory is saved on this host".to_owned());
        }
        if activity == Activity::Stopped && has_firmware_state {
            immovable.push(LibvirtError::FirmwareState.to_string());
        }
        if activity == Activity::Paused && !self.abilities()?.migrates_paused_vms {
            immovable.push("it is paused, and Xen migrates a guest only with its help".to_owned());
        }
        if activity != Activity::Stopped
            && has_any_channel
            && !self.is_afar
            && self.has_console_hazard()?
        {
            immovable.push(CONSOLE_HAZARD.to_owned());
        }
        if self.has_snapshots(domain)? {
            immovable.push("it has snapshots".to_owned());
        }
        let image = backing_file.map(|path| {
            let is_paged =
                sources.iter().any(|layer| layer.is_paged_backing && layer.source.name() == path);
            let size =
                std::fs::metadata(&path).ok().filter(|_| is_paged).map_or(0, |found| found.len());
            (path, Bytes::new(size))
        });
        needs.extend(
            sources
                .iter()
                .filter(|layer| !self.is_cached(id, &layer.source))
                .filter_map(|layer| host.need_for(&layer.source, &self.shared_paths)),
        );
        // One that is stopped takes whatever CPU it finds when it starts.
        needs.extend(
            (passes_cpu_through && activity != Activity::Stopped).then(|| host.same_cpu.clone()),
        );
        needs.extend(cpu.iter().map(|cpu| cpu.words.clone()));
        let (autostart, is_cached) = (domain.autostart().unwrap_or(false), !cached.is_empty());
        Ok(name.map(|name| Domain {
            id,
            name,
            activity,
            memory,
            vcpus,
            tenant,
            disks,
            immovable,
            has_channel,
            autostart,
            is_cached,
            cached_disks,
            needs,
            image,
            cpu,
            page_size,
            rules,
            cpu_used: 0.0,
            network_used: Bytes::ZERO,
        }))
    }
}

/// Xen lists the host's own system, as Domain-0.
fn is_the_host(domain: &virt::domain::Domain) -> bool {
    domain.id() == Some(0)
}

/// A domain that disappears while it is being read is simply not there.
pub(crate) fn each<T>(
    domains: Vec<virt::domain::Domain>,
    read: impl Fn(&virt::domain::Domain) -> Result<Option<T>, LibvirtError>,
) -> Result<Vec<T>, LibvirtError> {
    let found =
        domains.iter().map(read).filter(|result| !matches!(result, Err(LibvirtError::NoSuchVm)));
    found.filter_map(Result::transpose).collect()
}

/// The status of a call that the virt crate does not wrap.
pub(crate) fn checked(status: std::ffi::c_int) -> Result<std::ffi::c_int, LibvirtError> {
    if status < 0 { Err(virt::error::Error::last_error().into()) } else { Ok(status) }
}

pub(crate) fn definition(
    domain: &virt::domain::Domain,
    flags: u32,
) -> Result<Definition, LibvirtError> {
    Ok(Definition::parse(&domain.xml_desc(flags)?)?)
}

pub(crate) fn activity(domain: &virt::domain::Domain) -> Result<Activity, LibvirtError> {
    use DomainPausedReason::{Migration, PostCopy, StartingUp};
    Ok(match domain.state()? {
        (_, Known(DomainStateReason::Paused(Known(Migration | PostCopy | StartingUp)))) => {
            Activity::Migrating
        }
        (Known(DomainState::Shutoff), _) => Activity::Stopped,
        (Known(DomainState::Paused | DomainState::Crashed | DomainState::PMSuspended), _) => {
            Activity::Paused
        }
        _ => Activity::Running,
    })
}
