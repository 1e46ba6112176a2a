//! Whether a VM's QEMU is free for a question. libvirtd knows that without asking it.

use std::time::{Duration, Instant};

use model::inventory::Activity;
use virt::domain::Domain;
use virt::sys;

use super::session::{Session, activity};
use crate::error::LibvirtError;

/// A QEMU that leaves a question unanswered for so long counts as hung.
pub(crate) const UNRESPONSIVE_AFTER: Duration = Duration::from_secs(6);
/// How long a read of a definition waits for a busy QEMU.
const BUSY_TIMEOUT: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

enum Monitor {
    Free,
    /// With how long the present command has waited, which libvirt does not say during a long job.
    Busy(Option<Duration>),
}

#[allow(unsafe_code)]
fn monitor(session: &Session, domain: &Domain) -> Monitor {
    if !session.features.has_monitor {
        return Monitor::Free;
    }
    let mut control = sys::virDomainControlInfo { state: 0, details: 0, stateTime: 0 };
    // SAFETY: the domain and the result outlive the call, which the virt crate does not wrap.
    let status = unsafe { sys::virDomainGetControlInfo(domain.as_ptr(), &raw mut control, 0) };
    match control.state {
        _ if status < 0 => Monitor::Free,
        sys::VIR_DOMAIN_CONTROL_OCCUPIED => {
            Monitor::Busy(Some(Duration::from_millis(control.stateTime)))
        }
        sys::VIR_DOMAIN_CONTROL_JOB => Monitor::Busy(None),
        _ => Monitor::Free,
    }
}

pub(crate) fn is_monitor_stuck(session: &Session, domain: &Domain) -> bool {
    matches!(monitor(session, domain), Monitor::Busy(Some(waited)) if waited > UNRESPONSIVE_AFTER)
}

/// libvirt 11 gives a VM's definition only once its QEMU is free. An incoming QEMU is not until its migration has ended.
pub(crate) fn can_read_definition(
    session: &Session,
    domain: &Domain,
) -> Result<bool, LibvirtError> {
    // Only an active domain has a number.
    if !session.definitions_wait_for_monitor || domain.id().is_none() {
        return Ok(true);
    }
    if activity(domain)? == Activity::Migrating {
        return Ok(false);
    }
    let started = Instant::now();
    while let Monitor::Busy(waited) = monitor(session, domain) {
        if waited.unwrap_or_default().max(started.elapsed()) > BUSY_TIMEOUT {
            return Ok(false);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(true)
}
