//! kindred-store: serves a folder of plain raw images to the hosts' caches, digests first.
//!
//! A call comes in through a `session`, which finds its `image` in the `registry`. The image checks leases and
//! claims, and does its I/O through the `backend`, which all images share.

mod backend;
mod cli;
mod counters;
mod digest_commands;
mod folder;
mod image;
mod metrics;
mod registry;
mod render;
mod session;

use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use model::Bytes;

use self::backend::Backend;
pub use self::cli::main;
use self::registry::ImageRegistry;
use self::session::Sessions;

const MAINTENANCE_INTERVAL: Duration = Duration::from_millis(500);

/// What all connections share.
struct Store {
    /// The same for one folder of images, across restarts.
    identity: u64,
    /// Differs with every start, which tells the caches that unflushed writes may be gone.
    run: u64,
    backend: Backend,
    registry: Arc<ImageRegistry>,
    sessions: Sessions,
    /// Keeps a second store off this folder.
    _folder_lock: File,
}

impl Store {
    fn open(dir: &Path, cache_size: Bytes, drops_pages: bool) -> Result<Arc<Self>> {
        let folder_lock = File::open(dir)?;
        let is_taken = matches!(folder_lock.try_lock(), Err(TryLockError::WouldBlock));
        ensure!(!is_taken, "another kindred-store serves {}", dir.display());
        folder::create_record_folders(dir);
        let backend = Backend::new(cache_size, drops_pages)?;
        let store = Arc::new(Self {
            identity: folder::identity(dir)?,
            run: rand::random(),
            backend,
            // Made under the lock, since the wait for an earlier store's leases counts from here.
            registry: ImageRegistry::new(dir),
            sessions: Sessions::default(),
            _folder_lock: folder_lock,
        });
        let maintained = store.clone();
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(MAINTENANCE_INTERVAL);
                maintained.backend.scheduler.forget_idle_vms();
                maintained.registry.maintain();
            }
        });
        Ok(store)
    }
}
