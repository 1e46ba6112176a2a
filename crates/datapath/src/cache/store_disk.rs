//! A disk whose source is kindred-store.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use model::images::{Image, Location};
use model::io::{IoCounts, Streams};
use model::{BLOCK_SIZE, Block, Bytes, Direction, TenantName};
use parking_lot::{Mutex, RwLock};
use protocol::cache::ImageMeter;
use protocol::store::{
    Answer, Call, Digest, Extent, Fate, Fault, Grant, Holder, LEASE_TERM, Notice, Owner,
};

use super::addresses::AddressMap;
use super::disk::{Change, Deadline, Disk, Shared, Wanted};
use super::remote::{Remote, Session, Trouble};
use super::unflushed::Unflushed;
use crate::blocks::{BLOCK, runs};
use crate::content::{Scope, digest_of};
use crate::workers::{self, Budget};

/// Counted from before the lease was asked for, and short of its term, in case this host's clock runs slow.
const TRUSTED_FOR: Duration = Duration::from_millis(LEASE_TERM.as_millis() as u64 * 9 / 10);

struct Lease {
    session: Arc<Session>,
    grant: Grant,
    era: u64,
    ends: Deadline,
    revoked: Arc<AtomicU64>,
    map: AddressMap,
}

impl Lease {
    /// Whether the store still knows it, as far as this host has heard. It may have run out.
    fn stands(&self) -> bool {
        self.session.is_alive() && self.revoked.load(Ordering::SeqCst) < self.grant.lease
    }

    fn time_left(&self) -> Duration {
        if self.stands() { self.ends.time_left() } else { Duration::ZERO }
    }

    fn give_up(&self) {
        self.revoked.fetch_max(self.grant.lease, Ordering::SeqCst);
    }
}

pub(super) struct StoreDisk {
    this: Weak<Self>,
    remote: Arc<Remote>,
    name: String,
    tenant: Option<TenantName>,
    scope: Scope,
    holder: Holder,
    lease: RwLock<Option<Arc<Lease>>>,
    /// Held while a lease is asked for. It has the session on which the image is open.
    asking: Mutex<Option<Arc<Session>>>,
    renewing_early: AtomicBool,
    /// Writes may have been lost for good, and no flush has said so yet.
    owes_an_error: AtomicBool,
    unflushed: Mutex<Unflushed>,
    flushing: Mutex<()>,
    /// Of what goes to the store. A hit is no load on it.
    counts: Mutex<(IoCounts, Streams)>,
    allocated: AtomicU64,
}

fn unexpected() -> Trouble {
    Trouble::Fault(Fault::Io("the store's answer does not fit the question".to_owned()))
}

