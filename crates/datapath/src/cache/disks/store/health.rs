//! Whether a disk's requests fail or stall, for `status`.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use protocol::store::Fault;

use crate::nbd::export::StillWanted;

/// As long as the link to a store may be silent.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(super) enum RequestKind {
    Read,
    Write,
    Flush,
}

pub(super) enum Symptom {
    Fails(Fault),
    Stalled(Duration),
}

/// Kept for each kind of request, since reads may go on while writes fail or hang.
#[derive(Default)]
struct Progress {
    waiting: usize,
    /// When one last ended, or the first began. `None` while none waits.
    since: Option<Instant>,
    last_fault: Option<Fault>,
}

#[derive(Default)]
pub(super) struct Health([Mutex<Progress>; 3]);

impl Health {
    pub(super) fn watch(
        &self,
        kind: RequestKind,
        wanted: StillWanted,
        request: impl FnOnce() -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let progress = &self.0[kind as usize];
        let mut before = progress.lock();
        before.waiting += 1;
        before.since.get_or_insert_with(Instant::now);
        drop(before);

        let outcome = request();
        // What fails because its client has gone says nothing of the disk.
        let fault = outcome.clone().err().filter(|_| wanted());
        let mut after = progress.lock();
        after.waiting -= 1;
        after.since = (after.waiting > 0).then(Instant::now);
        after.last_fault = fault;
        outcome
    }

    pub(super) fn symptom(&self) -> Option<Symptom> {
        self.0.iter().find_map(|progress| {
            let progress = progress.lock();
            let stall =
                progress.since.map(|since| since.elapsed()).filter(|time| *time > STALL_TIMEOUT);
            stall.map(Symptom::Stalled).or(progress.last_fault.clone().map(Symptom::Fails))
        })
    }

    pub(super) fn forget_faults(&self) {
        self.0.iter().for_each(|progress| progress.lock().last_fault = None);
    }
}
