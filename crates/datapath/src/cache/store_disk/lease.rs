//! A disk's lease, and what is put right with each new one: the open file, the claims, and lost writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use protocol::claims::FileId;
use protocol::store::{Answer, Call, Durability, Fault, Grant, LEASE_TERM};

use super::{StoreDisk, unexpected};
use crate::cache::addresses::AddressMap;
use crate::cache::disk::{Deadline, Wanted};
use crate::cache::remote::RETRY;
use crate::cache::session::{Session, Trouble};
use crate::workers;

/// Counted from before the lease was asked for, and short of its term, in case this host's clock runs slow.
const TRUSTED_FOR: Duration = Duration::from_millis(LEASE_TERM.as_millis() as u64 * 9 / 10);

pub(super) struct Lease {
    pub(super) session: Arc<Session>,
    pub(super) grant: Grant,
    pub(super) era: u64,
    ends: Deadline,
    revoked: Arc<AtomicU64>,
    pub(super) map: AddressMap,
}

impl Lease {
    /// Whether the store still knows it, as far as this host has heard. It may have run out.
    fn stands(&self) -> bool {
        self.session.is_alive() && self.revoked.load(Ordering::SeqCst) < self.grant.lease
    }

    pub(super) fn time_left(&self) -> Duration {
        if self.stands() { self.ends.time_left() } else { Duration::ZERO }
    }

    pub(super) fn give_up(&self) {
        self.revoked.fetch_max(self.grant.lease, Ordering::SeqCst);
    }
}

impl StoreDisk {
    pub(super) fn lease_with(&self, time_left: Duration) -> Option<(Arc<Lease>, Grant)> {
        self.lease
            .read()
            .as_ref()
            .filter(|lease| lease.time_left() > time_left)
            .map(|lease| (lease.clone(), lease.grant))
    }

    pub(super) fn lease_for(
        &self,
        time_left: Duration,
        wanted: Wanted,
    ) -> Result<(Arc<Lease>, Grant), Fault> {
        loop {
            if let Some(lease) = self.lease_with(time_left) {
                return Ok(lease);
            }
            let session = self.remote.session(wanted)?;
            let mut open_on = self.asking.lock();
            if let Some(lease) = self.lease_with(time_left) {
                return Ok(lease);
            }
            let outcome =
                self.open_on(&mut open_on, &session).and_then(|()| self.ask_for_lease(session));
            drop(open_on);
            match outcome {
                Ok(lease) => {
                    *self.waits_for.lock() = None;
                    return Ok(lease);
                }
                // Another program took the file while the store was away. Nothing is lost, so an open disk waits.
                Err(Trouble::Fault(Fault::Refused(refusal))) if self.lease.read().is_some() => {
                    *self.waits_for.lock() = Some(refusal.clone());
                    if !wanted() {
                        return Err(Fault::Refused(refusal));
                    }
                    std::thread::sleep(RETRY);
                }
                Err(Trouble::Fault(fault)) => return Err(fault),
                Err(Trouble::Again) => {}
            }
        }
    }

