//! Deadlines on `CLOCK_BOOTTIME`, which unlike `Instant` also runs while the host is suspended, as the store's
//! clock does.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// A deadline that any thread can move.
#[derive(Default)]
pub(super) struct Deadline(AtomicU64);

impl Deadline {
    pub(super) fn now() -> Duration {
        Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or(Duration::MAX)
    }

    pub(super) fn set(&self, moment: Duration) {
        self.0.store(moment.as_nanos() as u64, Ordering::Release);
    }

    pub(super) fn time_left(&self) -> Duration {
        Duration::from_nanos(self.0.load(Ordering::Acquire)).saturating_sub(Self::now())
    }
}
