//! A disk's lease, and the recovery that comes with each new one: reopening the file, resuming the claims, and
//! replaying unflushed writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use protocol::store::claims::FileId;
use protocol::store::{Answer, Call, Durability, Fault, Grant, LEASE_TERM};

use super::{StoreDisk, unexpected};
use crate::cache::disks::deadline::Deadline;
use crate::cache::shared::addresses::AddressMap;
use crate::cache::store_client::RETRY_INTERVAL;
use crate::cache::store_client::session::{CallError, Session};
use crate::failure::Failure;
use crate::nbd::export::StillWanted;
use crate::workers;

/// How long this host relies on a lease, counted from before it asked. It is short of the term, in case this host's
/// clock runs slow.
const TRUSTED_FOR: Duration = Duration::from_millis(LEASE_TERM.as_millis() as u64 * 9 / 10);

pub(super) struct Lease {
    pub(super) session: Arc<Session>,
    pub(super) grant: Grant,
    /// The [generation](super::unflushed::Unflushed::generation) of the unflushed writes when it was granted.
    pub(super) generation: u64,
    ends: Deadline,
    revoked: Arc<AtomicU64>,
    pub(super) map: AddressMap,
}

impl Lease {
    /// Whether it is unrevoked and its connection alive, as far as this host has heard. It may have expired.
    fn is_unrevoked(&self) -> bool {
        self.session.is_alive() && self.revoked.load(Ordering::SeqCst) < self.grant.lease
    }

    pub(super) fn time_left(&self) -> Duration {
        if self.is_unrevoked() { self.ends.time_left() } else { Duration::ZERO }
    }

    pub(super) fn give_up(&self) {
        self.revoked.fetch_max(self.grant.lease, Ordering::SeqCst);
    }
}

impl StoreDisk {
    /// The present lease, if it has more than `time_left`.
    pub(super) fn lease_with(&self, time_left: Duration) -> Option<(Arc<Lease>, Grant)> {
        self.lease
            .read()
            .as_ref()
            .filter(|lease| lease.time_left() > time_left)
            .map(|lease| (lease.clone(), lease.grant))
    }

    /// A lease with more than `time_left`, or else one that has just been granted or renewed.
    pub(super) fn lease_for(
        &self,
        time_left: Duration,
        wanted: StillWanted,
    ) -> Result<(Arc<Lease>, Grant), Fault> {
        loop {
            if let Some(lease) = self.lease_with(time_left) {
                return Ok(lease);
            }
            let session = self.store_client.session(wanted)?;
            let mut open_on = self.lease_request.lock();
            if let Some(lease) = self.lease_with(time_left) {
                return Ok(lease);
            }
            let outcome =
                self.open_on(&mut open_on, &session).and_then(|()| self.ask_for_lease(session));
            drop(open_on);
            match outcome {
                Ok(lease) => {
                    *self.blocked_by.lock() = None;
                    return Ok(lease);
                }
                // Another program took the file while the store was away. Nothing is lost, so an open disk waits.
                Err(CallError::Fault(Fault::Refused(refusal))) if self.lease.read().is_some() => {
                    *self.blocked_by.lock() = Some(refusal.clone());
                    if !wanted() {
                        return Err(Fault::Refused(refusal));
                    }
                    std::thread::sleep(RETRY_INTERVAL);
                }
                Err(CallError::Fault(fault)) => return Err(fault),
                Err(CallError::Retry) => {}
            }
        }
    }

    /// Opens the image once on each session. A store of release 0.1.0 does that with the first lease instead.
    fn open_on(
        &self,
        open_on: &mut Option<Arc<Session>>,
        session: &Arc<Session>,
    ) -> Result<(), CallError> {
        let is_open = open_on.as_ref().is_some_and(|known| Arc::ptr_eq(known, session));
        if !is_open && session.knows_claims() {
            let file = *self.file.lock();
            let call = Call::Open { image: self.name.clone(), tenant: self.tenant.clone(), file };
            let (Answer::Opened(file), _) = session.call(self.holder, self.scope, call, &[])?
            else {
                return Err(unexpected());
            };
            *self.file.lock() = Some(file);
        }
        *open_on = Some(session.clone());
        Ok(())
    }

