//! An open image's digest file, kept consistent with the image through crashes.
//!
//! The file is *clean*, with the image's stamp in its header, only while image and digests are both durable and agree.
//! It is durably marked *dirty* before any write. Digests that are found dirty, or under another stamp, are thrown
//! away. So are those in a file that another program has written while the store had it open.

use std::fs::{self, File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use protocol::store::Digest;

use crate::files::Stamp;
use crate::files::digests::{self, DigestFile, Header};

/// If the digest file fails, as on a full disk, the image is served without it.
pub(super) struct DigestTable {
    path: PathBuf,
    file: Option<DigestFile>,
    usable: AtomicBool,
    /// It is unusable only for now: `digest` or `verify` has the file, or it was overwritten.
    can_reopen: AtomicBool,
    clean: Mutex<bool>,
    /// The file's [generation](DigestFile::generation) as the store left it.
    generation: Mutex<u64>,
}

impl DigestTable {
    pub(super) fn open(image_path: &Path, image: &File, stamp: Stamp) -> io::Result<Self> {
        let path = digests::beside(image_path);
        let mut file = DigestFile::open_or_create(&path, image.metadata()?.mode())
            .inspect_err(|error| {
                tracing::warn!("no digests are kept in {}: {error}", path.display())
            })
            .ok();
        // `digest` or `verify` may hold the lock for hours, so the image is served without digests meanwhile.
        let is_busy = file
            .take_if(|file| matches!(file.0.try_lock(), Err(TryLockError::WouldBlock)))
            .is_some();
        let is_valid = file
            .as_ref()
            .is_some_and(|file| file.header().is_ok_and(|header| header.stamp == Some(stamp)));
        let table = Self {
            path,
            usable: file.is_some().into(),
            file,
            can_reopen: is_busy.into(),
            clean: is_valid.into(),
            generation: Mutex::new(rand::random()),
        };
        table.with_file(|file| file.set_generation(*table.generation.lock()));
        if !is_valid {
            table.modify(|file| {
                file.set_header(&Header::default()).and_then(|()| file.forget_all())
            });
            // What an earlier run or another program wrote may still be only in memory.
            image.sync_data()?;
            table.mark_clean(stamp);
        }
        Ok(table)
    }

    pub(super) fn can_reopen(&self) -> bool {
        self.can_reopen.load(Ordering::Acquire)
    }

    pub(super) fn is_usable(&self) -> bool {
        self.usable.load(Ordering::Acquire)
    }

    fn with_file<T>(&self, work: impl FnOnce(&DigestFile) -> io::Result<T>) -> Option<T> {
        let file = self.file.as_ref().filter(|_| self.is_usable())?;
        work(file)
            .inspect_err(|error| {
                tracing::warn!("giving up on {}: {error}", self.path.display());
                self.abandon();
            })
            .ok()
    }

    fn check_generation(&self, file: &DigestFile, expected: u64) -> io::Result<()> {
        if file.generation()? == expected {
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

    /// Changes the file and raises its generation, so that any earlier copy of it can be recognised.
    fn modify(&self, change: impl FnOnce(&DigestFile) -> io::Result<()>) {
        self.with_file(|file| {
            let mut generation = self.generation.lock();
            self.check_generation(file, *generation)?;
            change(file)?;
            self.check_generation(file, *generation)?;
            *generation = generation.wrapping_add(1);
            file.set_generation(*generation)
        });
    }

    pub(super) fn abandon(&self) {
        self.usable.store(false, Ordering::Release);
        // Truncating or deleting is enough. If both fail, the header's stamp stops matching with the image's next
        // change.
        if self
            .file
            .as_ref()
            .is_some_and(|file| file.0.set_len(0).and_then(|()| file.0.sync_all()).is_err())
        {
            fs::remove_file(&self.path).ok();
        }
    }

    pub(super) fn get(&self, blocks: Range<u64>) -> Vec<Digest> {
        let digests = self.with_file(|file| {
            let digests = file.get(blocks.clone())?;
            // A copy writes the header first, so one that has reached these digests has already changed the generation.
            self.check_generation(file, *self.generation.lock())?;
            Ok(digests)
        });
        digests.unwrap_or_else(|| vec![Digest::UNKNOWN; (blocks.end - blocks.start) as usize])
    }

    pub(super) fn set(&self, first: u64, digests: &[Digest]) {
        self.modify(|file| file.set(first, digests));
    }

    pub(super) fn forget(&self, blocks: Range<u64>) {
        self.modify(|file| file.forget(blocks));
    }

    pub(super) fn forget_all(&self) {
        self.mark_dirty();
        self.modify(DigestFile::forget_all);
    }

    /// False while the state is being changed, since that takes a sync and this must not wait.
    pub(super) fn is_clean(&self) -> bool {
        self.clean.try_lock().is_some_and(|clean| *clean)
    }

    /// Call before every write.
    pub(super) fn mark_dirty(&self) {
        let mut clean = self.clean.lock();
        if !std::mem::take(&mut *clean) {
            return;
        }
        self.modify(|file| file.set_header(&Header::default()));
        if self.file.is_none() && self.can_reopen() {
            // The digests that `digest` or `verify` is working on are about to be wrong.
            fs::remove_file(&self.path).ok();
        }
    }

    /// The image must be durable, with no write under way.
    pub(super) fn mark_clean(&self, stamp: Stamp) {
        let mut clean = self.clean.lock();
        self.modify(|file| file.set_header(&Header { stamp: Some(stamp), ..Header::default() }));
        *clean = true;
    }
}
