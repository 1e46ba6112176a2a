//! The latest time that the store's own writes can have given an image's file.
//!
//! The file is not locked while the store is down. If its time is past the horizon afterwards, another program has
//! written it. The horizon is exact while the image rests, and is kept some way ahead while it is written.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use protocol::store::Fault;

use super::claims::Modified;
use super::custody::Custody;

const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);
/// How long writes may begin after a renewal.
const TERM: Duration = Duration::from_secs(15);
/// Past the term, for a write that begins at its end.
const LEAD: Duration = Duration::from_secs(20);

/// Until when the horizon in the custody's record covers a write. `None` if the record has none.
pub(super) struct Horizon(Mutex<Option<Instant>>);

impl Horizon {
    pub(super) fn at_rest() -> Self {
        Self(Some(Instant::now()).into())
    }

    /// Call once the record has the exact time.
    pub(super) fn rest(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    fn has_passed(&self) -> bool {
        self.0.lock().is_some_and(|end| end <= Instant::now())
    }

    /// Call before every write. It waits for the custody only after a rest or a stall.
    pub(super) fn admit_write(&self, custody: &Mutex<Custody>) -> Result<(), Fault> {
        if !self.has_passed() {
            return Ok(());
        }
        let mut custody = custody.lock();
        if self.has_passed() {
            custody.set_horizon(None)?;
            *self.0.lock() = None;
        }
        Ok(())
    }

    /// For an image that is being written, and had the time `modified` at the moment `seen`.
    pub(super) fn renew(&self, custody: &Mutex<Custody>, modified: Modified, seen: Instant) {
        let is_fresh = |end: Instant| end > Instant::now() + (TERM - RENEWAL_INTERVAL);
        if self.0.lock().is_some_and(is_fresh) {
            return;
        }
        let mut custody = custody.lock();
        let end = Instant::now() + TERM;
        self.0.lock().get_or_insert(end);
        // A file server's clock may be ahead of ours.
        let by_file = modified.0.saturating_add_unsigned(seen.elapsed().as_secs());
        let by_clock = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let seconds = by_file.max(by_clock as i64).saturating_add_unsigned(LEAD.as_secs());
        if custody.set_horizon(Some((seconds, 0))).is_ok() {
            *self.0.lock() = Some(end);
        }
    }
}

#[cfg(test)]
mod tests {
    use protocol::store::Holder;

    use super::*;

    #[test]
    fn a_write_that_the_horizon_does_not_cover_takes_it_off_the_record_first() {
        let folder = tempfile::tempdir().unwrap();
        let restart = || Custody::open(folder.path().join("record"));
        let (custody, horizon) = (Mutex::new(restart()), Horizon::at_rest());
        custody.lock().hand_over(Some(Holder(1))).unwrap();
        let ahead_of_our_clock = 1 << 40;
        horizon.renew(&custody, (ahead_of_our_clock, 7), Instant::now());
        horizon.admit_write(&custody).unwrap();
        assert_eq!(restart().horizon(), Some((ahead_of_our_clock + 20, 0)));

        horizon.rest();
        horizon.admit_write(&custody).unwrap();
        assert!(restart().horizon().is_none() && restart().is_writer(Holder(1)));
    }
}
