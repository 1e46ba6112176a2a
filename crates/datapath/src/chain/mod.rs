//! A base's files, open, and read through QEMU's own code.

mod qemu_nbd;

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use backing::lock::{Access, ImageLock};
use backing::{Base, access};
use model::Block;
use parking_lot::Mutex;
use protocol::store::Extent;

use self::qemu_nbd::QemuNbd;
use crate::files::Stamp;
use crate::nbd::pool::ClientPool;

/// How often one request starts qemu-nbd anew.
const MAX_RESTARTS: usize = 3;
/// A process that is killed closes its sockets a moment before it has ended.
const EXIT_DELAY: Duration = Duration::from_millis(200);

#[derive(Debug, thiserror::Error)]
pub(crate) enum ChainFault {
    #[error("cannot open {}: {cause}", .path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{} has been written or replaced since the VM started", .0.display())]
    Changed(PathBuf),
    #[error("another program has {} open for writing", .0.display())]
    Locked(PathBuf),
}

pub(crate) struct OpenChain {
    pub(crate) base: Base,
    files: Vec<File>,
    /// Where a socket may be made for a moment.
    scratch_folder: PathBuf,
    /// Started by the first request that needs it.
    server: Mutex<Option<Arc<QemuNbd>>>,
}

impl OpenChain {
    /// Refuses files that are not as `base` describes them.
    pub(crate) fn open(base: &Base, scratch_folder: &Path) -> Result<Self, ChainFault> {
        let open = |path: &PathBuf| {
            access::open(path).map_err(|cause| ChainFault::Unreadable { path: path.clone(), cause })
        };
        let files = base.layers.iter().map(|layer| open(&layer.image.path));
        let chain = Self {
            base: base.clone(),
            files: files.collect::<Result<_, _>>()?,
            scratch_folder: scratch_folder.to_owned(),
            server: Mutex::default(),
        };
        chain.stamps()?;
        Ok(chain)
    }

    /// The stamps that its files have now. It fails if one has been written.
    pub(crate) fn stamps(&self) -> Result<Vec<Stamp>, ChainFault> {
        let stamps = self.files.iter().zip(&self.base.layers).map(|(file, layer)| {
            let path = layer.image.path.clone();
            match Stamp::of_file(file) {
                Ok(stamp) if stamp.version() == layer.version => Ok(stamp),
                Ok(_) => Err(ChainFault::Changed(path)),
                Err(cause) => Err(ChainFault::Unreadable { path, cause }),
            }
        });
        stamps.collect()
    }

    /// Takes the locks that QEMU holds on backing files. They last until the chain is closed.
    pub(crate) fn lock(&self) -> Result<(), ChainFault> {
        for (file, layer) in self.files.iter().zip(&self.base.layers) {
            let path = layer.image.path.clone();
            let unreadable = |cause| ChainFault::Unreadable { path: path.clone(), cause };
            let mut lock = ImageLock::new(file).map_err(unreadable)?;
            lock.raise_to(Access::Read).map_err(|_| ChainFault::Locked(path))?;
        }
        Ok(())
    }

    pub(crate) fn top_file(&self) -> Option<&File> {
        self.files.first()
    }

    fn server(&self) -> io::Result<Arc<QemuNbd>> {
        let mut server = self.server.lock();
        if let Some(running) = &*server {
            return Ok(running.clone());
        }
        let started = QemuNbd::start(&self.base, &self.files, &self.scratch_folder)?;
        Ok(server.insert(started.into()).clone())
    }

    fn request<T>(&self, mut request: impl FnMut(&ClientPool) -> io::Result<T>) -> io::Result<T> {
        for _ in 0..MAX_RESTARTS {
            let Ok(server) = self.server() else { continue };
            let outcome = request(&server.pool);
            if outcome.is_ok() || !server.ends_within(EXIT_DELAY) {
                return outcome;
            }
            self.server.lock().take_if(|current| Arc::ptr_eq(current, &server));
        }
        request(&self.server()?.pool)
    }

    /// It waits for as long as the storage does.
    pub(crate) fn read(&self, first: u64, out: &mut [Block]) -> io::Result<()> {
        self.request(|pool| pool.read(first, out))
    }

    pub(crate) fn extents(&self, offset: u64, length: u32) -> io::Result<Vec<Extent>> {
        self.request(|pool| pool.extents(offset, length))
    }

    /// Ends qemu-nbd once its requests have. The next one starts it again.
    pub(crate) fn rest(&self) {
        self.server.lock().take();
    }
}
