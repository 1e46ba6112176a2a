//! Deadlines for calls that cannot be interrupted.
//!
//! Each call runs on a thread of its own, which is left behind if it is late. Until that thread has ended, further calls
//! in its lane fail at once. So whatever hangs costs one wait and one thread, and no other lane notices.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

struct LateCall<K> {
    lane: K,
    started: Instant,
    thread: JoinHandle<()>,
}

pub(crate) struct Lanes<K>(Mutex<Vec<LateCall<K>>>);

impl<K: PartialEq> Lanes<K> {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// `None` if the call is late, or an earlier one in its lane still is.
    pub(crate) fn run<T: Send + 'static>(
        &self,
        lane: K,
        timeout: Duration,
        call: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        if self.stuck_for(&lane).is_some() {
            return None;
        }
        let (sender, outcome) = channel();
        let started = Instant::now();
        let thread = std::thread::Builder::new().spawn(move || drop(sender.send(call()))).ok()?;
        let outcome = outcome.recv_timeout(timeout);
        if matches!(outcome, Err(RecvTimeoutError::Timeout)) {
            self.0.lock().push(LateCall { lane, started, thread });
        }
        outcome.ok()
    }

    pub(crate) fn stuck_for(&self, lane: &K) -> Option<Duration> {
        let late = self.late_calls();
        late.iter().find(|call| call.lane == *lane).map(|call| call.started.elapsed())
    }

    pub(crate) fn count_stuck(&self, counts: impl Fn(&K) -> bool) -> usize {
        self.late_calls().iter().filter(|call| counts(&call.lane)).count()
    }

    fn late_calls(&self) -> MutexGuard<'_, Vec<LateCall<K>>> {
        let mut late = self.0.lock();
        late.retain(|call| !call.thread.is_finished());
        late
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_hangs_closes_its_own_lane_until_it_ends() {
        let lanes = Lanes::new();
        let long = Duration::from_secs(3600);
        let (release, released) = channel::<()>();
        assert_eq!(lanes.run("a", Duration::from_millis(5), move || released.recv()), None);
        assert_eq!(lanes.run("a", long, || unreachable!("its lane is closed")), None::<()>);
        assert_eq!(lanes.run("b", long, || 7), Some(7));
        assert_eq!(lanes.count_stuck(|_| true), 1);

        drop(release);
        while lanes.stuck_for(&"a").is_some() {
            std::thread::yield_now();
        }
        assert_eq!(lanes.run("a", long, || 8), Some(8));
    }
}
