//! The node's part in `kindred doctor`.

use std::sync::mpsc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use protocol::cache::Sockets;
use protocol::peer::{HostDiagnostics, MAX_PROBED_URIS, ProbeFailure};
use vmm_bridge::{Hypervisor, LibvirtError};

/// For all probes together, which run side by side. A firewall may drop a connection silently.
const PROBE_TIMEOUT: Duration = Duration::from_secs(8);
/// Every host probes at once, and sshd drops connections while ten others have not logged in yet.
const PROBE_INTERVAL: Duration = Duration::from_millis(300);

/// Blocks. `uris` are the migration URIs of other hosts to probe.
pub(crate) fn gather(
    hypervisor: &Hypervisor,
    cache: &Sockets,
    uris: Vec<String>,
) -> Result<HostDiagnostics> {
    ensure!(uris.len() <= MAX_PROBED_URIS, "at most {MAX_PROBED_URIS} hosts are tried");

    let probes = probe_all(hypervisor, uris);
    let own = hypervisor.identity()?;
    let cache_release = cache.greeting().ok().map(|greeting| greeting.release);
    // A cache that has not answered is not waited for a second time.
    let store_releases = cache_release.as_ref().and_then(|_| cache.store_releases().ok());
    let is_xen = hypervisor.driver()? == model::inventory::Driver::Xen;
    Ok(HostDiagnostics {
        release: program::RELEASE.to_owned(),
        cache_release,
        store_releases: store_releases.unwrap_or_default(),
        relay_obstacle: crate::relays::host_obstacle().filter(|_| !is_xen),
        hypervisor_version: own.hypervisor_version,
        uuid: own.uuid,
        probes,
        clock: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
    })
}

/// For each URI, the UUID of the host that answered.
fn probe_all(
    hypervisor: &Hypervisor,
    uris: Vec<String>,
) -> Vec<Result<Option<String>, ProbeFailure>> {
    let mut pending = Vec::new();
    for uri in uris {
        std::thread::sleep(PROBE_INTERVAL);
        let (sender, outcome) = mpsc::channel();
        let hypervisor = hypervisor.clone();
        std::thread::spawn(move || sender.send(hypervisor.probe(&uri)).ok());
        pending.push(outcome);
    }
    let deadline = Instant::now() + PROBE_TIMEOUT;
    let outcomes = pending.iter().map(|outcome| {
        match outcome.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(Ok(identity)) => Ok(identity.uuid),
            Ok(Err(LibvirtError::Unreachable { cause, .. })) => {
                Err(ProbeFailure::ConnectionFailed { text: cause })
            }
            Ok(Err(error)) => Err(ProbeFailure::Libvirt { cause: error.sentence() }),
            Err(_) => Err(ProbeFailure::Timeout { seconds: PROBE_TIMEOUT.as_secs() }),
        }
    });
    outcomes.collect()
}
