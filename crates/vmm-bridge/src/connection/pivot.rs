//! Switches a disk to its copy while the VM is paused, where QEMU would find no instant for that by itself.
//!
//! QEMU needs an instant with nothing left to copy, and a guest that never stops writing leaves none. A disk with an I/O
//! limit is worse off: each of QEMU's attempts lets the waiting writes through, and the guest pays for all of them later.

use std::time::{Duration, Instant};

use virt::domain::Domain;

use super::session::{CURRENT_XML, read_drive};
use super::{block, pause};
use crate::error::LibvirtError;
use crate::xml::disk::Mirror;

const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(500);
/// QEMU holds the guest's requests back during the pivot itself, so the pause costs little more.
const PIVOT_TIMEOUT: Duration = Duration::from_secs(10);
const QUIET_TIME: Duration = Duration::from_millis(250);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub(crate) fn mirror(domain: &Domain, target: &str) -> Result<Option<Mirror>, LibvirtError> {
    Ok(read_drive(domain, target, CURRENT_XML)?.and_then(|drive| drive.mirror))
}

fn has_caught_up(domain: &Domain, target: &str) -> Result<bool, LibvirtError> {
    let progress = block::progress(domain, target)?;
    let is_copied = progress.is_some_and(|progress| progress.done_bytes == progress.total_bytes);
    Ok(is_copied && mirror(domain, target)?.is_some_and(|mirror| mirror.is_ready))
}

/// If the copy does not catch up in time, nothing is ordered, and the job goes on as it did.
fn pivot_once_caught_up(domain: &Domain, target: &str) -> Result<(), LibvirtError> {
    let deadline = Instant::now() + CATCH_UP_TIMEOUT;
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

/// Whether the copy is ready, and the guest gives it nothing new for a while.
pub(crate) fn is_quiet(domain: &Domain, target: &str) -> Result<bool, LibvirtError> {
    let before = block::progress(domain, target)?;
    std::thread::sleep(QUIET_TIME);
    Ok(has_caught_up(domain, target)? && block::progress(domain, target)? == before)
}

/// Returns the pause's length, if there was one. A VM that is paused already stays so.
pub(crate) fn in_pause(domain: &Domain, target: &str) -> Result<Option<Duration>, LibvirtError> {
    // A pause cannot hasten a job that is ending, and under QEMU 7.2 later jobs have been seen to fail after one.
    if mirror(domain, target)?.is_none_or(|mirror| mirror.is_ending) {
        return Ok(None);
    }
    pause::during(domain, target, || pivot_once_caught_up(domain, target))
}