impl StoreDisk {
    pub(super) fn new(remote: Arc<Remote>, name: String, tenant: Option<TenantName>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            remote,
            name,
            scope: Scope::of(tenant.as_ref()),
            tenant,
            holder: Holder(rand::random()),
            lease: RwLock::default(),
            asking: Mutex::default(),
            renewing_early: false.into(),
            owes_an_error: false.into(),
            unflushed: Mutex::default(),
            flushing: Mutex::default(),
            counts: Mutex::default(),
            allocated: 0.into(),
        })
    }

    pub(super) fn meter(&self) -> Option<ImageMeter> {
        Some(ImageMeter {
            image: Image {
                location: Location::Store(self.remote.identity()?),
                name: self.name.clone(),
            },
            counts: self.counts.lock().0,
            allocated: Bytes::new(self.allocated.load(Ordering::Relaxed)),
        })
    }

    fn count(&self, direction: Direction, bytes: std::ops::Range<u64>, started: Instant) {
        let ((counts, streams), length) = (&mut *self.counts.lock(), bytes.end - bytes.start);
        counts.count(
            direction,
            length,
            started.elapsed(),
            streams.is_random(bytes.start.into(), length),
        );
    }

    /// Asks the store afresh, so that a new client sees the image as it is now.
    pub(super) fn open(&self, wanted: Wanted) -> Result<Grant, Fault> {
        self.lease_for(LEASE_TERM, wanted).map(|(_, grant)| grant)
    }

    pub(super) fn has_unflushed_writes(&self) -> bool {
        !self.unflushed.lock().is_empty()
    }

    /// Frees the memory of writes that the guest is slow to flush. If it fails, they are kept and made again.
    pub(super) fn flush_in_background(&self) {
        if !self.flushing.is_locked() {
            self.flush_if_connected();
        }
    }

    /// It waits for a flush that is under way, which may not cover the latest writes.
    pub(super) fn flush_if_connected(&self) {
        let is_connected = &|| self.remote.status().1.is_none();
        if is_connected() {
            self.send_flush(is_connected).ok();
        }
    }

    /// One at a time, so that a failure is dealt with before the next can succeed.
    fn send_flush(&self, wanted: Wanted) -> Result<(), Fault> {
        let _turn = self.flushing.lock();
        self.under_lease(wanted, |lease| {
            let mark = self.unflushed.lock().mark();
            // An answer that was lost may have been a failure too, which the store tells only once.
            self.call(lease, Call::Flush).inspect_err(|_| {
                let _no_new_lease_meanwhile = self.asking.lock();
                self.unflushed.lock().doubt();
                self.lease.read().iter().for_each(|lease| lease.give_up());
            })?;
            self.unflushed.lock().flushed(mark);
            Ok(())
        })
    }

    fn lease_with(&self, time_left: Duration) -> Option<(Arc<Lease>, Grant)> {
        self.lease
            .read()
            .as_ref()
            .filter(|lease| lease.time_left() > time_left)
            .map(|lease| (lease.clone(), lease.grant))
    }

    fn lease_for(&self, time_left: Duration, wanted: Wanted) -> Result<(Arc<Lease>, Grant), Fault> {
        loop {
            if let Some(lease) = self.lease_with(time_left) {
                return Ok(lease);
            }
            let session = self.remote.session(wanted)?;
            let mut open_on = self.asking.lock();
            *open_on = Some(session.clone());
            match self.lease_with(time_left).map_or_else(|| self.ask_for_lease(session), Ok) {
                Ok(lease) => return Ok(lease),
                Err(Trouble::Fault(fault)) => return Err(fault),
                Err(Trouble::Again) => {}
            }
        }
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
        if self.lease.read().as_ref().is_some_and(|earlier| earlier.grant.file != grant.file) {
            return Err(Trouble::Fault(Fault::Io(format!(
                "another file has taken the name {}",
                self.name
            ))));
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
        if lease.grant.fate != Fate::Pending {
            // Making them again could undo what another has written since.
            self.owes_an_error.fetch_or(
                lease.grant.fate == Fate::Unknown && !unflushed.is_empty(),
                Ordering::SeqCst,
            );
            unflushed.flushed(u64::MAX);
        }
        let owed = unflushed.owed_to(lease.session.run);
        drop(unflushed);
        owed.iter().try_for_each(|change| self.send_change(lease, self.scope, change, false))?;
        Ok(self.unflushed.lock().settled_with(lease.session.run))
    }

    /// Tries until it is done, fails for good, or is no longer wanted.
    fn under_lease<T>(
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
    fn renew_early(&self, lease: &Lease) {
        if lease.time_left() < TRUSTED_FOR / 2
            && !self.renewing_early.swap(true, Ordering::AcqRel)
            && let Some(this) = self.this.upgrade()
        {
            workers::spawn(move || {
                this.lease_for(TRUSTED_FOR / 2, &|| false).ok();
                this.renewing_early.store(false, Ordering::Release);
            });
        }
    }

    fn call(&self, lease: &Lease, call: Call) -> Result<(Answer, Vec<u8>), Trouble> {
        lease.session.call(self.holder, self.scope, call, &[])
    }

    /// For a call that fills the cache. What that evicts may be the store's to keep.
    fn call_for(
        &self,
        lease: &Lease,
        scope: Scope,
        call: Call,
        payload: &[&[u8]],
    ) -> Result<(Answer, Vec<u8>), Trouble> {
        let answer = lease.session.call(self.holder, scope, call, payload);
        lease.session.demote(
            self.holder,
            scope.owner,
            &self.remote.shared.content.take_demoted(scope.owner),
        );
        answer
    }

    /// Returns the places that are still empty, because the store believed wrongly that the cache had their content.
    fn fetch(
        &self,
        lease: &Lease,
        scope: Scope,
        first: u64,
        out: &mut [Block],
        forced: bool,
    ) -> Result<Vec<usize>, Trouble> {
        let (shared, blocks) = (&self.remote.shared, first..first + out.len() as u64);
        let ahead = lease.map.ahead(&shared.addresses, &blocks);
        let (before, widened) =
            (usize::from(ahead[0]), first - u64::from(ahead[0])..blocks.end + u64::from(ahead[1]));
        let operation = lease.map.begin(&shared.addresses, widened.clone(), false);
        let started = Instant::now();
        let answer = self.call_for(
            lease,
            scope,
            Call::Read { first, blocks: out.len() as u32, ahead, forced },
            &[],
        )?;
        // An answer of digests alone has read nothing from the image.
        if !answer.1.is_empty() {
            self.count(Direction::Read, blocks.start * BLOCK..blocks.end * BLOCK, started);
        }
        let (Answer::Blocks { digests, carried }, payload) = answer else {
            return Err(unexpected());
        };
        if digests.len() as u64 != widened.end - widened.start {
            return Err(unexpected());
        }
        operation.remember(widened.start, &digests);
        let arrived: HashMap<&Digest, &Block> = carried
            .iter()
            .map(|&place| &digests[place as usize])
            .zip(payload.as_chunks().0)
            .collect();
        let mut is_filled = |place: usize| match arrived.get(&digests[before + place]) {
            Some(block) => (out[place] = **block, true).1,
            None => shared.content.get(&scope, &digests[before + place], &mut out[place]),
        };
        Ok((0..(blocks.end - first) as usize).filter(|&place| !is_filled(place)).collect())
    }

    /// Asking `hashes_first` takes two calls. Two hosts that kept taking the lease between them would never finish.
    fn send_change(
        &self,
        lease: &Lease,
        scope: Scope,
        change: &Change,
        hashes_first: bool,
    ) -> Result<(), Trouble> {
        let (shared, bytes, id) = (&self.remote.shared, change.bytes(), lease.grant.lease);
        let operation = lease.map.begin(
            &shared.addresses,
            bytes.start / BLOCK..bytes.end.div_ceil(BLOCK),
            true,
        );
        let (offset, data) = match *change {
            Change::Bytes { offset, ref data } => (offset, data),
            Change::Zeroes { offset, length, deallocate } => {
                return self
                    .call_for(
                        lease,
                        scope,
                        Call::Zero { lease: id, offset, length, deallocate },
                        &[],
                    )
                    .map(drop);
            }
        };
        let head = data.len().min((offset.next_multiple_of(BLOCK) - offset) as usize);
        let (first, (whole, tail)) = (offset.div_ceil(BLOCK), data[head..].as_chunks());
        let digests: Vec<Digest> = whole.iter().map(digest_of).collect();
        let mut missing: Vec<usize> = (0..whole.len()).collect();
        if hashes_first && !whole.is_empty() {
            match self.call_for(
                lease,
                scope,
                Call::WriteKnown { lease: id, first, digests: digests.clone() },
                &[],
            )? {
                (Answer::Missing(places), _)
                    if places.iter().all(|&place| (place as usize) < whole.len()) =>
                {
                    missing = places.into_iter().map(|place| place as usize).collect()
                }
                _ => return Err(unexpected()),
            }
        }
        let start_of = |place: usize| head + place * BLOCK_SIZE;
        let parts = std::iter::once(0..head)
            .chain(runs(&missing).map(|run| start_of(run.start)..start_of(run.end)))
            .chain(std::iter::once(data.len() - tail.len()..data.len()));
        let (extents, payload): (Vec<_>, Vec<&[u8]>) = parts
            .filter(|part| !part.is_empty())
            .map(|part| ((offset + part.start as u64, part.len() as u32), &data[part]))
            .unzip();
        if !extents.is_empty() {
            self.call_for(lease, scope, Call::Write { lease: id, extents }, &payload)?;
        }
        for (digest, _) in digests
            .iter()
            .zip(whole)
            .filter(|(digest, block)| shared.content.insert(&scope, digest, block))
        {
            self.remote.notices.push(Notice::Gained(self.scope.key(digest).tag()));
        }
        operation.remember(first, &digests);
        Ok(())
    }
}

impl Disk for StoreDisk {
    fn memory(&self) -> &Arc<Budget> {
        &self.remote.memory
    }

    fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool {
        self.lease_with(Duration::ZERO).is_some_and(|(lease, _)| {
            self.renew_early(&lease);
            lease.map.read(&self.remote.shared, &self.scope.on_behalf_of(owner), first, out)
        })
    }

    fn read(
        &self,
        owner: Owner,
        first: u64,
        out: &mut [Block],
        wanted: Wanted,
    ) -> Result<(), Fault> {
        let scope = self.scope.on_behalf_of(owner);
        self.under_lease(wanted, |lease| {
            if !lease.time_left().is_zero()
                && lease.map.read(&self.remote.shared, &scope, first, out)
            {
                return Ok(());
            }
            for run in runs(&self.fetch(lease, scope, first, out, false)?) {
                if !self
                    .fetch(lease, scope, first + run.start as u64, &mut out[run], true)?
                    .is_empty()
                {
                    return Err(unexpected());
                }
            }
            Ok(())
        })
    }

    fn change(&self, owner: Owner, change: Change, wanted: Wanted) -> Result<(), Fault> {
        let (change, mut is_first_try) = (Arc::new(change), true);
        self.under_lease(wanted, |lease| {
            // Once the client has gone, its VM may be running elsewhere.
            if !wanted() {
                return Err(Trouble::Fault(Fault::Io("the client has gone".to_owned())));
            }
            let started = Instant::now();
            self.send_change(
                lease,
                self.scope.on_behalf_of(owner),
                &change,
                std::mem::take(&mut is_first_try),
            )?;
            if let Change::Bytes { .. } = *change {
                self.count(Direction::Write, change.bytes(), started);
            }
            self.unflushed.lock().keep(lease.era, &change).then_some(()).ok_or(Trouble::Again)
        })?;
        let is_too_much =
            Unflushed::bytes_of_all_disks() > Shared::allowance(self.remote.shared.size);
        if is_too_much { self.send_flush(wanted) } else { Ok(()) }
    }

    fn flush(&self, wanted: Wanted) -> Result<(), Fault> {
        let outcome = self.send_flush(wanted);
        let lost =
            || Fault::Io(format!("a crash of the store may have lost writes to {}", self.name));
        if self.owes_an_error.swap(false, Ordering::SeqCst) { Err(lost()) } else { outcome }
    }

    fn extents(&self, offset: u64, length: u32, wanted: Wanted) -> Result<Vec<Extent>, Fault> {
        self.under_lease(wanted, |lease| {
            match self.call(lease, Call::Extents { offset, length })? {
                (Answer::Extents(extents), _) if !extents.is_empty() => Ok(extents),
                _ => Err(unexpected()),
            }
        })
    }
}

impl Drop for StoreDisk {
    fn drop(&mut self) {
        self.asking.get_mut().iter().for_each(|session| session.close(self.holder));
    }
}
