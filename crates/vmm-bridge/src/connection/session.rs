//! One connection to libvirt, lent to one call at a time. Its methods block without limit, so only
//! [`Hypervisor`](crate::Hypervisor) hands it out, under a deadline.

use std::path::PathBuf;
use std::sync::Arc;

use model::VmId;
use model::inventory::Activity;
use parking_lot::Mutex;
use virt::connect::Connect;
use virt::domain::{Domain, DomainPausedReason, DomainState, DomainStateReason};
use virt::enumutil::Enum::Known;
use virt::sys;

use super::driver::DriverFeatures;
use crate::error::{LibvirtError, Refusal};
use crate::xml::definition::Definition;
use crate::xml::disk::DiskDescription;

/// The flags for a domain's live XML if it runs, and else for its saved XML.
pub(crate) const CURRENT_XML: u32 = 0;
/// The flags for the saved XML with its passwords, which defining it again would otherwise lose.
pub(crate) const SAVED_XML: u32 = sys::VIR_DOMAIN_XML_INACTIVE | sys::VIR_DOMAIN_XML_SECURE;

const MAX_IDLE_SESSIONS: usize = 8;

#[derive(Clone, Default)]
pub(crate) struct ConnectionSettings {
    pub(crate) uri: String,
    /// If so, the connection is read-only, and this machine's own files say nothing about the host.
    pub(crate) is_remote: bool,
    pub(crate) shared_paths: Vec<PathBuf>,
    pub(crate) cache_folder: PathBuf,
}

#[derive(Clone)]
pub struct Session {
    pub(crate) connection: Connect,
    pub(crate) features: &'static DriverFeatures,
    pub(crate) definitions_wait_for_monitor: bool,
    pub(crate) settings: Arc<ConnectionSettings>,
}

/// libvirt works on five calls of a connection at once, and lets the rest wait. So no two calls share one.
pub(crate) struct SessionPool {
    pub(crate) settings: Arc<ConnectionSettings>,
    idle: Mutex<Vec<Session>>,
}

impl SessionPool {
    pub(crate) fn new(settings: ConnectionSettings) -> Self {
        Self { settings: settings.into(), idle: Mutex::default() }
    }

    pub(crate) fn with_session<T>(
        &self,
        call: impl FnOnce(&Session) -> Result<T, LibvirtError>,
    ) -> Result<T, LibvirtError> {
        // The test driver runs in this process, and each connection to it would be another host.
        if self.settings.uri.starts_with("test:") {
            return call(&self.only_session()?);
        }
        let session = self.take()?;
        let outcome = call(&session);
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE_SESSIONS {
            idle.push(session);
        }
        outcome
    }

    fn only_session(&self) -> Result<Session, LibvirtError> {
        let mut idle = self.idle.lock();
        if idle.is_empty() {
            idle.push(self.open()?);
        }
        Ok(idle[0].clone())
    }

    fn take(&self) -> Result<Session, LibvirtError> {
        loop {
            let Some(session) = self.idle.lock().pop() else { return self.open() };
            // libvirtd may have restarted.
            if session.connection.lib_version().is_ok() {
                return Ok(session);
            }
        }
    }

    fn open(&self) -> Result<Session, LibvirtError> {
        let ConnectionSettings { uri, is_remote, .. } = &*self.settings;
        let open = if *is_remote { Connect::open_read_only } else { Connect::open };
        let connection = open(Some(uri)).map_err(|error| LibvirtError::Unreachable {
            uri: uri.clone(),
            cause: error.message().to_owned(),
        })?;
        let features = DriverFeatures::of(&connection.driver_type()?);
        // 9.0 is the last release that is known to give a definition while its QEMU is busy.
        let definitions_wait_for_monitor =
            features.has_monitor && connection.lib_version()? >= 9_001_000;
        Ok(Session {
            connection,
            features,
            definitions_wait_for_monitor,
            settings: self.settings.clone(),
        })
    }
}

impl Session {
    pub(crate) fn domain(&self, vm: VmId) -> Result<Domain, LibvirtError> {
        let domain = self.connection.lookup_domain_by_uuid(vm.0)?;
        if is_domain_0(&domain) { Err(LibvirtError::NoSuchVm) } else { Ok(domain) }
    }

    pub(crate) fn saved_xml(&self, domain: &Domain) -> Result<String, LibvirtError> {
        if !domain.is_persistent()? {
            return Err(LibvirtError::NotSaved);
        }
        Ok(domain.xml_desc(SAVED_XML)?)
    }

    /// Replaces the saved definition, unless it no longer is `before`. libvirt has no compare-and-swap for that, so
    /// another program's edit can still be lost, but only within milliseconds.
    pub(crate) fn redefine(
        &self,
        domain: &Domain,
        before: &str,
        after: &str,
    ) -> Result<(), LibvirtError> {
        if self.saved_xml(domain)? != before {
            return Err(Refusal::DefinitionChanged.into());
        }
        self.connection.define_domain_xml(after)?;
        Ok(())
    }

    /// libvirt refuses to migrate a VM with snapshots, since their records would stay behind.
    pub(crate) fn has_snapshots(&self, domain: &Domain) -> bool {
        self.features.has_snapshots
            && domain.list_all_snapshots(0).is_ok_and(|snapshots| !snapshots.is_empty())
    }
}

/// Xen lists the host's own system, as Domain-0.
pub(crate) fn is_domain_0(domain: &Domain) -> bool {
    domain.id() == Some(0)
}

/// Turns the status of a call that the virt crate does not wrap into a result.
pub(crate) fn check_status(status: std::ffi::c_int) -> Result<std::ffi::c_int, LibvirtError> {
    if status < 0 { Err(virt::error::Error::last_error().into()) } else { Ok(status) }
}

pub(crate) fn read_definition(domain: &Domain, flags: u32) -> Result<Definition, LibvirtError> {
    Ok(Definition::parse(&domain.xml_desc(flags)?)?)
}

pub(crate) fn read_drive(
    domain: &Domain,
    target: &str,
    flags: u32,
) -> Result<Option<DiskDescription>, LibvirtError> {
    Ok(read_definition(domain, flags)?.drives.into_iter().find(|drive| drive.target == target))
}

/// Sets or removes the entry of this namespace, in the running VM alone.
pub(crate) fn set_live_metadata(
    domain: &Domain,
    namespace: &str,
    element: Option<&str>,
) -> Result<(), LibvirtError> {
    Ok(domain.set_metadata(
        sys::VIR_DOMAIN_METADATA_ELEMENT as i32,
        element,
        Some("kindred"),
        Some(namespace),
        sys::VIR_DOMAIN_AFFECT_LIVE,
    )?)
}

pub(crate) fn activity(domain: &Domain) -> Result<Activity, LibvirtError> {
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
