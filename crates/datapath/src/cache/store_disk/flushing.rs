//! Flushes. Those that wait together share one sync, and none fails unless writes are lost.

use std::sync::atomic::Ordering;

use protocol::claims::Refusal;
use protocol::store::{Call, Fault};

use super::StoreDisk;
use super::health::Operation;
use super::lease::Lease;
use crate::cache::disk::{Shared, Wanted};
use crate::cache::remote::RETRY;
use crate::cache::session::Trouble;
use crate::cache::unflushed::Unflushed;

/// A disk may keep so many bytes of unflushed writes, however much the others keep.
const MIN_UNFLUSHED: usize = 1 << 20;
/// After a sync has failed, the writes are made again, and may then be kept.
const MAX_ATTEMPTS: usize = 4;

impl StoreDisk {
    pub(in crate::cache) fn has_unflushed_writes(&self) -> bool {
        !self.unflushed.lock().is_empty()
    }

    /// Frees the memory of writes that the guest is slow to flush. If it fails, they are kept and made again.
    pub(in crate::cache) fn flush_in_background(&self) {
        if !self.flushing.is_locked() {
            self.flush_if_connected();
        }
    }

    /// It waits for a flush that is under way, which may not cover the latest writes.
    pub(in crate::cache) fn flush_if_connected(&self) {
        self.flush_so_far(&|| self.remote.live_session().is_some()).ok();
    }

    pub(super) fn flush_if_too_much(&self, wanted: Wanted) -> Result<(), Fault> {
        let is_too_much = self.unflushed.lock().bytes() > MIN_UNFLUSHED
            && Unflushed::bytes_of_all_disks() > Shared::allowance(self.remote.shared.size);
        if is_too_much { self.flush_so_far(wanted) } else { Ok(()) }
    }

    pub(in crate::cache) fn flush(&self, wanted: Wanted) -> Result<(), Fault> {
        let outcome = self.health.watch(Operation::Flush, wanted, || self.flush_so_far(wanted));
        let lost =
            || Fault::Io(format!("a crash of the store may have lost writes to {}", self.name));
        if self.owes_an_error.swap(false, Ordering::SeqCst) { Err(lost()) } else { outcome }
    }

    /// One at a time, so that a failure is dealt with before the next can succeed.
    fn flush_so_far(&self, wanted: Wanted) -> Result<(), Fault> {
        let mark = self.unflushed.lock().mark();
        let is_flushed = || self.unflushed.lock().is_flushed(mark);
        let _turn = loop {
            if is_flushed() {
                return Ok(());
            }
            match self.flushing.try_lock_for(RETRY) {
                Some(turn) => break turn,
                None if wanted() => {}
                None => return Err(Fault::Io("the client has gone".to_owned())),
            }
        };
        let mut outcome = Ok(());
        for _ in 0..MAX_ATTEMPTS {
            if is_flushed() {
                return Ok(());
            }
            outcome = self.under_lease(wanted, |lease| {
                if is_flushed() {
                    return Ok(());
                }
                if self.unflushed.lock().is_in_doubt() {
                    self.doubt_writes();
                    let cause = format!("the storage fails to keep the writes to {}", self.name);
                    return Err(Trouble::Fault(Fault::Io(cause)));
                }
                // An answer that was lost may have been a failure too.
                self.flush_under(lease).inspect_err(|_| self.doubt_writes())
            });
        }
        outcome
    }

    /// The next lease makes them again.
    fn doubt_writes(&self) {
        let _no_new_lease_meanwhile = self.asking.lock();
        self.unflushed.lock().doubt();
        self.lease.read().iter().for_each(|lease| lease.give_up());
    }

    pub(super) fn flush_under(&self, lease: &Lease) -> Result<(), Trouble> {
        let mark = self.unflushed.lock().mark();
        let outcome = self.call(lease, Call::Flush);
        let mut unflushed = self.unflushed.lock();
        match outcome {
            Ok(_) => {}
            // The store cannot know whether this host had any to lose.
            Err(Trouble::Fault(Fault::Refused(Refusal::WritesLost))) => {
                self.owes_an_error.fetch_or(unflushed.abandon(mark), Ordering::SeqCst);
            }
            // A store of release 0.1.0 tells of a loss only once, and in the words of any failure.
            Err(Trouble::Fault(fault)) if !lease.session.knows_claims() => {
                self.owes_an_error.fetch_or(!unflushed.is_empty(), Ordering::SeqCst);
                return Err(Trouble::Fault(fault));
            }
            Err(trouble) => return Err(trouble),
        }
        unflushed.flushed(mark);
        Ok(())
    }
}
