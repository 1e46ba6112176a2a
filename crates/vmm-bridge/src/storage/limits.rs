//! Quotas of disk time as libvirt's I/O limits. They are live only, and in a group by which Kindred knows its own.

use model::images::{IoLimits, ReadLimit};
use virt::domain::Domain;
use virt::sys;

use crate::connection::block;
use crate::connection::hypervisor::Hypervisor;
use crate::connection::session::{CURRENT_XML, read_definition};
use crate::error::{LibvirtError, Refusal};

/// The name of Kindred's throttle group. A VM's disks in it share one limit.
const GROUP: &str = "kindred";

pub(super) fn is_set_by_operator(limits: &IoLimits) -> bool {
    limits.group != GROUP
}

impl Hypervisor {
    /// Lifts Kindred's limits that are not listed, and leaves an operator's as they are. One failure does not stop the rest.
    pub fn set_read_limits(&self, wanted: &[ReadLimit]) -> Result<(), LibvirtError> {
        if !self.query_host(|session| Ok(session.features.limits_io))? {
            return Ok(());
        }
        let mut outcome = Ok(());
        for vm in self.vms(sys::VIR_CONNECT_LIST_DOMAINS_ACTIVE)? {
            let limit = wanted.iter().find(|limit| limit.vm == vm).cloned();
            let is_wanted = limit.is_some();
            let set = match self.query_monitor(vm, move |_, domain| set_limit(domain, limit)) {
                // A busy QEMU is an error only if it should get a limit. Lifting one can wait for the next call.
                Ok(None) if is_wanted => Err(Refusal::LimitNotSet(vm).into()),
                set => set.map(drop),
            };
            outcome = outcome.and(set);
        }
        outcome
    }
}

fn set_limit(domain: &Domain, limit: Option<ReadLimit>) -> Result<(), LibvirtError> {
    for drive in read_definition(domain, CURRENT_XML)?.drives {
        let per_second = limit
            .as_ref()
            .filter(|limit| limit.targets.contains(&drive.target))
            .map_or(0, |limit| limit.per_second);
        let is_due = drive.limits.map_or(per_second > 0, |now| {
            !is_set_by_operator(&now) && now.requests[1] != per_second
        });
        if is_due {
            let group = (per_second > 0).then_some(GROUP);
            block::limit_reads(domain, &drive.target, per_second, group)?;
        }
    }
    Ok(())
}
