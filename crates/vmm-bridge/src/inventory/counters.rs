//! The CPU time and network traffic of the running VMs.

use std::time::Duration;

use model::{Bytes, VmId};
use virt::domain::Domain;
use virt::sys;

use crate::connection::hypervisor::Hypervisor;
use crate::connection::session::{CURRENT_XML, read_definition};
use crate::error::LibvirtError;

/// What a VM has used since it started.
#[derive(Debug, Clone, Copy, Default)]
pub struct VmCounters {
    pub cpu: Duration,
    /// Sent and received.
    pub network: Bytes,
}

impl Hypervisor {
    /// A VM that libvirt does not answer for is left out.
    pub fn vm_counters(&self) -> Result<Vec<(VmId, VmCounters)>, LibvirtError> {
        let running = self.vms(sys::VIR_CONNECT_LIST_DOMAINS_RUNNING)?;
        let answers = self.read_each(running, |_, domain| counters_of(domain))?;
        Ok(answers.into_iter().filter_map(|(vm, counters)| Some((vm, counters?))).collect())
    }
}

fn counters_of(domain: &Domain) -> Result<VmCounters, LibvirtError> {
    let taps = read_definition(domain, CURRENT_XML)?.taps;
    let network = taps
        .iter()
        .filter_map(|tap| domain.interface_stats(tap).ok())
        .map(|stats| Bytes::new(stats.rx_bytes.max(0) as u64 + stats.tx_bytes.max(0) as u64))
        .sum();
    Ok(VmCounters { cpu: Duration::from_nanos(domain.info()?.cpu_time), network })
}
