//! One base in a relay. It is read through the cache while that answers, and else from its files.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use backing::Base;
use model::Block;
use parking_lot::RwLock;
use protocol::relay::{BaseRequest, Reader, Relay};
use protocol::store::{Extent, Fault};

use super::extent_map::ExtentMap;
use crate::blocks::BLOCK;
use crate::budget::Budget;
use crate::chain::OpenChain;
use crate::content::ZERO_BLOCK;
use crate::nbd::client::{Client, Purpose};
use crate::nbd::export::{Change, ExportError, NbdExport, StillWanted, VmBudget};
use crate::nbd::pool::ClientPool;

const MEMORY_IN_FLIGHT: usize = 8 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Well below the 30 s after which a guest gives a request up.
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);
const RECONNECT_INTERVAL: Duration = Duration::from_secs(1);

/// The way to the base through the cache.
struct CacheLink {
    socket: PathBuf,
    export: String,
    /// `None` while the cache does not answer.
    session: RwLock<Option<Arc<CacheSession>>>,
}

/// The cache refuses a base that has been written, so what it has said of the base ends with its connections.
struct CacheSession {
    pool: ClientPool,
    extents: ExtentMap,
}

impl CacheLink {
    fn connect(&self) -> io::Result<()> {
        let (socket, export) = (self.socket.clone(), self.export.clone());
        let pool = ClientPool::new(move |purpose: Purpose| {
            let stream = UnixStream::connect(&socket)?;
            let client = Client::open(stream.into(), &export, purpose, Some(CONNECT_TIMEOUT))?;
            client.set_timeout(REPLY_TIMEOUT)?;
            Ok(client)
        })?;
        *self.session.write() = Some(CacheSession { pool, extents: ExtentMap::default() }.into());
        Ok(())
    }

    /// `None` if the cache gives no answer.
    fn request<T>(&self, request: impl FnOnce(&CacheSession) -> io::Result<T>) -> Option<T> {
        let session = self.session.read().clone()?;
        let outcome = request(&session);
        if let Err(error) = &outcome
            && self.session.write().take_if(|current| Arc::ptr_eq(current, &session)).is_some()
        {
            tracing::warn!("the files are read uncached until the cache answers again: {error}");
        }
        outcome.ok()
    }
}

struct Sources {
    cache: CacheLink,
    files: OpenChain,
}

/// No request waits for a cache that is away. This tries it instead, until the export is closed.
fn keep_connected(sources: &Weak<Sources>) {
    loop {
        std::thread::sleep(RECONNECT_INTERVAL);
        let Some(sources) = sources.upgrade() else { return };
        let is_connected = sources.cache.session.read().is_some();
        if !is_connected && sources.cache.connect().is_ok() {
            tracing::info!("the cache answers");
            sources.files.rest();
        }
    }
}

pub(super) struct RelayedBase {
    sources: Arc<Sources>,
    memory: Arc<Budget>,
}

impl RelayedBase {
    pub(super) fn open(relay: &Relay, reader: Reader, base: Base) -> Result<Self, ExportError> {
        let files = OpenChain::open(&base, relay.folder())?;
        files.lock()?;
        let request = BaseRequest { version: BaseRequest::VERSION, reader, base };
        let cache = CacheLink {
            socket: relay.cache().bases(),
            export: serde_json::to_string(&request)?,
            session: RwLock::default(),
        };
        if let Err(error) = cache.connect() {
            tracing::warn!("the files are read uncached until the cache answers: {error}");
        }
        let relayed = Self {
            sources: Sources { cache, files }.into(),
            memory: Budget::new(MEMORY_IN_FLIGHT),
        };
        // An image that QEMU's code refuses should fail the start, as it would without Kindred, and not the guest later.
        relayed.read(0, &mut [ZERO_BLOCK], Instant::now(), &|| true)?;
        let watched = Arc::downgrade(&relayed.sources);
        std::thread::spawn(move || keep_connected(&watched));
        Ok(relayed)
    }
}

/// What every export of a relay has in common.
macro_rules! read_only_export {
    () => {
        fn is_read_only(&self) -> bool {
            true
        }

        fn memory(&self) -> &Arc<Budget> {
            &self.memory
        }

        fn vm_budget(&self) -> Option<VmBudget> {
            None
        }

        fn try_read(&self, _: u64, _: &mut [Block]) -> bool {
            false
        }

        fn change(&self, _: Change, _: StillWanted) -> Result<(), Fault> {
            Err(Fault::ReadOnly)
        }

        fn flush(&self, _: StillWanted) -> Result<(), Fault> {
            Ok(())
        }
    };
}

impl NbdExport for RelayedBase {
    read_only_export!();

    fn size(&self) -> u64 {
        self.sources.files.base.size
    }

    fn read(&self, first: u64, out: &mut [Block], _: Instant, _: StillWanted) -> Result<(), Fault> {
        let Sources { cache, files } = &*self.sources;
        let cached = cache.request(|session| session.pool.read(first, out));
        Ok(cached.map_or_else(|| files.read(first, out), Ok)?)
    }

    fn extents(&self, offset: u64, length: u32, _: StillWanted) -> Result<Vec<Extent>, Fault> {
        let Sources { cache, files } = &*self.sources;
        let cached = cache.request(|CacheSession { pool, extents }| {
            extents.get(self.size(), offset, length, |offset, length| pool.extents(offset, length))
        });
        Ok(cached.map_or_else(|| files.extents(offset, length), Ok)?)
    }
}

/// Stands under an image whose header names no backing file, as after virt-clone. QEMU reads zeroes past its end too.
pub(super) struct EmptyBase {
    memory: Arc<Budget>,
}

impl Default for EmptyBase {
    fn default() -> Self {
        Self { memory: Budget::new(MEMORY_IN_FLIGHT) }
    }
}

impl NbdExport for EmptyBase {
    read_only_export!();

    fn size(&self) -> u64 {
        BLOCK
    }

    fn read(&self, _: u64, out: &mut [Block], _: Instant, _: StillWanted) -> Result<(), Fault> {
        out.fill(ZERO_BLOCK);
        Ok(())
    }

    fn extents(&self, _: u64, length: u32, _: StillWanted) -> Result<Vec<Extent>, Fault> {
        Ok(vec![Extent { length, is_hole: true }])
    }
}
