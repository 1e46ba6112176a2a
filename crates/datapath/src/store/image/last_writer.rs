//! Who last wrote to an image, and whether those writes are known to be durable.
//!
//! A cache replays its unflushed writes only if this record says that nobody has written since. So unlike the digests,
//! it is kept durably in the store's own folder, and a missing record means "do not replay".

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use protocol::codec::{self, Message};
use protocol::store::{Durability, Fault, Holder};
use serde::{Deserialize, Serialize};

use crate::files::Mtime;

const MAX_WITH_LOST_WRITES: usize = 16;
/// One sector, so that it is written atomically. It is overwritten in place, which also works on a full disk.
const RECORD_SIZE: usize = 512;
/// Where the [mtime bound](super::mtime_bound) lies. Release 0.1.0 does not read that far, and clears it before it
/// writes.
const MTIME_BOUND_OFFSET: usize = RECORD_SIZE - 64;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Record {
    /// The holder whose writes may not be durable yet.
    writer: Option<Holder>,
    /// Holders whose writes may be lost, and cannot be replayed because another has written since.
    with_lost_writes: Vec<Holder>,
}

impl Message for Record {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = MTIME_BOUND_OFFSET - 4;
}

#[derive(Serialize, Deserialize)]
struct SavedMtimeBound(Mtime);

impl Message for SavedMtimeBound {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = RECORD_SIZE - MTIME_BOUND_OFFSET - 4;
}

pub(crate) struct LastWriter {
    path: PathBuf,
    record: Option<Record>,
    mtime_bound: Option<Mtime>,
    /// A crash or a failed sync may have lost writes, and the writer has not made a flush since.
    in_doubt: bool,
    /// A sync has failed, and the writer has not been told. Linux reports a failed writeback only once, and not always
    /// to the writer's own flush.
    has_unreported_error: bool,
}

impl LastWriter {
    pub(crate) fn open(path: PathBuf) -> Self {
        let mut bytes = Vec::new();
        File::open(&path)
            .and_then(|file| file.take(RECORD_SIZE as u64).read_to_end(&mut bytes))
            .ok();
        let record: Option<Record> = codec::receive(&mut &bytes[..]).ok();
        let mut tail = bytes.get(MTIME_BOUND_OFFSET..).unwrap_or_default();
        Self {
            path,
            mtime_bound: codec::receive(&mut tail).ok().map(|SavedMtimeBound(modified)| modified),
            in_doubt: record.as_ref().is_some_and(|record| record.writer.is_some()),
            record,
            has_unreported_error: false,
        }
    }

    /// Begins as a copy of the record at `earlier`, if there is one.
    pub(crate) fn inherit(path: PathBuf, earlier: PathBuf) -> Self {
        let last_writer = Self { path, mtime_bound: None, ..Self::open(earlier) };
        if let Some(record) = &last_writer.record {
            // If the disk is full, it is copied again at the next open, or saved with the next change of writer.
            last_writer.save(Some(record), None).ok();
        }
        last_writer
    }

    /// Allocates the record's sector while the disk has room. A file of zeroes reads as no record.
    pub(crate) fn reserve(&self) {
        if self.record.is_none() && self.mtime_bound.is_none() {
            self.save(None, None).ok();
        }
    }

    pub(crate) fn mtime_bound(&self) -> Option<Mtime> {
        self.mtime_bound
    }

    /// An image that could never be written has no record, and needs none.
    pub(crate) fn set_mtime_bound(&mut self, mtime_bound: Option<Mtime>) -> Result<(), Fault> {
        if mtime_bound == self.mtime_bound || !self.path.exists() {
            return Ok(());
        }
        self.keep(self.record.clone(), mtime_bound)
    }

    fn writer(&self) -> Option<Holder> {
        self.record.as_ref()?.writer
    }

    pub(crate) fn durability(&self, holder: Holder) -> Durability {
        match &self.record {
            Some(record) if record.writer == Some(holder) => Durability::Pending,
            Some(record) if !record.with_lost_writes.contains(&holder) => Durability::Durable,
            _ => Durability::Unknown,
        }
    }

    pub(crate) fn is_writer(&self, holder: Holder) -> bool {
        self.writer() == Some(holder)
    }

    pub(crate) fn has_writer(&self) -> bool {
        self.writer().is_some()
    }

    /// Whether closing the image would forget a failure that the writer has yet to hear of.
    pub(crate) fn has_unreported_error(&self) -> bool {
        self.has_unreported_error
    }

    pub(crate) fn sync_failed(&mut self) {
        self.in_doubt = self.has_writer();
        self.has_unreported_error = self.has_writer();
    }

    /// Whether its writes may be lost and cannot be replayed. That holds until it next writes.
    pub(crate) fn has_lost_writes(&self, holder: Holder) -> bool {
        self.record.as_ref().is_some_and(|record| record.with_lost_writes.contains(&holder))
    }

    /// Call after a sync that succeeded. Returns whether this holder's writes are durable.
    pub(crate) fn flush(&mut self, holder: Holder) -> bool {
        if !self.is_writer(holder) {
            // A cache of release 0.1.0 is told once, so that it can go on.
            let has_lost_writes = self.has_lost_writes(holder);
            if let Some(record) = &mut self.record {
                record.with_lost_writes.retain(|other| *other != holder);
            }
            return !has_lost_writes;
        }
        // One failed flush is enough: the cache then replays its writes before it flushes again.
        self.in_doubt = std::mem::take(&mut self.has_unreported_error);
        !self.in_doubt
    }

