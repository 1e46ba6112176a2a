//! Keeps an image's digest file true through crashes.
//!
//! The header is *sealed* with the image's stamp only while image and digests are both durable and agree. It is durably
//! unsealed before any write. Digests that are found unsealed, or under another stamp, are thrown away.

use std::fs::{self, File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use protocol::store::{Digest, Holder};

use crate::digests::{self, DigestFile, Header};
use crate::files::Stamp;

/// If the digest file fails, as on a full disk, the image is served without it.
pub(super) struct Ledger {
    path: PathBuf,
    file: Option<DigestFile>,
    usable: AtomicBool,
    header: Mutex<Header>,
}

impl Ledger {
    /// `distrust` throws the digests away whatever the header says.
    pub(super) fn open(
        image_path: &Path,
        image: &File,
        stamp: Stamp,
        distrust: bool,
    ) -> io::Result<Self> {
        let path = digests::beside(image_path);
        let file = DigestFile::open_or_create(&path, image.metadata()?.mode());
        let file = file
            .inspect_err(|error| {
                tracing::warn!("no digests are kept in {}: {error}", path.display())
            })
            .ok();
        if file
            .as_ref()
            .is_some_and(|file| matches!(file.0.try_lock(), Err(TryLockError::WouldBlock)))
        {
            tracing::info!("waiting for the command that has {} open", path.display());
            file.iter().try_for_each(|file| file.0.lock())?;
        }
        let header = file.as_ref().and_then(|file| file.header().ok()).unwrap_or_default();
        let is_true = header.stamp == Some(stamp) && !distrust;
        let ledger = Self { path, usable: file.is_some().into(), file, header: Mutex::new(header) };
        if !is_true {
            ledger.keep(DigestFile::forget_all);
            // What an earlier run or another program wrote may still be only in memory.
            image.sync_data()?;
            ledger.seal(stamp);
        }
        Ok(ledger)
    }

    /// Lets another ledger open the file.
    pub(super) fn retire(&mut self) {
        self.file = None;
    }

    pub(super) fn is_usable(&self) -> bool {
    self.usable.load(Ordering::Acquire)
}

fn keep(&self, change: impl FnOnce(&DigestFile) -> io::Result<()>) {
        if let Some(file) = self.file.as_ref().filter(|_| self.is_usable())
            && let Err(error) = change(file)
        {
            tracing::warn!("giving up on {}: {error}", self.path.display());
            self.abandon();
        }
    }

    pub(super) fn abandon(&self) {
        self.usable.store(false, Ordering::Release);
        // Either is enough. If both fail, the image's next stamp is what tells.
        if self
            .file
            .as_ref()
            .is_some_and(|file| file.0.set_len(0).and_then(|()| file.0.sync_all()).is_err())
        {
            fs::remove_file(&self.path).ok();
        }
    }

    pub(super) fn get(&self, blocks: Range<u64>) -> Vec<Digest> {
        let mut digests = None;
        self.keep(|file| file.get(blocks.clone()).map(|found| digests = Some(found)));
        digests.unwrap_or_else(|| vec![Digest::UNKNOWN; (blocks.end - blocks.start) as usize])
    }

    pub(super) fn set(&self, first: u64, digests: &[Digest]) {
        self.keep(|file| file.set(first, digests));
    }

    pub(super) fn forget(&self, blocks: Range<u64>) {
        self.keep(|file| file.forget(blocks));
    }

    pub(super) fn last_writer(&self) -> Option<Holder> {
        self.header.lock().last_writer
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.header.lock().stamp.is_some()
    }

    /// Call before every write. `sync` makes the image durable, which a change of writer needs.
    pub(super) fn unseal(&self, writer: Holder, sync: impl FnOnce()) {
        let mut header = self.header.lock();
        let wanted = Header { last_writer: Some(writer), ..Header::default() };
        if *header != wanted {
            if header.stamp.is_none() {
                sync();
            }
            self.keep(|file| file.set_header(&wanted));
            *header = wanted;
        }
    }

    /// The image must be durable, with no write under way.
    pub(super) fn seal(&self, stamp: Stamp) {
        let mut header = self.header.lock();
        *header =
            Header { stamp: Some(stamp), last_writer: header.last_writer, ..Header::default() };
        self.keep(|file| file.set_header(&header));
    }
}
