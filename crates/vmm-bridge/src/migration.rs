//! Migrating a VM, and putting right what a migration that was cut off has left.

use model::inventory::{Activity, Presence, Progress, Repair};
use model::{Bytes, VmId};
use virt::error::ErrorNumber;
use virt::sys;

use crate::cached_disks::SAVED;
use crate::hypervisor::{activity, definition};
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
        let domain = self.domain(vm)?;
        let mut flags = sys::VIR_MIGRATE_PEER2PEER;
        if domain.is_persistent()? {
            flags |= sys::VIR_MIGRATE_PERSIST_DEST | sys::VIR_MIGRATE_UNDEFINE_SOURCE;
        }
        flags |= if domain.is_active()? {
            sys::VIR_MIGRATE_LIVE | sys::VIR_MIGRATE_AUTO_CONVERGE
        } else if definition(&domain, 0)?.has_firmware_state {
            return Err(LibvirtError::FirmwareState);
        } else {
            sys::VIR_MIGRATE_OFFLINE
        };
        Ok(domain.migrate_to_uri(target_uri, flags, None, 0)?)
    }

    /// libvirt then goes on with the VM here, unless it is too late for that.
    #[allow(unsafe_code)]
    pub fn abort_migration(&self, vm: VmId) -> Result<(), LibvirtError> {
        let domain = self.domain(vm)?;
        // SAFETY: the domain outlives the call, which the virt crate does not wrap.
        let status = unsafe { sys::virDomainAbortJob(domain.as_ptr()) };
        if status < 0 { Err(virt::error::Error::last_error().into()) } else { Ok(()) }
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
                // These may lie on shared storage, where the other host uses them. Older drivers know neither flag.
                let (nvram, tpm) =
                    (sys::VIR_DOMAIN_UNDEFINE_KEEP_NVRAM, sys::VIR_DOMAIN_UNDEFINE_KEEP_TPM);
                domain
                    .undefine_flags(nvram | tpm)
                    .or_else(|_| domain.undefine_flags(nvram))
                    .or_else(|_| domain.undefine())?
            }
            (Repair::Define(xml), _) if !domain.is_persistent()? => {
                self.connection()?.define_domain_xml(xml).map(drop)?
            }
            (_, now) => return Err(LibvirtError::Refused(format!("the VM is {now} by now"))),
        }
        Ok(())
    }
}
