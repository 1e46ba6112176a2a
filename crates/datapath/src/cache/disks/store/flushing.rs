//! Flushes. Concurrent ones share one sync, and none fails unless writes are lost.

use std::sync::atomic::Ordering;

use protocol::store::claims::ImageRefusal;
use protocol::store::{Call, Fault};

use super::StoreDisk;
use super::health::RequestKind;
use super::lease::Lease;
use super::unflushed::Unflushed;
use crate::cache::shared::SharedCache;
use crate::cache::store_client::RETRY_INTERVAL;
use crate::cache::store_client::session::CallError;
use crate::failure::Failure;
use crate::nbd::export::StillWanted;

/// A disk may keep so many bytes of unflushed writes, however much the others keep.
const MIN_UNFLUSHED: usize = 1 << 20;
/// After a failed sync the writes are replayed, and the next sync may succeed.
const MAX_ATTEMPTS: usize = 4;

impl StoreDisk {
    pub(crate) fn has_unflushed_writes(&self) -> bool {
        !self.unflushed.lock().is_empty()
    }

    /// Frees the memory of writes that the guest is slow to flush. If it fails, they are kept and replayed.
    pub(crate) fn flush_in_background(&self) {
        if !self.flushing.is_locked() {
            self.flush_if_connected();
        }
    }

    /// Unlike a background flush it waits for one that is under way, since that may not cover the latest writes.
    pub(crate) fn flush_if_connected(&self) {
        self.flush_so_far(&|| self.store_client.live_session().is_some()).ok();
    }

    pub(super) fn flush_if_too_much(&self, wanted: StillWanted) -> Result<(), Fault> {
        let is_too_much = self.unflushed.lock().bytes() > MIN_UNFLUSHED
            && Unflushed::bytes_of_all_disks()
                > SharedCache::allowance(self.store_client.shared.size);
        if is_too_much { self.flush_so_far(wanted) } else { Ok(()) }
    }

    pub(crate) fn flush(&self, wanted: StillWanted) -> Result<(), Fault> {
        let outcome = self.health.watch(RequestKind::Flush, wanted, || self.flush_so_far(wanted));
        let has_lost_writes = self.has_unreported_loss.swap(false, Ordering::SeqCst);
        if has_lost_writes {
            return Err(Failure::WritesLost { image: self.name.clone() }.into());
        }
        outcome
    }

    /// Flushes all writes acknowledged so far. Flushes run one at a time, so that a failure is dealt with before the
    /// next can succeed.
    fn flush_so_far(&self, wanted: StillWanted) -> Result<(), Fault> {
        let mark = self.unflushed.lock().mark();
        let is_flushed = || self.unflushed.lock().is_flushed(mark);
        let _one_at_a_time = loop {
            if is_flushed() {
                return Ok(());
            }
            match self.flushing.try_lock_for(RETRY_INTERVAL) {
                Some(guard) => break guard,
                None if wanted() => {}
                None => return Err(Failure::ClientGone.into()),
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
                    let failure = Failure::ReplayFailed { image: self.name.clone() };
                    return Err(CallError::Fault(failure.into()));
                }
                // An answer that was lost may have been a failure too.
                self.flush_under(lease).inspect_err(|_| self.doubt_writes())
            });
        }
        outcome
    }

    /// Gives up the lease, so that the unflushed writes are replayed under the next one.
    fn doubt_writes(&self) {
        let _no_new_lease_meanwhile = self.lease_request.lock();
        self.unflushed.lock().doubt();
        if let Some(lease) = &*self.lease.read() {
            lease.give_up();
        }
    }

    pub(super) fn flush_under(&self, lease: &Lease) -> Result<(), CallError> {
        let mark = self.unflushed.lock().mark();
        let outcome = self.call(lease, Call::Flush);
        let mut unflushed = self.unflushed.lock();
        match outcome {
            Ok(_) => {}
            // The store cannot know whether this host had any to lose.
            Err(CallError::Fault(Fault::Refused(ImageRefusal::WritesLost))) => {
                let had_writes = unflushed.abandon(mark);
                self.has_unreported_loss.fetch_or(had_writes, Ordering::SeqCst);
            }
            // A store of release 0.1.0 reports a loss only once, and as an ordinary I/O error.
            Err(CallError::Fault(fault)) if !lease.session.knows_claims() => {
                self.has_unreported_loss.fetch_or(!unflushed.is_empty(), Ordering::SeqCst);
                return Err(CallError::Fault(fault));
            }
            Err(error) => return Err(error),
        }
        unflushed.flushed(mark);
        Ok(())
    }
}
