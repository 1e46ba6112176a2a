//! Who last wrote to an image, and whether those writes are known to be durable.
//!
//! A cache makes unflushed writes again only on this record's word. So unlike the digests, it is kept durably in the
//! store's own folder, and its absence means "do not".

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use protocol::codec::{self, Message};
use protocol::store::{Durability, Fault, Holder};
use serde::{Deserialize, Serialize};

use super::claims::Modified;

const MAX_BEREFT: usize = 16;
/// One sector, which is written whole or not at all, and in place also on a full disk.
const RECORD_SIZE: usize = 512;
/// Where the [horizon](super::horizon) lies. Release 0.1.0 does not read that far, and clears it before it writes.
const HORIZON_OFFSET: usize = RECORD_SIZE - 64;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Record {
    /// The holder whose writes may not be durable yet.
    writer: Option<Holder>,
    /// Holders whose writes may be lost, and cannot be made again because another has written since.
    bereft: Vec<Holder>,
}

impl Message for Record {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = HORIZON_OFFSET - 4;
}

#[derive(Serialize, Deserialize)]
struct SavedHorizon(Modified);

impl Message for SavedHorizon {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = RECORD_SIZE - HORIZON_OFFSET - 4;
}

pub(super) struct Custody {
    path: PathBuf,
    record: Option<Record>,
    horizon: Option<Modified>,
    /// A crash or a failed sync may have lost writes, and the writer has not made a flush since.
    in_doubt: bool,
    /// Linux tells of a failed write only once, and not always to the writer's own flush.
    has_news: bool,
}

impl Custody {
    pub(super) fn open(path: PathBuf) -> Self {
        let mut bytes = Vec::new();
        File::open(&path)
            .and_then(|file| file.take(RECORD_SIZE as u64).read_to_end(&mut bytes))
            .ok();
        let record: Option<Record> = codec::receive(&mut &bytes[..]).ok();
        let mut tail = bytes.get(HORIZON_OFFSET..).unwrap_or_default();
        Self {
            path,
            horizon: codec::receive(&mut tail).ok().map(|SavedHorizon(modified)| modified),
            in_doubt: record.as_ref().is_some_and(|record| record.writer.is_some()),
            record,
            has_news: false,
        }
    }

    /// Begins as a copy of the record at `earlier`, if there is one.
    pub(super) fn inherit(path: PathBuf, earlier: PathBuf) -> Self {
        let custody = Self { path, horizon: None, ..Self::open(earlier) };
        if let Some(record) = &custody.record {
            // Without room it is copied again, or saved with the next hand-over.
            custody.save(Some(record), None).ok();
        }
        custody
    }

    /// Takes the record's room while there is some. A file of zeroes is no record.
    pub(super) fn reserve(&self) {
        if self.record.is_none() && self.horizon.is_none() {
            self.save(None, None).ok();
        }
    }

    pub(super) fn horizon(&self) -> Option<Modified> {
        self.horizon
    }

    /// An image that could never be written has no record, and needs none.
    pub(super) fn set_horizon(&mut self, horizon: Option<Modified>) -> Result<(), Fault> {
        if horizon == self.horizon || !self.path.exists() {
            return Ok(());
        }
        self.keep(self.record.clone(), horizon)
    }

    fn writer(&self) -> Option<Holder> {
        self.record.as_ref()?.writer
    }

    pub(super) fn fate(&self, holder: Holder) -> Durability {
        match &self.record {
            Some(record) if record.writer == Some(holder) => Durability::Pending,
            Some(record) if !record.bereft.contains(&holder) => Durability::Durable,
            _ => Durability::Unknown,
        }
    }

    pub(super) fn is_writer(&self, holder: Holder) -> bool {
        self.writer() == Some(holder)
    }

    pub(super) fn has_writer(&self) -> bool {
        self.writer().is_some()
    }

    /// Whether closing the image would forget a failure that the writer has yet to hear of.
    pub(super) fn has_news(&self) -> bool {
        self.has_news
    }

    pub(super) fn sync_failed(&mut self) {
        (self.in_doubt, self.has_news) = (self.has_writer(), self.has_writer());
    }

    /// Whether its writes may be lost and cannot be made again. That holds until it next writes.
    pub(super) fn is_bereft(&self, holder: Holder) -> bool {
        self.record.as_ref().is_some_and(|record| record.bereft.contains(&holder))
    }

