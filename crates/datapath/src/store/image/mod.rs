//! One open image: its leases, flushes and checkpoints, and how changes by other programs are noticed.

pub(super) mod access;
pub(super) mod claims;
mod digest_table;
mod formats;
pub(super) mod last_writer;
mod leases;
mod mtime_bound;
mod range_locks;
pub(super) mod read;
pub(super) mod write;

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard, RwLock};
use protocol::store::claims::{FileId, ImageRefusal};
use protocol::store::{Durability, Extent, Fault, Grant, Holder, ToCache};

use self::access::ImageAccess;
use self::digest_table::DigestTable;
use self::last_writer::LastWriter;
use self::leases::Leases;
use self::mtime_bound::MtimeBound;
use self::range_locks::RangeLocks;
use super::counters::SYNCS;
use crate::blocks::{BLOCK, SECTOR};
use crate::failure::Failure;
use crate::files::{self, Stamp};

/// After this long without a write, the digests are marked clean, and so survive a crash.
const IDLE_AFTER: Duration = Duration::from_secs(5);

/// Locked for reading by every read and write, so locking it for writing keeps them all out.
struct ImageFile {
    file: File,
    size: u64,
    writable: bool,
    digests: DigestTable,
}

/// What is needed to tell another program's changes from the store's own.
struct ChangeTracker {
    /// As the store itself last left the file.
    stamp: Stamp,
    /// The size changed during a write of the store's own, whose stamp would otherwise hide that.
    was_resized: bool,
    /// The number of writes in progress.
    writes: usize,
    written: Instant,
}

/// It stays with the file that it opened, whatever happens to that file's name.
pub(super) struct Image {
    path: Arc<PathBuf>,
    pub(super) leases: Leases,
    pub(super) id: FileId,
    pub(super) access: Mutex<ImageAccess>,
    open: RwLock<ImageFile>,
    ranges: RangeLocks,
    tracker: Mutex<ChangeTracker>,
    /// Also held while the file is synced.
    last_writer: Mutex<LastWriter>,
    /// A copy of the last writer's id, so that its further writes need not wait for the lock that a sync holds.
    writer: Mutex<Option<Holder>>,
    mtime_bound: MtimeBound,
}

/// The file, and whether it may be written.
pub(super) fn open_file(path: &Path) -> io::Result<(File, bool)> {
    // Root may write anything, but a file without write permission is meant to stay as it is.
    let writable = !std::fs::metadata(path)?.permissions().readonly();
    match File::options().read(true).write(writable).open(path) {
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
            ) =>
        {
            Ok((File::open(path)?, false))
        }
        file => Ok((file?, writable)),
    }
}

impl ImageFile {
    fn blocks_of(&self, offset: u64, length: u64) -> Result<Range<u64>, Fault> {
        // QEMU writes a last sector whole, and the file then grows to hold it.
        let limit = self.size.next_multiple_of(SECTOR);
        let end =
            offset.checked_add(length).filter(|&end| end <= limit).ok_or(Fault::OutOfRange)?;
        Ok(offset / BLOCK..end.div_ceil(BLOCK))
    }
}

impl Image {
    pub(super) fn open(
        path: PathBuf,
        (file, writable): (File, bool),
        id: FileId,
        mut last_writer: LastWriter,
        mut access: ImageAccess,
        writable_from: Instant,
    ) -> io::Result<Self> {
        let stamp = Stamp::of_file(&file)?.settled();
        if last_writer.mtime_bound().is_some_and(|mtime_bound| stamp.modified > mtime_bound) {
            access.note_foreign_write();
        }
        last_writer.set_mtime_bound(Some(stamp.modified)).ok();
        Ok(Self {
            open: ImageFile {
                digests: DigestTable::open(&path, &file, stamp)?,
                file,
                size: stamp.size,
                writable,
            }
            .into(),
            path: path.into(),
            leases: Leases::new(writable_from),
            id,
            access: access.into(),
            ranges: RangeLocks::default(),
            tracker: Mutex::new(ChangeTracker {
                stamp,
                was_resized: false,
                writes: 0,
                written: Instant::now(),
            }),
            last_writer: last_writer.into(),
            writer: Mutex::default(),
            mtime_bound: MtimeBound::idle(),
        })
    }

    pub(super) fn lease(
        &self,
        holder: Holder,
        held: Option<u64>,
        cache: &Sender<ToCache>,
    ) -> Result<Grant, Fault> {
        self.detect_changes()?;
        let lease = self.leases.grant(holder, held, cache);
        // A renewal must not wait for a sync, and its cache ignores this field.
        let durability = if held == Some(lease) {
            Durability::Pending
        } else {
            self.last_writer.lock().durability(holder)
        };
        let found = self.open.read().file.metadata()?;
        // As with any file, a change of permissions counts for those who open it afterwards.
        let writable = !found.permissions().readonly() && self.make_writable();
        Ok(Grant {
            lease,
            file: self.id.inode,
            size: self.open.read().size,
            allocated: found.blocks().saturating_mul(512),
            writable,
            durability,
        })
    }

