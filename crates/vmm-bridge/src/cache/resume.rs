//! Resumes the VMs that paused because the cache was away.

use model::VmId;
use virt::domain::{Domain, DomainPausedReason, DomainStateReason};
use virt::enumutil::Enum::Known;
use virt::sys;

use crate::connection::block;
use crate::connection::hypervisor::Hypervisor;
use crate::connection::session::{CURRENT_XML, Session};
use crate::error::LibvirtError;
use crate::xml::attach_record::AttachRecord;
use crate::xml::definition::Definition;

#[derive(Clone, Copy, PartialEq)]
enum CacheState {
    Answers,
    Absent,
}

impl Hypervisor {
    /// Resumes the VMs that have paused over an I/O error only because of the error policy that attach has set.
    /// Returns them. One that is `fenced` stays paused, as it may be running on another host.
    pub fn resume_after_cache_errors(&self, fenced: &[VmId]) -> Result<Vec<VmId>, LibvirtError> {
        self.resume_after_errors(CacheState::Answers, fenced)
    }

    /// For when no cache answers. It resumes only the VMs whose failed disks have moved out from behind the cache.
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
            if !fenced.contains(&vm) && self.query_monitor(vm, resume)? == Some(true) {
                resumed.push(vm);
            }
        }
        Ok(resumed)
    }
}

impl Session {
    /// Resumes the VM if every disk that failed has the error policy `stop` only because of attach, and can work again.
    /// Returns whether it did.
    fn resume_if_ours(&self, domain: &Domain, cache: CacheState) -> Result<bool, LibvirtError> {
        let (_, reason) = domain.state()?;
        if !matches!(reason, Known(DomainStateReason::Paused(Known(DomainPausedReason::IOError)))) {
            return Ok(false);
        }
        let xml = domain.xml_desc(CURRENT_XML)?;
        let live = Definition::parse(&xml)?;
        // The live definition keeps its records, through migrations and saves, for as long as QEMU keeps our policy.
        let records = AttachRecord::all(&xml);
        let can_go_on = |target: &String| {
            if self.has_cached_layer(&live, target) {
                cache == CacheState::Answers
            } else {
                records.get(target).is_some_and(|record| !record.had_stop_policy())
            }
        };
        let failed = block::failed_disks(domain);
        let is_ours = !failed.is_empty() && failed.iter().all(can_go_on);
        if is_ours {
            domain.resume()?;
        }
        Ok(is_ours)
    }
}