    /// Call after a sync that succeeded. Returns whether this holder's writes are durable.
    pub(super) fn flush(&mut self, holder: Holder) -> bool {
        if !self.is_writer(holder) {
            // A cache of release 0.1.0 is told once, so that it can go on.
            let bereft = self
                .record
                .iter_mut()
                .flat_map(|record| record.bereft.extract_if(.., |other| *other == holder));
            return bereft.count() == 0;
        }
        // Its cache makes its writes again before it flushes under a new lease.
        self.in_doubt = std::mem::take(&mut self.has_news);
        !self.in_doubt
    }

    /// Call after a sync, with no write under way, and with the file's time.
    pub(super) fn rest(&mut self, modified: Modified) {
        if self.has_writer() && !self.in_doubt {
            self.change_writer(None, Some(modified)).ok();
        } else {
            self.set_horizon(Some(modified)).ok();
        }
    }

    /// The image must have been synced since the last writer's last write. Without room for the record nothing
    /// changes, since a crash would then lose writes that could have waited.
    pub(super) fn hand_over(&mut self, writer: Option<Holder>) -> Result<(), Fault> {
        self.change_writer(writer, None)
    }

    fn change_writer(
        &mut self,
        writer: Option<Holder>,
        horizon: Option<Modified>,
    ) -> Result<(), Fault> {
        let mut record = self.record.clone().unwrap_or_default();
        record.bereft.retain(|holder| Some(*holder) != writer);
        record.bereft.splice(..0, record.writer.filter(|_| self.in_doubt));
        record.bereft.truncate(MAX_BEREFT);
        record.writer = writer;
        self.keep(Some(record), horizon)?;
        self.in_doubt = false;
        self.has_news = false;
        Ok(())
    }

    fn keep(&mut self, record: Option<Record>, horizon: Option<Modified>) -> Result<(), Fault> {
        match self.save(record.as_ref(), horizon).map_err(Fault::from) {
            Ok(()) => {}
            Err(Fault::NoSpace) => return Err(Fault::NoSpace),
            Err(fault) => {
                let path = self.path.display();
                tracing::warn!("cannot write {path}: {fault}; a crash now would be an I/O error");
                fs::remove_file(&self.path).ok();
            }
        }
        self.record = record;
        self.horizon = horizon;
        Ok(())
    }

    fn save(&self, record: Option<&Record>, horizon: Option<Modified>) -> io::Result<()> {
        let mut bytes = Vec::new();
        record.iter().try_for_each(|record| codec::send(&mut bytes, *record))?;
        bytes.resize(HORIZON_OFFSET, 0);
        horizon.iter().try_for_each(|time| codec::send(&mut bytes, &SavedHorizon(*time)))?;
        bytes.resize(RECORD_SIZE, 0);
        let is_new = !fs::metadata(&self.path).is_ok_and(|found| found.len() > 0);
        let file = File::options().write(true).create(true).truncate(false).open(&self.path)?;
        file.write_all_at(&bytes, 0).and_then(|()| file.sync_data())?;
        self.path
            .ancestors()
            .skip(1)
            .take(3)
            .filter(|_| is_new)
            .try_for_each(|folder| File::open(folder)?.sync_all())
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
        assert_eq!(Custody::open(record).fate(FIRST), Durability::Durable);
    }

    #[test]
    fn writes_are_made_again_only_after_a_crash_and_only_if_nobody_wrote_since() {
        let folder = tempfile::tempdir().unwrap();
        let restart = || Custody::open(folder.path().join("record"));
        assert_eq!(restart().fate(FIRST), Durability::Unknown);

        let mut custody = restart();
        [FIRST, SECOND].into_iter().for_each(|writer| custody.hand_over(Some(writer)).unwrap());
        assert_eq!(
            [FIRST, SECOND].map(|holder| restart().fate(holder)),
            [Durability::Durable, Durability::Pending]
        );
        restart().rest((1, 0));
        assert_eq!(
            restart().fate(SECOND),
            Durability::Pending,
            "a later sync does not bring back what a crash lost"
        );
        restart().hand_over(Some(FIRST)).unwrap();
        assert!(restart().fate(SECOND) == Durability::Unknown && !restart().flush(SECOND));

        let mut custody = restart();
        assert!(custody.flush(FIRST));
        custody.rest((1, 0));
        assert_eq!(restart().fate(FIRST), Durability::Durable);
    }

    #[test]
    fn a_failed_sync_is_told_to_the_writer_whoever_flushes_first() {
        let folder = tempfile::tempdir().unwrap();
        let mut custody = Custody::open(folder.path().join("record"));
        custody.hand_over(Some(FIRST)).unwrap();
        custody.sync_failed();
        assert_eq!([SECOND, FIRST, FIRST].map(|holder| custody.flush(holder)), [true, false, true]);
    }
}
