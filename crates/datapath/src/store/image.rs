//! One open image: reads and writes that keep data and digests in step, and a watch for changes by others.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use model::{Block, Bytes};
use parking_lot::{Mutex, MutexGuard, RwLock};
use protocol::claims::{FileId, Refusal};
use protocol::store::{Digest, Durability, Extent, Fault, Grant, Holder, ToCache};

use super::custody::Custody;
use super::formats;
use super::horizon::Horizon;
use super::leases::Leases;
use super::ledger::Ledger;
use super::library::Library;
use super::metrics::SYNCS;
use super::range_locks::RangeLocks;
use super::users::Users;
use crate::blocks::{BLOCK, SECTOR, runs};
use crate::content::{LoadError, Scope, ZERO_BLOCK, ZERO_DIGEST, digest_of};
use crate::files::{self, Stamp};

/// After this long without a write, the digests are sealed, and so survive a crash.
const QUIET: Duration = Duration::from_secs(5);

struct Open {
    file: File,
    size: u64,
    writable: bool,
    ledger: Ledger,
}

struct Watch {
    /// As the store itself last left the file.
    stamp: Stamp,
    /// The size changed during a write of the store's own, whose stamp would otherwise hide that.
    was_resized: bool,
    writes: usize,
    written: Instant,
}

/// It stays with the file that it opened, whatever happens to that file's name.
pub(super) struct Image {
    path: Arc<PathBuf>,
    pub(super) leases: Leases,
    pub(super) id: FileId,
    pub(super) users: Mutex<Users>,
    open: RwLock<Open>,
    ranges: RangeLocks,
    watch: Mutex<Watch>,
    /// Also held while the file is synced.
    custody: Mutex<Custody>,
    /// The custody's writer, for the writes that must not wait for a sync.
    writer: Mutex<Option<Holder>>,
    horizon: Horizon,
}

/// The answer to a read.
pub(super) struct Found {
    /// Of the blocks read and of those asked for ahead.
    pub(super) digests: Vec<Digest>,
    pub(super) blocks: Vec<Block>,
    /// The places, in both lists, of the blocks that were wanted.
    pub(super) loaded: Vec<usize>,
}