    fn ask_for_lease(&self, session: Arc<Session>) -> Result<(Arc<Lease>, Grant), CallError> {
        let held = self.lease.read().clone().filter(|lease| lease.is_unrevoked());
        let revoked = session.revocations(self.holder);
        let ends = Deadline::now() + TRUSTED_FOR;
        let call = Call::Lease {
            image: self.name.clone(),
            tenant: self.tenant.clone(),
            held: held.as_ref().map(|lease| lease.grant.lease),
        };
        let (Answer::Granted(grant), _) = session.call(self.holder, self.scope, call, &[])? else {
            return Err(unexpected());
        };
        let granted = FileId::from_inode(grant.file);
        let expected = *self.file.lock().get_or_insert(granted);
        if !expected.matches(granted) {
            let failure = Failure::NameTaken { image: self.name.clone() };
            return Err(CallError::Fault(failure.into()));
        }
        self.allocated.store(grant.allocated, Ordering::Relaxed);
        let lease = match held {
            Some(lease)
                if lease.grant.lease == grant.lease && Arc::ptr_eq(&lease.session, &session) =>
            {
                lease
            }
            ended => {
                if let Some(ended) = &ended {
                    ended.give_up();
                }
                self.claims.resume(&session)?;
                let mut lease = Lease {
                    session,
                    grant,
                    generation: 0,
                    ends: Deadline::default(),
                    revoked,
                    map: AddressMap::new(),
                };
                lease.generation = self.replay_unflushed(&lease)?;
                self.lease.write().insert(lease.into()).clone()
            }
        };
        lease.ends.set(ends);
        Ok((lease, grant))
    }

    /// Replays the unflushed writes if the store may have lost them and nobody has written since. Returns the
    /// generation for the new lease.
    fn replay_unflushed(&self, lease: &Lease) -> Result<u64, CallError> {
        let mut unflushed = self.unflushed.lock();
        let mut to_replay = unflushed.begin_replay(lease.session.run);
        let needs_flush = lease.grant.durability == Durability::Pending && !unflushed.is_settled();
        let is_fenced = !to_replay.is_empty() && !self.claims.has_writer();
        if lease.grant.durability != Durability::Pending || is_fenced {
            // Replaying them could undo what another has written since.
            let had_writes = unflushed.abandon(u64::MAX);
            let is_loss = had_writes && lease.grant.durability != Durability::Durable;
            self.has_unreported_loss.fetch_or(is_loss, Ordering::SeqCst);
            to_replay.clear();
        }
        drop(unflushed);
        for change in &to_replay {
            self.send_change(lease, self.scope, change, false)?;
        }
        // Flush at once. Until then the store counts this host's writes as lost as soon as another host writes, even
        // those made after the replay.
        let flushed = if needs_flush { self.flush_under(lease) } else { Ok(()) };
        match flushed {
            Ok(()) => Ok(self.unflushed.lock().settled_with(lease.session.run)),
            // Reads can go on. The writes stay in doubt, and the next flush replays them.
            Err(CallError::Fault(_)) => Ok(self.unflushed.lock().generation()),
            Err(CallError::Retry) => Err(CallError::Retry),
        }
    }

    /// An idle disk, too, must tell a new connection of its claims, or they would lapse.
    pub(crate) fn follow_reconnection(&self) {
        let is_cut_off = self.lease.read().as_ref().is_some_and(|lease| !lease.session.is_alive());
        if is_cut_off && self.store_client.live_session().is_some() {
            self.renew_in_background();
        }
    }

    /// Runs `attempt` under a lease, and again under a new one, until it succeeds, fails for good, or is no longer
    /// wanted.
    pub(super) fn under_lease<T>(
        &self,
        wanted: StillWanted,
        mut attempt: impl FnMut(&Lease) -> Result<T, CallError>,
    ) -> Result<T, Fault> {
        loop {
            let (lease, _) = self.lease_for(Duration::ZERO, wanted)?;
            self.renew_early(&lease);
            match attempt(&lease) {
                Ok(value) => return Ok(value),
                Err(CallError::Fault(fault)) => return Err(fault),
                Err(CallError::Retry) => lease.give_up(),
            }
        }
    }

    /// Renews at half time, so that a busy disk never waits for its lease. An idle one lets it expire.
    pub(super) fn renew_early(&self, lease: &Lease) {
        if lease.time_left() < TRUSTED_FOR / 2 {
            self.renew_in_background();
        }
    }

    fn renew_in_background(&self) {
        let is_under_way = self.renewing_early.swap(true, Ordering::AcqRel);
        if !is_under_way && let Some(this) = self.this.upgrade() {
            workers::spawn(move || {
                this.lease_for(TRUSTED_FOR / 2, &|| false).ok();
                this.renewing_early.store(false, Ordering::Release);
            });
        }
    }
}
