//! Pauses the VM for an instant, where a copy or a commit of the image that it writes needs that.
//!
//! Some releases of QEMU miss writes that come while such a job scans its source. There the VM is paused for the scan,
//! which is short, since the source is a temporary overlay. And a job that stays just behind the guest ends in a pause.

use std::time::{Duration, Instant};

use model::Bytes;
use virt::domain::{Domain, DomainPausedReason, DomainState, DomainStateReason};
use virt::enumutil::Enum::Known;

use super::Switch;
use crate::connection::block;
use crate::connection::session::Session;
use crate::error::LibvirtError;
use crate::xml::chain::DiskChain;

const SCAN_TIMEOUT: Duration = Duration::from_secs(10);
const CATCH_UP_TIMEOUT: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// QEMU's commit 0f51f9c3420b has mended that. `version` is libvirt's number for QEMU's.
fn misses_early_writes(version: u64) -> bool {
    matches!(version, 8_001_000..10_000_009 | 10_001_000..10_001_005 | 10_002_000..10_002_002)
}

pub(super) fn needs_pause(session: &Session) -> Result<bool, LibvirtError> {
    Ok(misses_early_writes(session.connection.hyp_version()?.into()))
}

pub(super) fn is_suspended(domain: &Domain) -> Result<bool, LibvirtError> {
    let (_, reason) = domain.state()?;
    Ok(matches!(reason, Known(DomainStateReason::Paused(Known(DomainPausedReason::User)))))
}

fn is_ready(domain: &Domain, target: &str) -> Result<bool, LibvirtError> {
    let disk = DiskChain::find(&domain.xml_desc(0)?, target)?;
    Ok(disk.and_then(|disk| disk.drive.mirror).is_some_and(|mirror| mirror.is_ready))
}

fn is_running(domain: &Domain) -> Result<bool, LibvirtError> {
    Ok(matches!(domain.state()?.0, Known(DomainState::Running)))
}

/// Until QEMU knows how much there is to copy, libvirt gives a total of one byte or none.
fn has_scanned(domain: &Domain, target: &str) -> Result<bool, LibvirtError> {
    let Some(progress) = block::progress(domain, target)? else { return Ok(true) };
    Ok(progress.total_bytes > Bytes::new(1) || is_ready(domain, target)?)
}

/// A job that is not done with its scan in time is given up, so that nothing switches to its copy.
fn wait_for_scan(domain: &Domain, target: &str) -> Result<(), LibvirtError> {
    let deadline = Instant::now() + SCAN_TIMEOUT;
    while !has_scanned(domain, target)? {
        if Instant::now() > deadline {
            return block::end_job(domain, target, false);
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

/// Switches to the copy as soon as it is ready. Past the deadline the job goes on as it did.
fn end_job_by(deadline: Instant, domain: &Domain, target: &str) -> Result<(), LibvirtError> {
    while Instant::now() < deadline && block::progress(domain, target)?.is_some() {
        if is_ready(domain, target)? {
            block::end_job(domain, target, true)?;
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

impl Switch<'_> {
    /// The journal must say that the VM may be paused.
    pub(super) fn catch_up(&self) -> Result<(), LibvirtError> {
        self.call(|_, domain, target| {
            if !is_running(domain)? {
                return Ok(());
            }
            let deadline = Instant::now() + CATCH_UP_TIMEOUT;
            domain.suspend()?;
            let ended = end_job_by(deadline, domain, target);
            domain.resume()?;
            ended
        })
    }

    pub(super) fn start_mirror(
        &self,
        start: impl FnOnce(&Domain, &str) -> Result<(), LibvirtError> + Send + 'static,
    ) -> Result<(), LibvirtError> {
        self.call(move |session, domain, target| {
            if !needs_pause(session)? || !is_running(domain)? {
                return start(domain, target);
            }
            domain.suspend()?;
            let started = start(domain, target).and_then(|()| wait_for_scan(domain, target));
            domain.resume()?;
            started
        })
    }

    /// An earlier run of the node may have ended while the VM was paused.
    pub(super) fn end_earlier_pause(&self) -> Result<(), LibvirtError> {
        self.call(|_, domain, target| {
            if is_suspended(domain)? {
                wait_for_scan(domain, target)?;
                domain.resume()?;
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_releases_with_the_fault_are_paused() {
        let sound = [7_002_022, 10_000_009, 10_000_013, 10_001_005, 10_002_002, 11_000_000];
        assert!(!sound.into_iter().any(misses_early_writes));
        let faulty = [8_002_002, 9_001_000, 10_000_008, 10_001_004, 10_002_001];
        assert!(faulty.into_iter().all(misses_early_writes));
    }
}
