//! Migrating a VM, and putting right what a migration that was cut off has left.

use model::VmId;
use model::inventory::{Activity, Presence, Repair};
use virt::sys;

use crate::cached_disks::SAVED;
use crate::hypervisor::{Lane, SHORT_TIMEOUT};
use crate::session::{Session, activity, definition};
use crate::{Hypervisor, LibvirtError};

/// `None` where the host does not have the VM.
fn if_here<T>(outcome: Result<T, LibvirtError>) -> Result<Option<T>, LibvirtError> {
    match outcome {
        Err(LibvirtError::NoSuchVm) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Hypervisor {
    /// Returns when the VM has arrived, or is still here. A stopped VM's definition moves alone.
    ///
    /// It takes as long as it takes, on a connection of its own. [`Hypervisor::abort_job`] ends it earlier.
    pub fn migrate(&self, vm: VmId, target_uri: &str) -> Result<(), LibvirtError> {
        self.sessions.lend(|session| session.migrate(vm, target_uri))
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
        let (domain, abilities) = (self.domain(vm)?, self.abilities);
        let (target_uri, is_active) = (abilities.own_uri(target_uri), domain.is_active()?);
        if !is_active && definition(&domain, 0)?.has_firmware_state {
            return Err(LibvirtError::FirmwareState);
        }
        let mut flags = sys::VIR_MIGRATE_PEER2PEER
            | if is_active { abilities.migration_flags } else { sys::VIR_MIGRATE_OFFLINE };
        if domain.is_persistent()? {
            flags |= sys::VIR_MIGRATE_PERSIST_DEST | sys::VIR_MIGRATE_UNDEFINE_SOURCE;
            if !abilities.migrates_definitions {
                // Sent ahead, it is kept there, with any change that waits for the VM's next start.
                let target = Hypervisor::new(target_uri.clone());
                if target.presence(vm)?.is_some_and(|there| there.activity != Activity::Stopped) {
                    return Err(LibvirtError::Refused("the VM is active on its target".to_owned()));
                }
                let xml = domain.xml_desc(SAVED)?;
                target.change(vm, move |there| {
                    Ok(there.connection.define_domain_xml(&xml).map(drop)?)
                })?;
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
        Ok(self.domain(vm)?.xml_desc(SAVED)?)
    }

    /// Whatever it is told, it ends no QEMU that runs its guest, and removes no definition of one.
    pub fn repair(&self, vm: VmId, repair: &Repair) -> Result<(), LibvirtError> {
        let domain = self.domain(vm)?;
        match (repair, activity(&domain)?) {
            (Repair::Discard, Activity::Migrating) => domain.destroy().map(drop)?,
            (Repair::Resume, Activity::Migrating) => domain.resume().map(drop)?,
            (Repair::Undefine, Activity::Stopped) => {
                let mut outcome = Ok(());
                for &flags in self.abilities.undefine_flags {
                    outcome = domain.undefine_flags(flags);
                    if outcome.is_ok() {
                        break;
                    }
                }
                outcome?
            }
            (Repair::Define(xml), _) if !domain.is_persistent()? => {
                self.connection.define_domain_xml(xml).map(drop)?
            }
            (_, now) => return Err(LibvirtError::Refused(format!("the VM is {now} by now"))),
        }
        Ok(())
    }
}
