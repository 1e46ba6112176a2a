//! Migrates a VM, and repairs what an interrupted migration has left. [`crate::recovery`] says which repair is needed.

pub(crate) mod jobs;

use model::VmId;
use model::inventory::{Activity, Presence, Repair};
use virt::domain::Domain;
use virt::sys;

use crate::connection::hypervisor::{Hypervisor, Lane, SHORT_TIMEOUT};
use crate::connection::session::{CURRENT_XML, SAVED_XML, Session, activity, read_definition};
use crate::error::{LibvirtError, Refusal};

/// `None` where the host does not have the VM.
fn if_here<T>(outcome: Result<T, LibvirtError>) -> Result<Option<T>, LibvirtError> {
    match outcome {
        Err(LibvirtError::NoSuchVm) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Hypervisor {
    /// Returns when the migration has succeeded or failed. A stopped VM's definition moves alone.
    ///
    /// It has no deadline, and a connection of its own. [`Hypervisor::abort_job`] ends it earlier.
    pub fn migrate(&self, vm: VmId, target_uri: &str) -> Result<(), LibvirtError> {
        self.sessions.with_session(|session| session.migrate(vm, target_uri))
    }

    pub fn presence(&self, vm: VmId) -> Result<Option<Presence>, LibvirtError> {
        if_here(self.call(Lane::State(vm), SHORT_TIMEOUT, move |session| {
            let domain = session.domain(vm)?;
            Ok(Presence { activity: activity(&domain)?, is_saved: domain.is_persistent()? })
        }))
    }
}

impl Session {
    fn migrate(&self, vm: VmId, target_uri: &str) -> Result<(), LibvirtError> {
        let domain = self.domain(vm)?;
        let features = self.features;
        let target_uri = features.with_own_driver(target_uri);
        let is_active = domain.is_active()?;
        if !is_active && read_definition(&domain, CURRENT_XML)?.has_firmware_state {
            return Err(LibvirtError::FirmwareState);
        }
        let mut flags = sys::VIR_MIGRATE_PEER2PEER
            | if is_active { features.migration_flags } else { sys::VIR_MIGRATE_OFFLINE };
        if domain.is_persistent()? {
            flags |= sys::VIR_MIGRATE_PERSIST_DEST | sys::VIR_MIGRATE_UNDEFINE_SOURCE;
            if !features.migrates_definitions {
                define_on_target(vm, &domain, &target_uri)?;
                if !is_active {
                    return self.repair(vm, &Repair::Undefine);
                }
            }
        }
        // The older calls always name a bandwidth, which Xen refuses.
        Ok(domain.migrate_to_uri3(Some(&target_uri), Default::default(), flags)?)
    }

    pub fn enable_autostart(&self, vm: VmId) -> Result<(), LibvirtError> {
        Ok(self.domain(vm)?.set_autostart(true).map(drop)?)
    }

    pub fn saved_definition(&self, vm: VmId) -> Result<String, LibvirtError> {
        Ok(self.domain(vm)?.xml_desc(SAVED_XML)?)
    }

    /// Refuses a repair that does not fit the VM's present state. So it never ends a QEMU that runs its guest, and never
    /// undefines a running VM.
    pub fn repair(&self, vm: VmId, repair: &Repair) -> Result<(), LibvirtError> {
        let domain = self.domain(vm)?;
        match (repair, activity(&domain)?) {
            (Repair::Discard, Activity::Migrating) => domain.destroy().map(drop)?,
            (Repair::Resume, Activity::Migrating) => domain.resume().map(drop)?,
            (Repair::Undefine, Activity::Stopped) => self.undefine(&domain)?,
            (Repair::Define(xml), _) if !domain.is_persistent()? => {
                self.connection.define_domain_xml(xml).map(drop)?
            }
            (_, now) => return Err(Refusal::StateChanged(now).into()),
        }
        Ok(())
    }

    /// Tries each set of flags in turn, since an older libvirt refuses those that it does not know.
    fn undefine(&self, domain: &Domain) -> Result<(), virt::error::Error> {
        let mut outcome = Ok(());
        for &flags in self.features.undefine_flags {
            outcome = domain.undefine_flags(flags);
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }
}

/// For a driver whose migration would save the live definition on the target. A saved one that is there already is
/// kept, with any change that waits for the VM's next start.
fn define_on_target(vm: VmId, domain: &Domain, target_uri: &str) -> Result<(), LibvirtError> {
    let target = Hypervisor::new(target_uri.to_owned());
    if target.presence(vm)?.is_some_and(|there| there.activity != Activity::Stopped) {
        return Err(Refusal::ActiveOnTarget.into());
    }
    let xml = domain.xml_desc(SAVED_XML)?;
    target.change(vm, move |session| {
        session.connection.define_domain_xml(&xml)?;
        Ok(())
    })
}
