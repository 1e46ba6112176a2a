//! Who has one image open: their claims, the saved record of those, and QEMU's locks on the file to match.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use backing::lock::{Access, ImageLock};
use protocol::codec::{self, Message};
use protocol::store::Holder;
use protocol::store::claims::{Claim, ClaimId, FileId, ImageRefusal, Intent};
use serde::{Deserialize, Serialize};

use super::claims::{Claims, Liveness, SavedClaims};
use super::formats::{GrowingFormat, growing_format};
use crate::files::Stamp;

/// The record is overwritten in place, which also works on a full disk. It has room for over a hundred VMs that share a
/// disk.
const RECORD_SIZE: usize = 32 << 10;
/// A deleted file cannot be opened again, so it is kept this long for a cache that has lost its connection.
const DELETED_KEPT_FOR: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Record {
    file: FileId,
    claims: SavedClaims,
    /// A client has written a header that makes the image look like another format. It is still raw, as a guest may
    /// write anything.
    is_known_raw: bool,
}

impl Message for Record {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = RECORD_SIZE - 8;
}

impl Record {
    /// A CRC-32 of the rest, and then the message.
    fn load(path: &Path) -> Option<Self> {
        let mut bytes = vec![0; RECORD_SIZE];
        File::open(path).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        let (checksum, mut rest) = bytes.split_first_chunk()?;
        let is_whole = crc32fast::hash(rest).to_le_bytes() == *checksum;
        is_whole.then(|| codec::receive(&mut rest).ok())?
    }

    fn save(&self, path: &Path, durably: bool) -> io::Result<()> {
        let mut bytes = vec![0; 4];
        codec::send(&mut bytes, self)?;
        bytes.resize(RECORD_SIZE, 0);
        let checksum = crc32fast::hash(&bytes[4..]);
        bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        let is_new = !path.metadata().is_ok_and(|found| found.len() == RECORD_SIZE as u64);
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        file.write_all_at(&bytes, 0)?;
        if durably {
            file.sync_data()?;
        }
        if is_new {
            // The file and the two folders above it may all be new.
            for folder in path.ancestors().skip(1).take(3) {
                File::open(folder)?.sync_all()?;
            }
        }
        Ok(())
    }
}

pub(crate) struct ImageAccess {
    file: File,
    lock: ImageLock,
    holders: HashMap<Holder, Arc<Liveness>>,
    claims: Claims,
    is_known_raw: bool,
    record_path: PathBuf,
    /// As it was last written, or was meant to be.
    record: Record,
    has_failed_to_save: bool,
}

impl ImageAccess {
    pub(crate) fn open(
        file: &File,
        id: FileId,
        record_path: PathBuf,
        store_started: Instant,
    ) -> io::Result<Self> {
        let blank = Record { file: id, claims: SavedClaims::default(), is_known_raw: false };
        let record =
            Record::load(&record_path).filter(|record| record.file.matches(id)).unwrap_or(blank);
        Ok(Self {
            file: file.try_clone()?,
            lock: ImageLock::new(file)?,
            holders: HashMap::new(),
            claims: Claims::restore(record.claims.clone(), store_started),
            is_known_raw: record.is_known_raw,
            record_path,
            record,
            has_failed_to_save: false,
        })
    }

    pub(crate) fn enter(
        &mut self,
        holder: Holder,
        liveness: Arc<Liveness>,
    ) -> Result<(), ImageRefusal> {
        self.lock.raise_to(Access::Read).map_err(|_| ImageRefusal::Locked)?;
        self.holders.insert(holder, liveness);
        Ok(())
    }

    pub(crate) fn leave(&mut self, holder: Holder) {
        self.holders.remove(&holder);
        self.claims.release_all_of(holder);
        self.release_unused();
    }

