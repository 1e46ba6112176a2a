//! The node's part in `kindred doctor`.

use std::sync::mpsc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use protocol::cache::Sockets;
use protocol::peer::{HostDiagnostics, MAX_PROBED_URIS, ProbeFailure};
use vmm_bridge::{Hypervisor, LibvirtError};

/// For all hosts together, which are tried side by side. A firewall may drop a connection silently.
const PATIENCE: Duration = Duration::from_secs(8);
const STAGGER: Duration = Duration::from_millis(300);

/// Blocks.
pub(crate) fn examine(
    hypervisor: &Hypervisor,
    cache: &Sockets,
    uris: Vec<String>,
) -> Result<HostDiagnostics> {
    ensure!(uris.len() <= MAX_PROBED_URIS, "at most {MAX_PROBED_URIS} hosts are tried");

    let try_one = |uri: String| {
        // Every host does this at once, and sshd drops strangers past ten.
        std::thread::sleep(STAGGER);
        let ((sender, outcome), hypervisor) = (mpsc::channel(), hypervisor.clone());
        std::thread::spawn(move || sender.send(hypervisor.reach(&uri)).ok());
        outcome
    };
    let attempts: Vec<_> = uris.into_iter().map(try_one).collect();
    let deadline = Instant::now() + PATIENCE;
    let reached = attempts.iter().map(|attempt| {
        match attempt.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(Ok(identity)) => Ok(identity.uuid),
            Ok(Err(LibvirtError::Unreachable { cause, .. })) => {
                Err(ProbeFailure::ConnectionFailed { text: cause })
            }
            Ok(Err(error)) => Err(ProbeFailure::Libvirt { cause: error.sentence() }),
            Err(_) => Err(ProbeFailure::Timeout { seconds: PATIENCE.as_secs() }),
        }
    });
    let (reached, own) = (reached.collect(), hypervisor.identity()?);
    let cache_release = cache.greeting().ok().map(|greeting| greeting.release);
    // A cache that has not answered is not waited for a second time.
    let store_releases = cache_release.as_ref().and_then(|_| cache.store_releases().ok());
    Ok(HostDiagnostics {
        release: program::RELEASE.to_owned(),
        cache_release,
        store_releases: store_releases.unwrap_or_default(),
        hypervisor_version: own.hypervisor_version,
        uuid: own.uuid,
        probes: reached,
        clock: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
    })
}
