//! Judges whether a copy of the image that a guest writes will end by itself.
//!
//! QEMU ends it only at an instant with nothing left to copy. A guest that never stops writing leaves no such instant.

use std::time::Duration;

use model::Bytes;
use model::inventory::Progress;

/// A copy that is ready, but has more than this left, is not worth a pause yet.
const MAX_REST: Bytes = Bytes::mib(4);
/// A copy that has come no closer to its end for so long is stalled.
const STALL_TIME: Duration = Duration::from_secs(5);
/// One that has come no closer for so long is ready only by luck, and may not be so lucky again.
const TRAILING_TIME: Duration = Duration::from_millis(300);
/// The guest is paused only for a rest that is copied in this time.
const MAX_CATCH_UP_TIME: Duration = Duration::from_millis(250);
/// For a copy that has never been ready, more pauses than this would not help either.
const MAX_PAUSES: u32 = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Pace {
    Gaining,
    /// It stays just behind the guest, so a short pause lets it end.
    JustBehind,
    /// It can end only once the guest writes less.
    Outpaced,
}

/// The closest that the copy has come to its end.
#[derive(Clone, Copy)]
struct Best {
    at: Duration,
    done: Bytes,
    left: Bytes,
}

/// Follows one block job.
#[derive(Default)]
pub struct Convergence {
    best: Option<Best>,
    has_trailed: bool,
    pauses: u32,
    paused_at: Option<Duration>,
}

impl Convergence {
    /// `at` is the time since any fixed moment.
    pub fn judge(&mut self, at: Duration, progress: Progress, is_ready: bool) -> Pace {
        let done = progress.done_bytes;
        let left = progress.total_bytes - done;
        let is_rested = self.paused_at.is_none_or(|paused_at| at >= paused_at + STALL_TIME);
        if is_ready && left <= MAX_REST && is_rested {
            return Pace::JustBehind;
        }
        // The totals of a job that has copied nothing yet say nothing of its end.
        let stalled = self.best.filter(|best| left >= best.left && best.done > Bytes::ZERO);
        let Some(best) = stalled else {
            self.best = Some(Best { at, done, left });
            return Pace::Gaining;
        };
        let stall_time = at.saturating_sub(best.at);
        let copied = done - best.done;
        // A job that copies nothing waits for its storage, and not for the guest.
        if copied == Bytes::ZERO {
            return Pace::Gaining;
        }
        self.has_trailed |= stall_time >= TRAILING_TIME;
        if stall_time < STALL_TIME {
            return Pace::Gaining;
        }
        let within_reach = copied.scaled(MAX_CATCH_UP_TIME.div_duration_f64(stall_time));
        if left <= within_reach && self.pauses < MAX_PAUSES {
            Pace::JustBehind
        } else {
            Pace::Outpaced
        }
    }

    /// The next pause has to wait for a new stall.
    pub fn note_pause(&mut self, at: Duration) {
        self.pauses += 1;
        self.paused_at = Some(at);
        self.best = None;
    }

    pub(crate) fn has_trailed(&self) -> bool {
        self.has_trailed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdict of each second, given the MiB that are copied and left by then.
    fn paces(seconds: u64, mib: impl Fn(u64) -> (u64, u64)) -> Vec<Pace> {
        let mut convergence = Convergence::default();
        let judge = |second| {
            let (done, left) = mib(second);
            let progress = Progress {
                done_bytes: Bytes::mib(done),
                total_bytes: Bytes::mib(done + left),
                ..Progress::default()
            };
            let pace = convergence.judge(Duration::from_secs(second), progress, false);
            if pace == Pace::JustBehind {
                convergence.note_pause(Duration::from_secs(second));
            }
            pace
        };
        (0..seconds).map(judge).collect()
    }

    #[test]
    fn a_copy_that_gains_slowly_or_waits_for_its_storage_is_left_alone() {
        let is_left_alone = |paces: Vec<Pace>| paces.iter().all(|pace| *pace == Pace::Gaining);
        assert!(is_left_alone(paces(60, |second| (100 * second, 9000 - second))));
        assert!(is_left_alone(paces(60, |_| (100, 1))));
        // Its total is unknown at first.
        let late = |second: u64| if second < 9 { (0, 0) } else { (second, 9000 - second) };
        assert!(is_left_alone(paces(60, late)));
    }

    #[test]
    fn a_small_rest_gets_three_pauses_that_lie_apart() {
        let paces = paces(60, |second| (100 * (second + 1), 20));
        let pauses = (0..paces.len()).filter(|second| paces[*second] == Pace::JustBehind);
        assert_eq!(Vec::from_iter(pauses), [5, 11, 17]);
        assert_eq!(paces[59], Pace::Outpaced);
    }

    #[test]
    fn a_ready_copy_gets_its_pause_at_once_and_the_next_one_later() {
        let mut convergence = Convergence::default();
        let [now, soon, later] = [0, 4, 5].map(Duration::from_secs);
        let copied = Progress::default();
        assert_eq!(convergence.judge(now, copied, true), Pace::JustBehind);
        convergence.note_pause(now);
        assert_eq!(convergence.judge(soon, copied, true), Pace::Gaining);
        assert_eq!(convergence.judge(later, copied, true), Pace::JustBehind);
    }

    #[test]
    fn a_copy_that_has_once_trailed_its_guest_is_remembered() {
        let mut convergence = Convergence::default();
        let mut trails_at = |milliseconds, done, total| {
            let progress = Progress {
                done_bytes: Bytes::mib(done),
                total_bytes: Bytes::mib(total),
                ..Progress::default()
            };
            convergence.judge(Duration::from_millis(milliseconds), progress, false);
            convergence.has_trailed()
        };
        assert!(!trails_at(0, 1, 9) && !trails_at(500, 8, 9) && !trails_at(600, 9, 11));
        assert!(trails_at(900, 20, 22) && trails_at(1000, 30, 30));
    }

    #[test]
    fn a_rest_that_would_need_a_long_pause_gets_none() {
        let paces = paces(60, |second| (100 * (second + 1), 30 + second));
        assert_eq!(paces[..5], [Pace::Gaining; 5]);
        assert_eq!(paces[5..], [Pace::Outpaced; 55]);
    }
}
