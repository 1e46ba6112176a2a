//! Quotas of disk time as libvirt's I/O limits. They are live only, and in a group by which Kindred knows its own.

use model::images::{IoLimits, ReadLimit};
use virt::domain::Domain;
use virt::sys;

use super::block_job;
use crate::session::definition;
use crate::{Hypervisor, LibvirtError};

/// One VM's disks in it share one limit.
const GROUP: &str = "kindred";

pub(super) fn is_the_operators(limits: &IoLimits) -> bool {
    limits.group != GROUP
}

impl Hypervisor {
    /// Lifts those that are not listed, and leaves an operator's as they are. One failure does not stop the rest.
    pub fn set_read_limits(&self, wanted: &[ReadLimit]) -> Result<(), LibvirtError> {
        if !self.ask_host(|session| Ok(session.abilities.limits_io))? {
            return Ok(());
        }
        let mut outcome = Ok(());
        for vm in self.vms(sys::VIR_CONNECT_LIST_DOMAINS_ACTIVE)? {
            let limit = wanted.iter().find(|limit| limit.vm == vm).cloned();
            let is_wanted = limit.is_some();
            let set = match self.ask_monitor(vm, move |_, domain| set_limit(domain, limit)) {
                // One that is to be lifted is lifted the next time.
                Ok(None) if is_wanted => {
                    Err(LibvirtError::Refused(format!("the QEMU of {vm} cannot take a limit now")))
                }
                set => set.map(drop),
            };
            outcome = outcome.and(set);
        }
        outcome
    }
}

fn set_limit(domain: &Domain, limit: Option<ReadLimit>) -> Result<(), LibvirtError> {
    for drive in definition(domain, 0)?.drives {
        let per_second = limit
            .as_ref()
            .filter(|limit| limit.targets.contains(&drive.target))
            .map_or(0, |limit| limit.per_second);
        let is_due = drive
            .limits
            .map_or(per_second > 0, |now| !is_the_operators(&now) && now.requests[1] != per_second);
        if is_due {
            let group = (per_second > 0).then_some(GROUP);
            block_job::limit_reads(domain, &drive.target, per_second, group)?;
        }
    }
    Ok(())
}