    /// Records that the image is clean, with this mtime. Call it after a sync, with no write under way.
    pub(crate) fn mark_idle(&mut self, modified: Mtime) {
        if self.has_writer() && !self.in_doubt {
            self.change_writer(None, Some(modified)).ok();
        } else {
            self.set_mtime_bound(Some(modified)).ok();
        }
    }

    /// Makes `writer` the last writer. The image must have been synced since the previous writer's last write. If the
    /// disk has no room for the record this fails, since a crash would then lose writes that could have waited.
    pub(crate) fn set_writer(&mut self, writer: Option<Holder>) -> Result<(), Fault> {
        self.change_writer(writer, None)
    }

    fn change_writer(
        &mut self,
        writer: Option<Holder>,
        mtime_bound: Option<Mtime>,
    ) -> Result<(), Fault> {
        let mut record = self.record.clone().unwrap_or_default();
        record.with_lost_writes.retain(|holder| Some(*holder) != writer);
        record.with_lost_writes.splice(..0, record.writer.filter(|_| self.in_doubt));
        record.with_lost_writes.truncate(MAX_WITH_LOST_WRITES);
        record.writer = writer;
        self.keep(Some(record), mtime_bound)?;
        self.in_doubt = false;
        self.has_unreported_error = false;
        Ok(())
    }

    /// Saves and adopts a record. After an error other than a full disk the file is deleted, since an outdated record
    /// would be worse than none.
    fn keep(&mut self, record: Option<Record>, mtime_bound: Option<Mtime>) -> Result<(), Fault> {
        match self.save(record.as_ref(), mtime_bound).map_err(Fault::from) {
            Ok(()) => {}
            Err(Fault::NoSpace) => return Err(Fault::NoSpace),
            Err(fault) => {
                let path = self.path.display();
                tracing::warn!("cannot write {path}: {fault}; a crash now would be an I/O error");
                fs::remove_file(&self.path).ok();
            }
        }
        self.record = record;
        self.mtime_bound = mtime_bound;
        Ok(())
    }

    fn save(&self, record: Option<&Record>, mtime_bound: Option<Mtime>) -> io::Result<()> {
        let mut bytes = Vec::new();
        record.iter().try_for_each(|record| codec::send(&mut bytes, *record))?;
        bytes.resize(MTIME_BOUND_OFFSET, 0);
        mtime_bound.iter().try_for_each(|time| codec::send(&mut bytes, &SavedMtimeBound(*time)))?;
        bytes.resize(RECORD_SIZE, 0);
        let is_new = !fs::metadata(&self.path).is_ok_and(|found| found.len() > 0);
        let file = File::options().write(true).create(true).truncate(false).open(&self.path)?;
        file.write_all_at(&bytes, 0).and_then(|()| file.sync_data())?;
        if is_new {
            // The file and the two folders above it may all be new.
            for folder in self.path.ancestors().skip(1).take(3) {
                File::open(folder)?.sync_all()?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: Holder = Holder(1);
    const SECOND: Holder = Holder(2);

    #[test]
    fn the_record_of_release_0_1_0_is_read() {
        let writers = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../../fixtures/0.1.0/store/.kindred-store/writers"
        );
        let record = fs::read_dir(writers).unwrap().next().unwrap().unwrap().path();
        assert_eq!(LastWriter::open(record).durability(FIRST), Durability::Durable);
    }

    #[test]
    fn writes_are_made_again_only_after_a_crash_and_only_if_nobody_wrote_since() {
        let folder = tempfile::tempdir().unwrap();
        let restart = || LastWriter::open(folder.path().join("record"));
        assert_eq!(restart().durability(FIRST), Durability::Unknown);

        let mut last_writer = restart();
        [FIRST, SECOND]
            .into_iter()
            .for_each(|writer| last_writer.set_writer(Some(writer)).unwrap());
        assert_eq!(
            [FIRST, SECOND].map(|holder| restart().durability(holder)),
            [Durability::Durable, Durability::Pending]
        );
        restart().mark_idle((1, 0));
        assert_eq!(
            restart().durability(SECOND),
            Durability::Pending,
            "a later sync does not bring back what a crash lost"
        );
        restart().set_writer(Some(FIRST)).unwrap();
        assert!(restart().durability(SECOND) == Durability::Unknown && !restart().flush(SECOND));

        let mut last_writer = restart();
        assert!(last_writer.flush(FIRST));
        last_writer.mark_idle((1, 0));
        assert_eq!(restart().durability(FIRST), Durability::Durable);
    }

    #[test]
    fn a_failed_sync_is_told_to_the_writer_whoever_flushes_first() {
        let folder = tempfile::tempdir().unwrap();
        let mut last_writer = LastWriter::open(folder.path().join("record"));
        last_writer.set_writer(Some(FIRST)).unwrap();
        last_writer.sync_failed();
        assert_eq!(
            [SECOND, FIRST, FIRST].map(|holder| last_writer.flush(holder)),
            [true, false, true]
        );
    }
}