    /// A store of release 0.1.0 opens the image with the first lease.
    fn open_on(
        &self,
        open_on: &mut Option<Arc<Session>>,
        session: &Arc<Session>,
    ) -> Result<(), Trouble> {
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

    fn ask_for_lease(&self, session: Arc<Session>) -> Result<(Arc<Lease>, Grant), Trouble> {
        let held = self.lease.read().clone().filter(|lease| lease.stands());
        let (revoked, ends) = (session.revocations(self.holder), Deadline::now() + TRUSTED_FOR);
        let call = Call::Lease {
            image: self.name.clone(),
            tenant: self.tenant.clone(),
            held: held.as_ref().map(|lease| lease.grant.lease),
        };
        let (Answer::Granted(grant), _) = session.call(self.holder, self.scope, call, &[])? else {
            return Err(unexpected());
        };
        let granted = FileId::from_inode(grant.file);
        if !self.file.lock().get_or_insert(granted).matches(granted) {
            let cause = format!("another file has taken the name {}", self.name);
            return Err(Trouble::Fault(Fault::Io(cause)));
        }
        self.allocated.store(grant.allocated, Ordering::Relaxed);
        let lease = match held {
            Some(lease)
                if lease.grant.lease == grant.lease && Arc::ptr_eq(&lease.session, &session) =>
            {
                lease
            }
            ended => {
                ended.iter().for_each(|lease| lease.give_up());
                self.claims.resume(&session)?;
                let mut lease = Lease {
                    session,
                    grant,
                    era: 0,
                    ends: Deadline::default(),
                    revoked,
                    map: AddressMap::new(),
                };
                lease.era = self.make_good_lost_writes(&lease)?;
                self.lease.write().insert(lease.into()).clone()
            }
        };
        lease.ends.set(ends);
        Ok((lease, grant))
    }

    fn make_good_lost_writes(&self, lease: &Lease) -> Result<u64, Trouble> {
        let mut unflushed = self.unflushed.lock();
        let mut owed = unflushed.owed_to(lease.session.run);
        let needs_flush = lease.grant.fate == Durability::Pending && !unflushed.is_settled();
        let is_fenced = !owed.is_empty() && !self.claims.has_writer();
        if lease.grant.fate != Durability::Pending || is_fenced {
            // Making them again could undo what another has written since.
            let is_loss = unflushed.abandon(u64::MAX) && lease.grant.fate != Durability::Durable;
            self.owes_an_error.fetch_or(is_loss, Ordering::SeqCst);
            owed.clear();
        }
        drop(unflushed);
        owed.iter().try_for_each(|change| self.send_change(lease, self.scope, change, false))?;
        // Until a flush, the store takes this host's writes for lost as soon as another writes, even later ones.
        let flushed = if needs_flush { self.flush_under(lease) } else { Ok(()) };
        match flushed {
            Ok(()) => Ok(self.unflushed.lock().settled_with(lease.session.run)),
            // Reads can go on. The writes stay in doubt, and the next flush makes them again.
            Err(Trouble::Fault(_)) => Ok(self.unflushed.lock().era()),
            Err(Trouble::Again) => Err(Trouble::Again),
        }
    }

    /// An idle disk, too, must tell a new connection of its claims, or they would lapse.
    pub(in crate::cache) fn follow_reconnection(&self) {
        let is_cut_off = self.lease.read().as_ref().is_some_and(|lease| !lease.session.is_alive());
        if is_cut_off && self.remote.live_session().is_some() {
            self.renew_in_background();
        }
    }

    /// Tries until it is done, fails for good, or is no longer wanted.
    pub(super) fn under_lease<T>(
        &self,
        wanted: Wanted,
        mut attempt: impl FnMut(&Lease) -> Result<T, Trouble>,
    ) -> Result<T, Fault> {
        loop {
            let (lease, _) = self.lease_for(Duration::ZERO, wanted)?;
            self.renew_early(&lease);
            match attempt(&lease) {
                Ok(value) => return Ok(value),
                Err(Trouble::Fault(fault)) => return Err(fault),
                Err(Trouble::Again) => lease.give_up(),
            }
        }
    }

    /// So that a busy disk never waits for its lease. An idle one lets it run out.
    pub(super) fn renew_early(&self, lease: &Lease) {
        if lease.time_left() < TRUSTED_FOR / 2 {
            self.renew_in_background();
        }
    }

    fn renew_in_background(&self) {
        if !self.renewing_early.swap(true, Ordering::AcqRel)
            && let Some(this) = self.this.upgrade()
        {
            workers::spawn(move || {
                this.lease_for(TRUSTED_FOR / 2, &|| false).ok();
                this.renewing_early.store(false, Ordering::Release);
            });
        }
    }
}
