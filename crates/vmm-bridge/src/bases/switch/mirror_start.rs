//! Starts a copy or a commit of the image that the VM writes.
//!
//! Some releases of QEMU miss writes that come while such a job scans its source. There the VM is paused for the scan,
//! which is short, since the source is a temporary overlay.

use std::time::{Duration, Instant};

use model::VmId;
use virt::domain::Domain;

use super::Switch;
use crate::connection::hypervisor::Hypervisor;
use crate::connection::{block, pause, pivot};
use crate::error::LibvirtError;

const SCAN_TIMEOUT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// QEMU's commit 0f51f9c3420b has mended that. `version` is libvirt's number for QEMU's.
fn misses_early_writes(version: u64) -> bool {
    matches!(version, 8_001_000..10_000_009 | 10_001_000..10_001_005 | 10_002_000..10_002_002)
}

fn has_scanned(domain: &Domain, target: &str) -> Result<bool, LibvirtError> {
    let Some(progress) = block::progress(domain, target)? else { return Ok(true) };
    let is_ready = pivot::mirror(domain, target)?.is_some_and(|mirror| mirror.is_ready);
    Ok(is_ready || block::has_total(&progress))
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

impl Switch<'_> {
    pub(super) fn start_mirror(
        &self,
        start: impl FnOnce(&Domain, &str) -> Result<(), LibvirtError> + Send + 'static,
    ) -> Result<(), LibvirtError> {
        self.call(move |session, domain, target| {
            if !misses_early_writes(session.connection.hyp_version()?.into()) {
                return start(domain, target);
            }
            let scan = || start(domain, target).and_then(|()| wait_for_scan(domain, target));
            pause::during(domain, target, scan).map(drop)
        })
    }
}

impl Hypervisor {
    /// An earlier run of the node may have ended while the VM was paused, even amid a scan. Returns whether it was so.
    pub(in crate::bases) fn end_stray_pause(&self, vm: VmId) -> Result<bool, LibvirtError> {
        self.change(vm, move |session| {
            let domain = session.domain(vm)?;
            pause::end_stray(&domain, |target| wait_for_scan(&domain, target))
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