    /// Reopens a file that had no write permission when it was opened. Returns whether it can be written.
    pub(super) fn make_writable(&self) -> bool {
        let same_file = match &*self.open.read() {
            ImageFile { writable: true, .. } => return true,
            ImageFile { file, .. } => format!("/proc/self/fd/{}", file.as_raw_fd()),
        };
        let Ok(file) = File::options().read(true).write(true).open(same_file) else { return false };
        let mut open = self.open.write();
        if !open.writable {
            open.file = file;
            open.writable = true;
        }
        true
    }

    pub(super) fn stamp(&self) -> io::Result<Stamp> {
        Stamp::of_file(&self.open.read().file)
    }

    fn has_changed(&self, open: &ImageFile) -> bool {
        let tracker = self.tracker.lock();
        let is_idle = tracker.writes == 0;
        tracker.was_resized
            || (is_idle && Stamp::of_file(&open.file).is_ok_and(|stamp| stamp != tracker.stamp))
    }

    pub(super) fn detect_changes(&self) -> io::Result<()> {
        let has_changed = self.has_changed(&self.open.read());
        if has_changed { self.invalidate(Self::has_changed) } else { Ok(()) }
    }

    /// Drops the digests and revokes all leases, if `still_needed` holds once all I/O has been locked out.
    fn invalidate(&self, still_needed: impl Fn(&Self, &ImageFile) -> bool) -> io::Result<()> {
        let mut open = self.open.write();
        if still_needed(self, &open) {
            tracing::warn!(
                "{} was changed by another program; its digests are made anew",
                self.path.display()
            );
            self.leases.revoke_all();
            open.digests.forget_all();
            let stamp = Stamp::of_file(&open.file)?.settled();
            open.size = stamp.size;
            let mut tracker = self.tracker.lock();
            let was_written = stamp.modified > tracker.stamp.modified;
            tracker.stamp = stamp;
            tracker.was_resized = false;
            drop(tracker);
            if was_written {
                self.access.lock().note_foreign_write();
            }
            self.checkpoint_locked(&open);
        }
        Ok(())
    }

    /// Syncs the file, and returns the last writer's record still locked.
    fn sync(&self, open: &ImageFile) -> io::Result<MutexGuard<'_, LastWriter>> {
        let mut last_writer = self.last_writer.lock();
        SYNCS.fetch_add(1, Relaxed);
        let Err(error) = open.file.sync_data() else { return Ok(last_writer) };
        tracing::error!("cannot make {} durable: {error}", self.path.display());
        open.digests.abandon();
        self.leases.revoke_all();
        last_writer.sync_failed();
        Err(error)
    }

    /// A cache that `knows_claims` judges for itself whether it had writes to lose.
    pub(super) fn flush(&self, holder: Holder, knows_claims: bool) -> Result<(), Fault> {
        let open = self.open.read();
        let mut last_writer = self.sync(&open)?;
        if knows_claims && last_writer.has_lost_writes(holder) {
            return Err(Fault::Refused(ImageRefusal::WritesLost));
        }
        let is_durable = last_writer.flush(holder);
        if is_durable { Ok(()) } else { Err(Failure::SyncFailed.into()) }
    }

    pub(super) fn extents(&self, offset: u64, length: u32) -> Result<Vec<Extent>, Fault> {
        let open = self.open.read();
        open.blocks_of(offset, length.into())?;
        Ok(files::extents(&open.file, offset, length))
    }

    pub(super) fn is_idle(&self) -> bool {
        self.tracker.lock().written.elapsed() > IDLE_AFTER
    }

    pub(super) fn renew_mtime_bound(&self) {
        let _no_checkpoint_meanwhile = self.open.read();
        if self.writer.lock().is_none() {
            return;
        }
        let tracker = self.tracker.lock();
        let modified = tracker.stamp.modified;
        let written = tracker.written;
        drop(tracker);
        self.mtime_bound.renew(&self.last_writer, modified, written);
    }

    /// Syncs the image and marks its digests clean. Returns whether it may be closed.
    pub(super) fn checkpoint(&self) -> bool {
        if !self.open.read().digests.is_clean() {
            // The slow part first, while reads and writes can go on.
            self.sync(&self.open.read()).ok();
            self.checkpoint_locked(&self.open.write());
        }
        !self.last_writer.lock().has_unreported_error()
    }

    pub(super) fn needs_checkpoint(&self) -> bool {
        self.open
            .try_read()
            .is_some_and(|open| open.digests.can_reopen() || !open.digests.is_clean())
    }

    /// Reopens the digest file, if it was out of use for a temporary reason.
    pub(super) fn reopen_digests(&self) -> io::Result<()> {
        if !self.open.read().digests.can_reopen() {
            return Ok(());
        }
        let mut open = self.open.write();
        let stamp = Stamp::of_file(&open.file)?;
        // The digests beside that name may be another file's by now.
        if Stamp::of_path(&self.path).is_ok_and(|named| named == stamp) {
            self.checkpoint_locked(&open);
            open.digests = DigestTable::open(&self.path, &open.file, stamp.settled())?;
        }
        Ok(())
    }

    /// Syncs, and records that image and digests are clean. The caller must have locked out all writes.
    fn checkpoint_locked(&self, open: &ImageFile) {
        *self.writer.lock() = None;
        let stamp = self.tracker.lock().stamp;
        if let Ok(mut last_writer) = self.sync(open) {
            last_writer.mark_idle(stamp.modified);
        }
        self.mtime_bound.mark_idle();
        open.digests.mark_clean(stamp.settled());
    }
}
