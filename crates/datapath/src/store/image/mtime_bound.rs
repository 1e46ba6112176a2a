//! An upper bound on the mtime that the store's own writes can have given an image's file.
//!
//! The file is not locked while the store is down. If its mtime is past the bound afterwards, another program has
//! written it. The bound is exact while the image is idle, and is kept some way ahead while it is written.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use protocol::store::Fault;

use super::last_writer::LastWriter;
use crate::files::Mtime;

const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);
/// How long writes may begin after a renewal.
const TERM: Duration = Duration::from_secs(15);
/// How far ahead the bound is set. It is longer than the term, for a write that begins at the term's end.
const LEAD: Duration = Duration::from_secs(20);

/// Until when the bound in the [`LastWriter`] record covers a new write. `None` if the record has no bound.
pub(super) struct MtimeBound(Mutex<Option<Instant>>);

impl MtimeBound {
    pub(super) fn idle() -> Self {
        Self(Some(Instant::now()).into())
    }

    /// Call once the record has the exact mtime.
    pub(super) fn mark_idle(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    fn has_passed(&self) -> bool {
        self.0.lock().is_some_and(|end| end <= Instant::now())
    }

    /// Call before every write. If the bound does not cover the write, it is taken off the record first. That happens
    /// only after an idle time or a stall.
    pub(super) fn admit_write(&self, last_writer: &Mutex<LastWriter>) -> Result<(), Fault> {
        if !self.has_passed() {
            return Ok(());
        }
        let mut last_writer = last_writer.lock();
        if self.has_passed() {
            last_writer.set_mtime_bound(None)?;
            *self.0.lock() = None;
        }
        Ok(())
    }

    /// Moves the bound ahead, for an image that is being written and had the mtime `modified` at the moment `seen`.
    pub(super) fn renew(&self, last_writer: &Mutex<LastWriter>, modified: Mtime, seen: Instant) {
        let is_fresh = |end: Instant| end > Instant::now() + (TERM - RENEWAL_INTERVAL);
        if self.0.lock().is_some_and(is_fresh) {
            return;
        }
        let mut last_writer = last_writer.lock();
        let end = Instant::now() + TERM;
        self.0.lock().get_or_insert(end);
        // A file server's clock may be ahead of ours.
        let by_file = modified.0.saturating_add_unsigned(seen.elapsed().as_secs());
        let by_clock = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let seconds = by_file.max(by_clock as i64).saturating_add_unsigned(LEAD.as_secs());
        if last_writer.set_mtime_bound(Some((seconds, 0))).is_ok() {
            *self.0.lock() = Some(end);
        }
    }
}

#[cfg(test)]
mod tests {
    use protocol::store::Holder;

    use super::*;

    #[test]
    fn a_write_that_the_bound_does_not_cover_takes_it_off_the_record_first() {
        let folder = tempfile::tempdir().unwrap();
        let restart = || LastWriter::open(folder.path().join("record"));
        let last_writer = Mutex::new(restart());
        let mtime_bound = MtimeBound::idle();
        last_writer.lock().set_writer(Some(Holder(1))).unwrap();
        let ahead_of_our_clock = 1 << 40;
        mtime_bound.renew(&last_writer, (ahead_of_our_clock, 7), Instant::now());
        mtime_bound.admit_write(&last_writer).unwrap();
        assert_eq!(restart().mtime_bound(), Some((ahead_of_our_clock + 20, 0)));

        mtime_bound.mark_idle();
        mtime_bound.admit_write(&last_writer).unwrap();
        assert!(restart().mtime_bound().is_none() && restart().is_writer(Holder(1)));
    }
}
