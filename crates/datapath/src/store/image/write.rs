//! Writes to an image, which change data and digests as one.

use std::os::unix::fs::FileExt;
use std::time::Instant;

use model::Bytes;
use protocol::store::{Digest, Fault, Holder};

use super::{Image, ImageFile, formats};
use crate::blocks::BLOCK;
use crate::content::{Scope, digest_of};
use crate::files::{self, Stamp};
use crate::store::backend::Backend;

/// What a write does to one extent.
pub(crate) enum Write<'a> {
    Bytes(&'a [u8]),
    Zeroes { length: u64, deallocate: bool },
}

impl Image {
    /// `on_written` may be called once all the data is in the file, while its digests are still to be kept.
    pub(crate) fn write(
        &self,
        backend: &Backend,
        scope: &Scope,
        holder: Holder,
        lease: u64,
        changes: &[(u64, Write)],
        on_written: &dyn Fn(),
    ) -> Result<(), Fault> {
        self.detect_changes()?;
        let _permit = self.leases.begin_write(holder, lease)?;
        // Checked under the permit, so that whoever fences this holder next cannot read before this write has ended.
        if !self.access.lock().lets_write(holder) {
            return Err(Fault::StaleLease);
        }
        let open = self.open.read();
        if !open.writable {
            return Err(Fault::ReadOnly);
        }
        self.admit_writer(&open, holder)?;
        self.tracker.lock().writes += 1;
        let outcome = changes.iter().enumerate().try_for_each(|(index, (offset, change))| {
            let on_written = if index + 1 == changes.len() { on_written } else { &|| {} };
            self.apply(&open, backend, scope, *offset, change, on_written)
        });
        let mut tracker = self.tracker.lock();
        tracker.stamp = Stamp::of_file(&open.file).unwrap_or(tracker.stamp);
        tracker.was_resized |= tracker.stamp.size != open.size;
        tracker.writes -= 1;
        tracker.written = Instant::now();
        drop(tracker);
        if changes.iter().any(|(offset, _)| *offset < formats::HEADER_SIZE as u64) {
            self.access.lock().note_header_written();
        }
        outcome
    }

    fn apply(
        &self,
        open: &ImageFile,
        backend: &Backend,
        scope: &Scope,
        offset: u64,
        change: &Write,
        on_written: &dyn Fn(),
    ) -> Result<(), Fault> {
        let length = match *change {
            Write::Bytes(bytes) => bytes.len() as u64,
            Write::Zeroes { length, .. } => length,
        };
        let blocks = open.blocks_of(offset, length)?;
        let _locked = self.ranges.lock(blocks.clone(), true);
        let bytes = match *change {
            Write::Bytes(bytes) => bytes,
            Write::Zeroes { deallocate, .. } => {
                open.digests.forget(blocks);
                let zero = || files::zero(&open.file, offset, length, deallocate);
                return Ok(backend.scheduler.run(scope.owner, Bytes::ZERO, zero)?);
            }
        };
        // A write that fails may have happened in part.
        backend
            .scheduler
            .run(scope.owner, Bytes::ZERO, || open.file.write_all_at(bytes, offset))
            .inspect_err(|_| open.digests.forget(blocks.clone()))?;
        // The range stays locked, so no read finds the old digests.
        on_written();
        // A block that is written in part gets its digest when it is next read.
        let mut digests = vec![Digest::UNKNOWN; (blocks.end - blocks.start) as usize];
        let unaligned = (offset.next_multiple_of(BLOCK) - offset) as usize;
        let whole = bytes.get(unaligned..).unwrap_or_default().as_chunks().0;
        for (digest, block) in digests.iter_mut().skip(usize::from(unaligned > 0)).zip(whole) {
            *digest = digest_of(block);
            backend.content.insert(scope, digest, block);
        }
        open.digests.set(blocks.start, &digests);
        backend.note_locations(scope, &self.path, blocks.start, &digests);
        Ok(())
    }

    /// Call before every write. When the writer changes, the previous writer's data is synced and the change recorded
    /// first.
    fn admit_writer(&self, open: &ImageFile, holder: Holder) -> Result<(), Fault> {
        let mut writer = self.writer.lock();
        if *writer != Some(holder) && !self.last_writer.lock().is_writer(holder) {
            if self.last_writer.lock().has_writer() {
                self.sync(open).ok();
            }
            self.last_writer.lock().set_writer(Some(holder))?;
        }
        *writer = Some(holder);
        self.mtime_bound.admit_write(&self.last_writer)?;
        open.digests.mark_dirty();
        Ok(())
    }
}
