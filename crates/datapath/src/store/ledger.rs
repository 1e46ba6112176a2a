//! Keeps an image's digest file true through crashes.
//!
//! The header is *sealed* with the image's stamp only while image and digests are both durable and agree. It is durably
//! unsealed before any write. Digests that are found unsealed, or under another stamp, are thrown away.
//! So are those in a file that another program has written while the store had it open.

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
    /// It is unusable for a reason that passes: a command has the file, or it was overwritten.
    can_reopen: AtomicBool,
    sealed: Mutex<bool>,
    /// The file's [mark](DigestFile::mark) as the store left it.
    mark: Mutex<u64>,
}

impl Ledger {
    pub(super) fn open(image_path: &Path, image: &File, stamp: Stamp) -> io::Result<Self> {
        let path = digests::beside(image_path);
        let mut file = DigestFile::open_or_create(&path, image.metadata()?.mode())
            .inspect_err(|error| {
                tracing::warn!("no digests are kept in {}: {error}", path.display())
            })
            .ok();
        // `digest` or `verify` may take hours, and nobody waits for them.
        let is_busy = file
            .take_if(|file| matches!(file.0.try_lock(), Err(TryLockError::WouldBlock)))
            .is_some();
        let is_true = file
            .as_ref()
            .is_some_and(|file| file.header().is_ok_and(|header| header.stamp == Some(stamp)));
        let ledger = Self {
            path,
            usable: file.is_some().into(),
            file,
            can_reopen: is_busy.into(),
            sealed: is_true.into(),
            mark: Mutex::new(rand::random()),
        };
        ledger.access(|file| file.set_mark(*ledger.mark.lock()));
        if !is_true {
            ledger
                .keep(|file| file.set_header(&Header::default()).and_then(|()| file.forget_all()));
            // What an earlier run or another program wrote may still be only in memory.
            image.sync_data()?;
            ledger.seal(stamp);
        }
        Ok(ledger)
    }

    pub(super) fn can_reopen(&self) -> bool {
        self.can_reopen.load(Ordering::Acquire)
    }

    pub(super) fn is_usable(&self) -> bool {
        self.usable.load(Ordering::Acquire)
    }

    fn access<T>(&self, work: impl FnOnce(&DigestFile) -> io::Result<T>) -> Option<T> {
        let file = self.file.as_ref().filter(|_| self.is_usable())?;
        work(file)
            .inspect_err(|error| {
                tracing::warn!("giving up on {}: {error}", self.path.display());
                self.abandon();
            })
            .ok()
    }

    fn check_mark(&self, file: &DigestFile, expected: u64) -> io::Result<()> {
        if file.mark()? == expected {
            return Ok(());
        }
        // The other program may still be writing, so the next digests go into a new file.
        let ours = file.0.metadata()?.ino();
        if fs::metadata(&self.path).is_ok_and(|found| found.ino() == ours) {
            fs::remove_file(&self.path)?;
        }
        self.can_reopen.store(true, Ordering::Release);
        Err(io::Error::other("another program has written to it"))
    }

    /// Any copy from before this change has an older mark after it.
    fn keep(&self, change: impl FnOnce(&DigestFile) -> io::Result<()>) {
        self.access(|file| {
            let mut mark = self.mark.lock();
            self.check_mark(file, *mark)?;
            change(file)?;
            self.check_mark(file, *mark)?;
            *mark = mark.wrapping_add(1);
            file.set_mark(*mark)
        });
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
        let digests = self.access(|file| {
            let digests = file.get(blocks.clone())?;
            // A copy is written from its start, so one that has reached these digests has changed the mark.
            self.check_mark(file, *self.mark.lock())?;
            Ok(digests)
        });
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

    /// It does not wait for a change of the seal, which takes a sync.
    pub(super) fn is_sealed(&self) -> bool {
        self.sealed.try_lock().is_some_and(|sealed| *sealed)
    }

    /// Call before every write.
    pub(super) fn unseal(&self) {
        let mut sealed = self.sealed.lock();
        if !std::mem::take(&mut *sealed) {
            return;
        }
        self.keep(|file| file.set_header(&Header::default()));
        if self.file.is_none() && self.can_reopen() {
            // What the command is making or checking is about to be wrong.
            fs::remove_file(&self.path).ok();
        }
    }

    /// The image must be durable, with no write under way.
    pub(super) fn seal(&self, stamp: Stamp) {
        let mut sealed = self.sealed.lock();
        self.keep(|file| file.set_header(&Header { stamp: Some(stamp), ..Header::default() }));
        *sealed = true;
    }
}
