//! `kindred-cache relay`: one small process for each attached VM, which serves the bases of its disks to its QEMU.
//!
//! QEMU cannot be told to wait for a server while it runs, so its connection must outlast the cache. The relay keeps it,
//! holds the files and their locks, and reads them itself whenever the cache does not answer.

mod export;
mod extent_map;

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use protocol::relay::{Grant, Relay};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::export::{EmptyBase, RelayedBase};
use super::qemu::Qemu;
use crate::nbd::export::{ExportError, ExportList, NbdExport};
use crate::{daemon, nbd};

/// A QEMU may take minutes to get its memory before it connects.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3600);
const IDLE_TIMEOUT_WITHOUT_GRANTS: Duration = Duration::from_secs(1);
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
enum GrantError {
    #[error("libvirt's hook has not announced this VM")]
    NoGrant,
    #[error("\"{0:.300}\" is not an attached disk of this VM")]
    NoSuchExport(String),
}

struct Clients {
    connected: usize,
    last_left_at: Instant,
}

struct QemuConnection<'a> {
    relay: &'a Relay,
    qemu: Option<Qemu>,
}

impl QemuConnection<'_> {
    fn grant(&self) -> Result<Grant, GrantError> {
        let vm = match (self.qemu.as_ref().and_then(|qemu| qemu.vm), &self.relay.readers()[..]) {
            (Some(vm), _) | (None, &[vm]) => vm,
            (None, _) => return Err(GrantError::NoGrant),
        };
        self.relay.grant_of(vm).map_err(|_| GrantError::NoGrant)
    }
}

impl ExportList for QemuConnection<'_> {
    fn names(&self) -> Vec<String> {
        self.grant().map(|grant| grant.bases.into_keys().collect()).unwrap_or_default()
    }

    fn open(&self, name: &str) -> Result<Box<dyn NbdExport>, ExportError> {
        let Grant { reader, mut bases } = self.grant()?;
        let base = bases.remove(name).ok_or_else(|| GrantError::NoSuchExport(name.to_owned()))?;
        if base.layers.is_empty() {
            return Ok(Box::new(EmptyBase::default()));
        }
        Ok(Box::new(RelayedBase::open(self.relay, reader, base)?))
    }
}

/// Its VM loses its disks without it, so what ends its parent, the cache or a process that memory is short for spares it.
fn protect_itself() -> Result<Arc<AtomicBool>> {
    rustix::process::setsid().ok();
    rustix::thread::set_name(c"kindred-relay").ok();
    fs::write("/proc/self/oom_score_adj", "-900").ok();
    let is_asked_to_end = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, is_asked_to_end.clone())?;
    }
    Ok(is_asked_to_end)
}

/// `qemu_group` may use the socket, unless a cache has given the folder another group.
pub(super) fn run(relay: Relay, qemu_group: Option<u32>) -> Result<()> {
    let is_asked_to_end = protect_itself()?;
    // The folder's lock keeps a relay that ends from removing the socket of one that starts.
    let folder = File::open(relay.folder())?;
    let group = Some(folder.metadata()?.gid()).filter(|gid| *gid != 0).or(qemu_group);
    folder.lock()?;
    let listener = daemon::listen(&relay.0, group)?;
    folder.unlock()?;

    let clients = Arc::new(Mutex::new(Clients { connected: 0, last_left_at: Instant::now() }));
    let (served, counted) = (relay.clone(), clients.clone());
    daemon::accept_each(
        move || listener.accept(),
        move |(stream, _)| serve(stream, &served, &counted),
    );
    loop {
        std::thread::sleep(CHECK_INTERVAL);
        let clients = clients.lock();
        if clients.connected > 0 {
            continue;
        }
        let is_needed = !is_asked_to_end.load(Ordering::Relaxed) && !relay.readers().is_empty();
        let timeout = if is_needed { IDLE_TIMEOUT } else { IDLE_TIMEOUT_WITHOUT_GRANTS };
        if clients.last_left_at.elapsed() > timeout {
            folder.lock()?;
            fs::remove_file(relay.log()).ok();
            fs::remove_file(&relay.0).ok();
            // Both locks are held to the end, so that no client is greeted now.
            std::process::exit(0);
        }
    }
}

fn serve(stream: UnixStream, relay: &Relay, clients: &Mutex<Clients>) {
    clients.lock().connected += 1;
    let qemu = Qemu::at(&stream);
    nbd::server::serve(stream, &QemuConnection { relay, qemu });
    let mut clients = clients.lock();
    clients.connected -= 1;
    clients.last_left_at = Instant::now();
}
