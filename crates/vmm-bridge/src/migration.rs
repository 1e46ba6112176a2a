//! Migrating a VM, and putting right what a migration that was cut off has left.

use model::inventory::{Activity, Presence, Progress, Repair};
use model::{Bytes, VmId};
use virt::error::ErrorNumber;
use virt::sys;

use crate::cached_disks::SAVED;
use crate::hypervisor::{activity, checked, definition};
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
    pub fn migrate(&self, vm: VmId, target_uri: &str) -> Result<(), LibvirtError> {
        let (domain, abilities) = (self.domain(vm)?, self.abilities()?);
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
                let target = Self::new(target_uri.clone());
                if target.presence(vm)?.is_some_and(|there| there.activity != Activity::Stopped) {
                    return Err(LibvirtError::Refused("the VM is active on its target".to_owned()));
                }
                target.connection()?.define_domain_xml(&domain.xml_desc(SAVED)?)?;
                if !is_active {
                    return self.repair(vm, &Repair::Undefine);
                }
            }
        }
        // The older calls always name a bandwidth, which Xen refuses.
        Ok(domain.migrate_to_uri3(Some(&target_uri), Default::default(), flags)?)
    }

    /// libvirt then goes on with the VM here, unless it is too late for that.
    #[allow(unsafe_code)]
    pub fn abort_migration(&self, vm: VmId) -> Result<(), LibvirtError> {
        if !self.abilities()?.aborts_jobs {
            return Err(LibvirtError::Refused("Xen cannot abort a migration".to_owned()));
        }
        let domain = self.domain(vm)?;
        // SAFETY: the domain outlives the call, which the virt crate does not wrap.
        checked(unsafe { sys::virDomainAbortJob(domain.as_ptr()) }).map(drop)
    }

    pub fn enable_autostart(&self, vm: VmId) -> Result<(), LibvirtError> {
        Ok(self.domain(vm)?.set_autostart(true).map(drop)?)
    }

    /// `None` unless libvirt has a job running for the VM.
    pub fn migration_progress(&self, vm: VmId) -> Result<Option<Progress>, LibvirtError> {
        let Some(domain) = if_here(self.domain(vm))? else { return Ok(None) };
        let job = match domain.job_info() {
            Ok(job) => job,
            Err(error)
                if error.code().is(ErrorNumber::NoSupport)
                    || !domain.is_active().unwrap_or(false) =>
            {
                return Ok(None);
            }
            // libvirt gives no figures at the receiving end.
            Err(error) if error.code().is(ErrorNumber::OperationUnsupported) => {
                return Ok(Some(Progress::default()));
            }
            Err(error) => return Err(error.into()),
        };
        let total_bytes = Bytes::new(job.data_total.unwrap_or(0));
        let done_bytes = total_bytes - Bytes::new(job.data_remaining.unwrap_or(0));
        Ok((job.r#type != sys::VIR_DOMAIN_JOB_NONE as i32)
            .then_some(Progress { done_bytes, total_bytes }))
    }

    pub fn presence(&self, vm: VmId) -> Result<Option<Presence>, LibvirtError> {
        let look = || {
            self.domain(vm).and_then(|domain| {
                Ok(Presence { activity: activity(&domain)?, is_saved: domain.is_persistent()? })
            })
        };
        if_here(look())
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
                for &flags in self.abilities()?.undefine_flags {
                    outcome = domain.undefine_flags(flags);
                    if outcome.is_ok() {
                        break;
                    }
                }
                outcome?
            }
            (Repair::Define(xml), _) if !domain.is_persistent()? => {
                self.connection()?.define_domain_xml(xml).map(drop)?
            }
            (_, now) => return Err(LibvirtError::Refused(format!("the VM is {now} by now"))),
        }
        Ok(())
    }
}
