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
use protocol::store::Digest;

use crate::digests::{self, DigestFile, Header};
use crate::files::Stamp;

/// If the digest file fails, as on a full disk, the image is served without it.
pub(super) struct Ledger {
    path: PathBuf,
    file: Option<DigestFile>,
    usable: AtomicBool,
    sealed: Mutex<bool>,
}

impl Ledger {
    pub(super) fn open(image_path: &Path, image: &File, stamp: Stamp) -> io::Result<Self> {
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
        let is_true = file
            .as_ref()
            .is_some_and(|file| file.header().is_ok_and(|header| header.stamp == Some(stamp)));
        let ledger = Self { path, usable: file.is_some().into(), file, sealed: is_true.into() };
        if !is_true {
            ledger
                .keep(|file| file.set_header(&Header::default()).and_then(|()| file.forget_all()));
            // What an earlier run or another program wrote may still be only in memory.
            image.sync_data()?;
            ledger.seal(stamp);
        }
        Ok(ledger)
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

    pub(super) fn forget_all(&self) {
        self.unseal();
        self.keep(DigestFile::forget_all);
    }

    pub(super) fn is_sealed(&self) -> bool {
        *self.sealed.lock()
    }

    /// Call before every write.
    pub(super) fn unseal(&self) {
        let mut sealed = self.sealed.lock();
        if std::mem::take(&mut *sealed) {
            self.keep(|file| file.set_header(&Header::default()));
        }
    }

    /// The image must be durable, with no write under way.
    pub(super) fn seal(&self, stamp: Stamp) {
        let mut sealed = self.sealed.lock();
        self.keep(|file| file.set_header(&Header { stamp: Some(stamp), ..Header::default() }));
        *sealed = true;
    }
}