/// What a write does to one extent.
pub(super) enum Change<'a> {
    Bytes(&'a [u8]),
    Zeroes { length: u64, deallocate: bool },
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

impl Open {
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
        mut custody: Custody,
        mut users: Users,
        writable_from: Instant,
    ) -> io::Result<Self> {
        let stamp = Stamp::of_file(&file)?.settled();
        if custody.horizon().is_some_and(|horizon| stamp.modified > horizon) {
            users.note_foreign_write();
        }
        custody.set_horizon(Some(stamp.modified)).ok();
        Ok(Self {
            open: Open {
                ledger: Ledger::open(&path, &file, stamp)?,
                file,
                size: stamp.size,
                writable,
            }
            .into(),
            path: path.into(),
            leases: Leases::new(writable_from),
            id,
            users: users.into(),
            ranges: RangeLocks::default(),
            watch: Mutex::new(Watch {
                stamp,
                was_resized: false,
                writes: 0,
                written: Instant::now(),
            }),
            custody: custody.into(),
            writer: Mutex::default(),
            horizon: Horizon::at_rest(),
        })
    }

    pub(super) fn lease(
        &self,
        holder: Holder,
        held: Option<u64>,
        cache: &Sender<ToCache>,
    ) -> Result<Grant, Fault> {
        self.notice_changes()?;
        let lease = self.leases.grant(holder, held, cache);
        // A renewal does not wait for a sync, and its cache does not ask.
        let fate = if held == Some(lease) {
            Durability::Pending
        } else {
            self.custody.lock().fate(holder)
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
            fate,
        })
    }

    /// For a file that had no write permission when it was opened. Returns whether it can be written.
    pub(super) fn make_writable(&self) -> bool {
        let same_file = match &*self.open.read() {
            Open { writable: true, .. } => return true,
            Open { file, .. } => format!("/proc/self/fd/{}", file.as_raw_fd()),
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

    fn has_changed(&self, open: &Open) -> bool {
        let watch = self.watch.lock();
        let is_idle = watch.writes == 0;
        watch.was_resized
            || (is_idle && Stamp::of_file(&open.file).is_ok_and(|stamp| stamp != watch.stamp))
    }

    pub(super) fn notice_changes(&self) -> io::Result<()> {
        let has_changed = self.has_changed(&self.open.read());
        if has_changed { self.start_afresh(Self::has_changed) } else { Ok(()) }
    }

    /// Throws away all that the store and the caches believe about the file, if `still_needed`.
    fn start_afresh(&self, still_needed: impl Fn(&Self, &Open) -> bool) -> io::Result<()> {
        let mut open = self.open.write();
        if still_needed(self, &open) {
            tracing::warn!(
                "{} was changed by another program; its digests are made anew",
                self.path.display()
            );
            self.leases.revoke_all();
            open.ledger.forget_all();
            let stamp = Stamp::of_file(&open.file)?.settled();
            open.size = stamp.size;
            let mut watch = self.watch.lock();
            let was_written = stamp.modified > watch.stamp.modified;
            watch.stamp = stamp;
            watch.was_resized = false;
            drop(watch);
            if was_written {
                self.users.lock().note_foreign_write();
            }
            self.come_to_rest(&open);
        }
        Ok(())
    }

    /// Loads only the blocks whose digest is `wanted`, and those that have none yet.
    pub(super) fn read(
        &self,
        library: &Library,
        scope: &Scope,
        blocks: Range<u64>,
        ahead: [u16; 2],
        wanted: impl Fn(&Digest) -> bool,
    ) -> Result<Found, Fault> {
        match self.try_read(library, scope, blocks.clone(), ahead, &wanted) {
            Err(LoadError::Mismatch) => self.start_afresh(|_, _| true)?,
            Err(LoadError::Source(fault)) => return Err(fault),
            Ok(found) => return Ok(found),
        }
        self.try_read(library, scope, blocks, ahead, &wanted).map_err(|error| match error {
            LoadError::Source(fault) => fault,
            LoadError::Mismatch => Fault::Io("another program keeps changing the image".to_owned()),
        })
    }

    fn try_read(
        &self,
        library: &Library,
        scope: &Scope,
        blocks: Range<u64>,
        [before, after]: [u16; 2],
        wanted: &impl Fn(&Digest) -> bool,
    ) -> Result<Found, LoadError<Fault>> {
        let open = self.open.read();
        let start = blocks
            .start
            .checked_sub(before.into())
            .filter(|_| blocks.end <= open.size.div_ceil(BLOCK));
        let start = start.ok_or(LoadError::Source(Fault::OutOfRange))?;
        let widened = start..blocks.end + u64::from(after);
        let _locked = self.ranges.lock(widened.clone(), false);
        let mut digests = open.ledger.get(widened.clone());
        let asked = usize::from(before)..digests.len() - usize::from(after);
        // Digests that are made ahead are worth their reads only if they can be kept.
        let present = (open.size.div_ceil(BLOCK).min(widened.end) - start) as usize;
        let to_digest = if open.ledger.is_usable() { 0..present } else { asked.clone() };
        let unknown: Vec<usize> =
            to_digest.filter(|&place| digests[place] == Digest::UNKNOWN).collect();
        let mut out = vec![ZERO_BLOCK; unknown.last().map_or(0, |last| last + 1).max(asked.end)];
        let load = |place: usize, out: &mut [Block]| {
            Ok(library.read(scope, &open.file, start + place as u64, out)?)
        };

        for run in runs(&unknown) {
            load(run.start, &mut out[run.clone()]).map_err(LoadError::Source)?;
            for place in run.clone() {
                digests[place] = digest_of(&out[place]);
                library.content.insert(scope, &digests[place], &out[place]);
            }
            open.ledger.set(start + run.start as u64, &digests[run]);
        }
        let loaded: Vec<usize> = asked
            .filter(|&place| digests[place] != *ZERO_DIGEST && wanted(&digests[place]))
            .collect();
        let unread =
            loaded.iter().copied().filter(|place| unknown.binary_search(place).is_err()).collect();
        library.content.read_through(scope, &digests, unread, &mut out, load)?;
        library.note_places(scope, &self.path, start, &digests);
        Ok(Found { digests, blocks: out, loaded })
    }

    /// `on_written` may be called once all the data is in the file, while its digests are still to be kept.
    pub(super) fn write(
        &self,
        library: &Library,
        scope: &Scope,
        holder: Holder,
        lease: u64,
        changes: &[(u64, Change)],
        on_written: &dyn Fn(),
    ) -> Result<(), Fault> {
        self.notice_changes()?;
        let _permit = self.leases.begin_write(holder, lease)?;
        // Checked under the permit: whoever has fenced this holder since cannot read before the write has ended.
        if !self.users.lock().lets_write(holder) {
            return Err(Fault::StaleLease);
        }
        let open = self.open.read();
        if !open.writable {
            return Err(Fault::ReadOnly);
        }
        self.admit_writer(&open, holder)?;
        self.watch.lock().writes += 1;
        let outcome = changes.iter().enumerate().try_for_each(|(place, (offset, change))| {
            let on_written = if place + 1 == changes.len() { on_written } else { &|| {} };
            self.apply(&open, library, scope, *offset, change, on_written)
        });
        let mut watch = self.watch.lock();
        watch.stamp = Stamp::of_file(&open.file).unwrap_or(watch.stamp);
        watch.was_resized |= watch.stamp.size != open.size;
        watch.writes -= 1;
        watch.written = Instant::now();
        drop(watch);
        if changes.iter().any(|(offset, _)| *offset < formats::HEADER_SIZE as u64) {
            self.users.lock().note_header_written();
        }
        outcome
    }

    fn apply(
        &self,
        open: &Open,
        library: &Library,
        scope: &Scope,
        offset: u64,
        change: &Change,
        on_written: &dyn Fn(),
    ) -> Result<(), Fault> {
        let length = match *change {
            Change::Bytes(bytes) => bytes.len() as u64,
            Change::Zeroes { length, .. } => length,
        };
        let blocks = open.blocks_of(offset, length)?;
        let _locked = self.ranges.lock(blocks.clone(), true);
        let bytes = match *change {
            Change::Bytes(bytes) => bytes,
            Change::Zeroes { deallocate, .. } => {
                open.ledger.forget(blocks);
                let zero = || files::zero(&open.file, offset, length, deallocate);
                return Ok(library.turns.take(scope.owner, Bytes::ZERO, zero)?);
            }
        };
        // A write that fails may have happened in part.
        library
            .turns
            .take(scope.owner, Bytes::ZERO, || open.file.write_all_at(bytes, offset))
            .inspect_err(|_| open.ledger.forget(blocks.clone()))?;
        // The range stays locked, so no read finds the old digests.
        on_written();
        // A block that is written in part gets its digest when it is next read.
        let mut digests = vec![Digest::UNKNOWN; (blocks.end - blocks.start) as usize];
        let ragged = (offset.next_multiple_of(BLOCK) - offset) as usize;
        let whole = bytes.get(ragged..).unwrap_or_default().as_chunks().0;
        for (digest, block) in digests.iter_mut().skip(usize::from(ragged > 0)).zip(whole) {
            *digest = digest_of(block);
            library.content.insert(scope, digest, block);
        }
        open.ledger.set(blocks.start, &digests);
        library.note_places(scope, &self.path, blocks.start, &digests);
        Ok(())
    }

    /// Returns the custody, still locked.
    fn sync(&self, open: &Open) -> io::Result<MutexGuard<'_, Custody>> {
        let mut custody = self.custody.lock();
        SYNCS.fetch_add(1, Relaxed);
        let Err(error) = open.file.sync_data() else { return Ok(custody) };
        tracing::error!("cannot make {} durable: {error}", self.path.display());
        open.ledger.abandon();
        self.leases.revoke_all();
        custody.sync_failed();
        Err(error)
    }

    /// Before a holder's first write, the last one's are made durable.
    fn admit_writer(&self, open: &Open, holder: Holder) -> Result<(), Fault> {
        let mut writer = self.writer.lock();
        if *writer != Some(holder) && !self.custody.lock().is_writer(holder) {
            if self.custody.lock().has_writer() {
                self.sync(open).ok();
            }
            self.custody.lock().hand_over(Some(holder))?;
        }
        *writer = Some(holder);
        self.horizon.admit_write(&self.custody)?;
        open.ledger.unseal();
        Ok(())
    }

    /// A cache that `knows_claims` judges for itself whether it had writes to lose.
    pub(super) fn flush(&self, holder: Holder, knows_claims: bool) -> Result<(), Fault> {
        let open = self.open.read();
        let mut custody = self.sync(&open)?;
        if knows_claims && custody.is_bereft(holder) {
            return Err(Fault::Refused(Refusal::WritesLost));
        }
        let is_durable = custody.flush(holder);
        is_durable
            .then_some(())
            .ok_or_else(|| Fault::Io("the storage failed to keep some writes".to_owned()))
    }

    pub(super) fn extents(&self, offset: u64, length: u32) -> Result<Vec<Extent>, Fault> {
        let open = self.open.read();
        open.blocks_of(offset, length.into())?;
        Ok(files::extents(&open.file, offset, length))
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.watch.lock().written.elapsed() > QUIET
    }

    pub(super) fn renew_horizon(&self) {
        let _no_rest_meanwhile = self.open.read();
        if self.writer.lock().is_none() {
            return;
        }
        let watch = self.watch.lock();
        let (modified, written) = (watch.stamp.modified, watch.written);
        drop(watch);
        self.horizon.renew(&self.custody, modified, written);
    }

    /// Makes the image durable and its digests safe to keep. Returns whether it may be closed.
    pub(super) fn seal(&self) -> bool {
        if !self.open.read().ledger.is_sealed() {
            // The slow part first, while reads and writes can go on.
            self.sync(&self.open.read()).ok();
            self.come_to_rest(&self.open.write());
        }
        !self.custody.lock().has_news()
    }

    pub(super) fn needs_sealing(&self) -> bool {
        self.open
            .try_read()
            .is_some_and(|open| open.ledger.can_reopen() || !open.ledger.is_sealed())
    }

    /// Takes the digest file up again, if it was out of use for a reason that passes.
    pub(super) fn reopen_digests(&self) -> io::Result<()> {
        if !self.open.read().ledger.can_reopen() {
            return Ok(());
        }
        let mut open = self.open.write();
        let stamp = Stamp::of_file(&open.file)?;
        // The digests beside that name may be another file's by now.
        if Stamp::of_path(&self.path).is_ok_and(|named| named == stamp) {
            self.come_to_rest(&open);
            open.ledger = Ledger::open(&self.path, &open.file, stamp.settled())?;
        }
        Ok(())
    }

    /// The caller keeps all writes out.
    fn come_to_rest(&self, open: &Open) {
        *self.writer.lock() = None;
        let stamp = self.watch.lock().stamp;
        self.sync(open).iter_mut().for_each(|custody| custody.rest(stamp.modified));
        self.horizon.rest();
        open.ledger.seal(stamp.settled());
    }
}
