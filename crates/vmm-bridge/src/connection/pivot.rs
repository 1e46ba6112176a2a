//! Switches a disk to its copy while the VM is paused, where QEMU would find no instant for that by itself.
//!
//! QEMU needs an instant with nothing left to copy, and a guest that never stops writing leaves none. A disk with an I/O
//! limit is worse off: each of QEMU's attempts lets the waiting writes through, and the guest pays for all of them later.

use std::time::{Duration, Instant};

use model::Bytes;
use virt::domain::{Domain, DomainState};
use virt::enumutil::Enum::Known;

use super::block;
use super::session::{CURRENT_XML, read_definition};
use crate::error::LibvirtError;
use crate::xml::disk::Mirror;

/// A copy that is ready, but has more than this left, is not worth a pause yet.
pub(crate) const MAX_REST: Bytes = Bytes::mib(4);
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(500);
/// QEMU holds the guest's requests back during the pivot itself, so the pause costs little more.
const PIVOT_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub(crate) fn mirror(domain: &Domain, target: &str) -> Result<Option<Mirror>, LibvirtError> {
    let mut drives = read_definition(domain, CURRENT_XML)?.drives.into_iter();
    Ok(drives.find(|drive| drive.target == target).and_then(|drive| drive.mirror))
}

pub(crate) fn is_running(domain: &Domain) -> Result<bool, LibvirtError> {
    Ok(matches!(domain.state()?.0, Known(DomainState::Running)))
}

fn has_caught_up(domain: &Domain, target: &str) -> Result<bool, LibvirtError> {
    let progress = block::progress(domain, target)?;
    let is_copied = progress.is_some_and(|progress| progress.done_bytes == progress.total_bytes);
    Ok(is_copied && mirror(domain, target)?.is_some_and(|mirror| mirror.is_ready))
}

/// Past the deadline nothing is ordered, and the job goes on as it did.
fn pivot_by(deadline: Instant, domain: &Domain, target: &str) -> Result<(), LibvirtError> {
    while !has_caught_up(domain, target)? {
        if Instant::now() > deadline {
            return Ok(());
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    block::end_job(domain, target, true)?;
    let deadline = Instant::now() + PIVOT_TIMEOUT;
    while Instant::now() < deadline && block::progress(domain, target)?.is_some() {
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

/// Returns the pause's length, if there was one. A VM that is paused already stays so.
pub(crate) fn in_pause(domain: &Domain, target: &str) -> Result<Option<Duration>, LibvirtError> {
    // QEMU 7.2 can keep a stale node, which blocks all later jobs, if a job ends just as the VM is being paused.
    if mirror(domain, target)?.is_none_or(|mirror| mirror.is_ending) {
        return Ok(None);
    }
    let began_at = Instant::now();
    let deadline = began_at + CATCH_UP_TIMEOUT;
    if !is_running(domain)? {
        return pivot_by(deadline, domain, target).map(|()| None);
    }
    domain.suspend()?;
    let pivoted = pivot_by(deadline, domain, target);
    domain.resume()?;
    pivoted.map(|()| Some(began_at.elapsed()))
}
