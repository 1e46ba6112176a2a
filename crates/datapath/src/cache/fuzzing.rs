//! The real NBD server over a disk in memory, for the fuzzer.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, LazyLock};

use model::{Block, Bytes};
use parking_lot::Mutex;
use protocol::store::claims::FileId;
use protocol::store::{Digest, Extent, Fault, Owner};

use super::disks::Disk;
use super::export::Export;
use super::shared::SharedCache;
use crate::blocks::BLOCK;
use crate::budget::Budget;
use crate::content::ContentCache;
use crate::nbd;
use crate::nbd::export::{Change, ExportError, ExportList, NbdExport, StillWanted};

/// Not a whole number of blocks, and large enough for a request that goes in pieces.
pub const SIZE: u64 = (3 << 19) + 100;
/// Requests that touch this block fail.
const BAD_BLOCK: u64 = 350;
/// Each byte of the disk is this.
pub const CONTENT: u8 = 0xa5;

static SHARED: LazyLock<Option<Arc<SharedCache>>> = LazyLock::new(|| {
    let size = Bytes::kib(64);
    Some(SharedCache::new(size, ContentCache::new(size, drop).ok()?))
});

/// What the server did for one client.
#[derive(Debug, Default)]
pub struct Outcome {
    pub replies: Vec<u8>,
    /// The end of the furthest range that it asked the disk for, in bytes.
    pub furthest_read: u64,
    pub furthest_write: u64,
    pub wrote_read_only: bool,
}

struct MemoryDisk {
    memory: Arc<Budget>,
    is_read_only: bool,
    outcome: Arc<Mutex<Outcome>>,
}

impl MemoryDisk {
    fn note_read(&self, end: u64) {
        let mut outcome = self.outcome.lock();
        outcome.furthest_read = outcome.furthest_read.max(end);
    }
}

impl Disk for MemoryDisk {
    fn memory(&self) -> &Arc<Budget> {
        &self.memory
    }

    fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool {
        first.is_multiple_of(2) && self.read(owner, first, out, &|| true).is_ok()
    }

    fn read(&self, _: Owner, first: u64, out: &mut [Block], _: StillWanted) -> Result<(), Fault> {
        let blocks = first..first + out.len() as u64;
        self.note_read(blocks.end * BLOCK);
        out.as_flattened_mut().fill(CONTENT);
        if blocks.contains(&BAD_BLOCK) {
            Err(std::io::Error::from_raw_os_error(libc::EIO).into())
        } else {
            Ok(())
        }
    }

    fn change(&self, _: Owner, change: Change, _: StillWanted) -> Result<(), Fault> {
        let mut outcome = self.outcome.lock();
        outcome.furthest_write = outcome.furthest_write.max(change.bytes().end);
        outcome.wrote_read_only |= self.is_read_only;
        if change.bytes().contains(&(BAD_BLOCK * BLOCK)) { Err(Fault::NoSpace) } else { Ok(()) }
    }

    fn flush(&self, _: StillWanted) -> Result<(), Fault> {
        Ok(())
    }

    fn extents(&self, offset: u64, length: u32, _: StillWanted) -> Result<Vec<Extent>, Fault> {
        self.note_read(offset + u64::from(length));
        let lengths = [length - length / 2, length / 2].into_iter().filter(|&length| length > 0);
        Ok(lengths.zip([false, true]).map(|(length, is_hole)| Extent { length, is_hole }).collect())
    }

    fn stamp(&self, _: StillWanted) -> Result<Option<Digest>, Fault> {
        Ok(None)
    }
}

struct Disks(Arc<Mutex<Outcome>>);

impl ExportList for Disks {
    fn names(&self) -> Vec<String> {
        vec!["rw".to_owned(), "ro".to_owned()]
    }

    fn open(&self, name: &str) -> Result<Box<dyn NbdExport>, ExportError> {
        let shared =
            SHARED.clone().filter(|_| ["rw", "ro"].contains(&name)).ok_or(Fault::NoSuchImage)?;
        let read_only = name == "ro";
        let memory = Budget::new(1 << 20);
        let disk = MemoryDisk { memory, is_read_only: read_only, outcome: self.0.clone() };
        let file = FileId::from_inode(0);
        Ok(Box::new(Export { read_only, ..Export::new(Arc::new(disk), SIZE, file, shared) }))
    }
}

/// Sends these bytes as a client, takes up to `max_replies` bytes, and returns when the server has ended.
pub fn converse(bytes: &[u8], max_replies: u64) -> std::io::Result<Outcome> {
    let (client, server) = UnixStream::pair()?;
    let disks = Disks(Arc::default());
    let mut replies = Vec::new();
    std::thread::scope(|threads| {
        threads.spawn(|| nbd::server::serve(server, &disks));
        threads.spawn(|| {
            // The server may hang up before it has read it all.
            (&client).write_all(bytes).ok();
            client.shutdown(Shutdown::Write).ok();
        });
        (&client).take(max_replies).read_to_end(&mut replies).ok();
        client.shutdown(Shutdown::Both).ok();
    });
    let outcome = std::mem::take(&mut *disks.0.lock());
    Ok(Outcome { replies, ..outcome })
}