    /// Returns the holders whose claims it has fenced.
    pub(crate) fn claim(
        &mut self,
        holder: Holder,
        liveness: Arc<Liveness>,
        claim: Claim,
        intent: Intent,
        takes_over: bool,
    ) -> Result<Vec<Holder>, ImageRefusal> {
        self.review_lapsed();
        self.claims.check(&claim)?;
        if intent == Intent::Acquire {
            self.claims.check_second_name(&claim, holder, &liveness)?;
        }
        if intent == Intent::ProbeSource {
            return self.claims.check_source_has_left(&claim).map(|()| Vec::new());
        }
        let is_new = intent != Intent::Resume && !self.claims.contains(claim.id);
        if is_new
            && claim.writes
            && !self.is_known_raw
            && let Some(format) = self.growing_format()
        {
            return Err(ImageRefusal::GrowingFormat(format.to_string()));
        }
        let access = if claim.writes { Access::Write } else { Access::Read };
        if intent == Intent::Probe {
            return if self.lock.is_denied(access) {
                Err(ImageRefusal::Locked)
            } else {
                Ok(Vec::new())
            };
        }
        self.lock.raise_to(access).map_err(|_| ImageRefusal::Locked)?;
        let fenced = self.claims.grant(claim, holder, liveness, takes_over);
        self.save(true);
        Ok(fenced)
    }

    pub(crate) fn unclaim(&mut self, id: ClaimId) {
        self.claims.release(id);
        self.release_unused();
    }

    pub(crate) fn has_claim(&self, id: ClaimId) -> bool {
        self.claims.contains(id)
    }

    /// Fences each VM that has not reconnected since the store started, as it would go on over data that changed behind
    /// it.
    pub(crate) fn note_foreign_write(&mut self) {
        self.claims.fence_unresumed();
        self.save(true);
    }

    pub(crate) fn lets_write(&self, holder: Holder) -> bool {
        self.claims.lets_write(holder)
    }

    fn growing_format(&self) -> Option<GrowingFormat> {
        growing_format(&self.file, self.file.metadata().ok()?.len())
    }

    pub(crate) fn note_header_written(&mut self) {
        self.is_known_raw = self.growing_format().is_some();
        self.save(true);
    }

    fn review_lapsed(&mut self) {
        if self.claims.has_lapsed_ones()
            && let Ok(stamp) = Stamp::of_file(&self.file)
        {
            self.claims.review_lapsed(stamp.modified);
        }
    }

    /// Drops the holders and claims that have lapsed or been given back, and lowers the file's lock to match.
    pub(crate) fn release_unused(&mut self) {
        self.review_lapsed();
        let is_deleted = || self.file.metadata().is_ok_and(|found| found.nlink() == 0);
        self.holders.retain(|_, liveness| {
            liveness
                .disconnected_for()
                .is_none_or(|absent| absent < DELETED_KEPT_FOR && is_deleted())
        });
        let claimed = self.claims.in_force().map(|claim| claim.writes).max();
        self.lock.lower_to(match claimed {
            Some(true) => Access::Write,
            None if self.holders.is_empty() => Access::None,
            _ => Access::Read,
        });
        // No sync is needed. If a power loss undoes this, the next VM only waits out a grace period.
        self.save(false);
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.holders.is_empty() && self.claims.in_force().next().is_none()
    }

    fn save(&mut self, durably: bool) {
        let record = Record {
            file: self.record.file,
            claims: self.claims.saved(),
            is_known_raw: self.is_known_raw,
        };
        if record == self.record && !self.has_failed_to_save {
            return;
        }
        let outcome = record.save(&self.record_path, durably || self.has_failed_to_save);
        if let (Err(error), false) = (&outcome, self.has_failed_to_save) {
            tracing::warn!(
                "cannot write {}: {error}; a restart of the store would forget who holds the image",
                self.record_path.display()
            );
            // An outdated record would be worse than none.
            std::fs::remove_file(&self.record_path).ok();
        }
        self.has_failed_to_save = outcome.is_err();
        self.record = record;
    }
}
