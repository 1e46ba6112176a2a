//! Pauses a VM for an instant, so that a node which ends in that instant does not leave it paused for good.
//!
//! A record in the live definition tells Kindred's pause from an operator's, which must never be ended.

use std::time::{Duration, Instant};

use model::VmId;
use parking_lot::{Condvar, Mutex};
use virt::domain::{Domain, DomainPausedReason, DomainState, DomainStateReason};
use virt::enumutil::Enum::Known;

use super::session::{CURRENT_XML, set_live_metadata};
use crate::error::LibvirtError;
use crate::xml::pause_record;

/// The VMs whose pause a thread of this process looks after.
static CLAIMED: Mutex<Vec<VmId>> = Mutex::new(Vec::new());
static RELEASED: Condvar = Condvar::new();

struct Claim(VmId);

impl Claim {
    fn wait_for(vm: VmId) -> Self {
        let mut claimed = CLAIMED.lock();
        RELEASED.wait_while(&mut claimed, |claimed| claimed.contains(&vm));
        claimed.push(vm);
        Self(vm)
    }

    fn if_free(vm: VmId) -> Option<Self> {
        let mut claimed = CLAIMED.lock();
        if claimed.contains(&vm) {
            return None;
        }
        claimed.push(vm);
        Some(Self(vm))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        CLAIMED.lock().retain(|vm| *vm != self.0);
        RELEASED.notify_all();
    }
}

fn is_running(domain: &Domain) -> Result<bool, LibvirtError> {
    Ok(matches!(domain.state()?.0, Known(DomainState::Running)))
}

fn is_suspended(domain: &Domain) -> Result<bool, LibvirtError> {
    let (_, reason) = domain.state()?;
    Ok(matches!(reason, Known(DomainStateReason::Paused(Known(DomainPausedReason::User)))))
}

fn clear_record(domain: &Domain) -> Result<(), LibvirtError> {
    set_live_metadata(domain, pause_record::NAMESPACE, None)
}

/// Does the work while the VM is paused, and returns how long that was. One that is paused already stays so.
pub(crate) fn during(
    domain: &Domain,
    target: &str,
    work: impl FnOnce() -> Result<(), LibvirtError>,
) -> Result<Option<Duration>, LibvirtError> {
    let _claim = Claim::wait_for(VmId(domain.uuid()?));
    if !is_running(domain)? {
        return work().map(|()| None);
    }
    set_live_metadata(domain, pause_record::NAMESPACE, Some(&pause_record::bare_element(target)))?;
    let began_at = Instant::now();
    domain.suspend()?;
    let outcome = work();
    domain.resume()?;
    let length = began_at.elapsed();
    // A record that stays is cleared as a stray one.
    clear_record(domain).ok();
    outcome.map(|()| Some(length))
}

/// Ends a pause of Kindred's that nobody looks after, once `prepare` is done with its disk. Returns whether it did.
pub(crate) fn end_stray(
    domain: &Domain,
    prepare: impl FnOnce(&str) -> Result<(), LibvirtError>,
) -> Result<bool, LibvirtError> {
    let Some(_claim) = Claim::if_free(VmId(domain.uuid()?)) else { return Ok(false) };
    let Some(target) = pause_record::target(&domain.xml_desc(CURRENT_XML)?)? else {
        return Ok(false);
    };
    let was_suspended = is_suspended(domain)?;
    if was_suspended {
        prepare(&target)?;
        domain.resume()?;
    }
    clear_record(domain)?;
    Ok(was_suspended)
}
