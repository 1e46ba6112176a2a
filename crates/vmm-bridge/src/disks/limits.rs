//! Quotas of disk time as libvirt's I/O limits. They are live only, and in a group by which Kindred knows its own.

use model::VmId;
use model::images::{IoLimits, ReadLimit};
use virt::sys;

use super::block_job;
use crate::hypervisor::definition;
use crate::{Hypervisor, LibvirtError};

/// One VM's disks in it share one limit.
const GROUP: &str = "kindred";

pub(super) fn is_the_operators(limits: &IoLimits) -> bool {
    limits.group != GROUP
}

impl Hypervisor {
    /// Lifts those that are not listed, and leaves an operator's as they are. One failure does not stop the rest.
    pub fn set_read_limits(&self, wanted: &[ReadLimit]) -> Result<(), LibvirtError> {
        if !self.abilities()?.limits_io {
            return Ok(());
        }
        let domains = self.domains(sys::VIR_CONNECT_LIST_DOMAINS_ACTIVE)?;
        let outcomes = domains.iter().map(|domain| {
            let vm = VmId(domain.uuid()?);
            let limit = wanted.iter().find(|limit| limit.vm == vm);
            for drive in definition(domain, 0)?.drives {
                let per_second = limit
                    .filter(|limit| limit.targets.contains(&drive.target))
                    .map_or(0, |limit| limit.per_second);
                let is_due = drive.limits.map_or(per_second > 0, |now| {
                    !is_the_operators(&now) && now.requests[1] != per_second
                });
                if is_due {
                    block_job::limit_reads(
                        domain,
                        &drive.target,
                        per_second,
                        (per_second > 0).then_some(GROUP),
                    )?;
                }
            }
            Ok(())
        });
        let failures: Vec<LibvirtError> = outcomes.filter_map(Result::err).collect();
        failures
            .into_iter()
            .find(|error| !matches!(error, LibvirtError::NoSuchVm))
            .map_or(Ok(()), Err)
    }
}
