//! A disk whose source is kindred-store. All of a host's clients of one image share it.

pub(crate) mod claimed;
mod flushing;
mod health;
mod lease;
mod transfer;
mod unflushed;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use model::images::{Image, Location};
use model::io::{IoCounts, Streams};

use model::{Block, Bytes, Direction, TenantName};
use parking_lot::{Mutex, RwLock};
use protocol::cache::ImageMeter;
use protocol::store::claims::{FileId, ImageRefusal};
use protocol::store::{Answer, Call, Digest, Extent, Fault, Grant, Holder, LEASE_TERM, Owner};

use self::health::{Health, RequestKind, Symptom};
use self::lease::Lease;
use self::unflushed::Unflushed;
use crate::blocks::runs;
use crate::budget::Budget;
use crate::cache::problem::Problem;
use crate::cache::store_client::StoreClient;
use crate::cache::store_client::claims::{LocalClaim, LocalClaims};
use crate::cache::store_client::session::{CallError, Session};
use crate::content::Scope;
use crate::failure::Failure;
use crate::nbd::export::{Change, StillWanted};

/// The most writes in flight for one disk. Each takes a connection to the store, and a thread there.
const MAX_WRITES: usize = 16;

pub(crate) struct StoreDisk {
    this: Weak<Self>,
    store_client: Arc<StoreClient>,
    name: String,
    tenant: Option<TenantName>,
    scope: Scope,
    holder: Holder,
    pub(crate) claims: LocalClaims,
    /// The file that it stays with, once that is known.
    file: Mutex<Option<FileId>>,
    lease: RwLock<Option<Arc<Lease>>>,
    /// Held while a lease is asked for. It has the session on which the image is open.
    lease_request: Mutex<Option<Arc<Session>>>,
    renewing_early: AtomicBool,
    /// Why its requests wait although the store answers.
    blocked_by: Mutex<Option<ImageRefusal>>,
    health: Health,
    writes: Arc<Budget>,
    /// Writes may have been lost for good, and no flush has said so yet.
    has_unreported_loss: AtomicBool,
    unflushed: Mutex<Unflushed>,
    flushing: Mutex<()>,
    /// Counts only what goes to the store, since a hit is no load on it.
    counts: Mutex<(IoCounts, Streams)>,
    allocated: AtomicU64,
}

fn unexpected() -> CallError {
    CallError::Fault(Failure::UnexpectedAnswer.into())
}

impl StoreDisk {
    /// With `file`, it opens that file or none.
    pub(crate) fn new(
        store_client: Arc<StoreClient>,
        name: String,
        tenant: Option<TenantName>,
        file: Option<FileId>,
    ) -> Arc<Self> {
        let holder = Holder(rand::random());
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            store_client,
            name,
            scope: Scope::of(tenant.as_ref()),
            tenant,
            holder,
            claims: LocalClaims::new(holder),
            file: file.into(),
            lease: RwLock::default(),
            lease_request: Mutex::default(),
            renewing_early: false.into(),
            blocked_by: Mutex::default(),
            health: Health::default(),
            writes: Budget::new(MAX_WRITES),
            has_unreported_loss: false.into(),
            unflushed: Mutex::default(),
            flushing: Mutex::default(),
            counts: Mutex::default(),
            allocated: 0.into(),
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn problem(&self) -> Option<Problem> {
        let image = self.name.clone();
        if let Some(refusal) = self.blocked_by.lock().clone() {
            return Some(Problem::RequestsWait { image, refusal });
        }
        // A store that is out of reach is one problem, and not one for each disk.
        self.store_client.live_session()?;
        let symptom = self.health.symptom()?;
        let clients = self.claims.client_names();
        Some(match symptom {
            Symptom::Fails(fault) => Problem::RequestsFail { image, clients, fault },
            Symptom::Stalled(time) => Problem::RequestsStalled { image, clients, time },
        })
    }

    pub(crate) fn meter(&self) -> Option<ImageMeter> {
        Some(ImageMeter {
            image: Image {
                location: Location::Store(self.store_client.identity()?),
                name: self.name.clone(),
            },
            counts: self.counts.lock().0,
            allocated: Bytes::new(self.allocated.load(Ordering::Relaxed)),
        })
    }

    fn count(&self, direction: Direction, bytes: std::ops::Range<u64>, started: Instant) {
        let length = bytes.end - bytes.start;
        let (counts, streams) = &mut *self.counts.lock();
        let is_random = streams.is_random(bytes.start.into(), length);
        counts.count(direction, length, started.elapsed(), is_random);
    }

    /// Asks the store afresh, so that a new client sees the image as it is now.
    pub(crate) fn open(&self, wanted: StillWanted) -> Result<(Grant, FileId), Fault> {
        let (_, grant) = self.lease_for(LEASE_TERM, wanted)?;
        self.unflushed.lock().expect_earlier_writes();
        let by_inode = FileId::from_inode(grant.file);
        Ok((grant, self.file.lock().unwrap_or(by_inode)))
    }

    /// Call when a client's connection has ended.
    pub(crate) fn leave(&self, claim: &Arc<LocalClaim>) {
        let had_writer = self.claims.has_writer();
        self.claims.leave(self.store_client.live_session().as_deref(), claim);
        let mut unflushed = self.unflushed.lock();
        if had_writer && !self.claims.has_writer() {
            // Nobody is left to flush them, and anyone may change the file from now on.
            unflushed.abandon(u64::MAX);
            self.has_unreported_loss.store(false, Ordering::SeqCst);
            self.health.forget_faults();
        }
    }

    /// Runs `work` on a connection on which the image is open.
    pub(crate) fn with_session(
        &self,
        wanted: StillWanted,
        work: impl Fn(&Session) -> Result<(), CallError>,
    ) -> Result<(), Fault> {
        self.under_lease(wanted, |lease| work(&lease.session))
    }

    fn call(&self, lease: &Lease, call: Call) -> Result<Answer, CallError> {
        Ok(lease.session.call(self.holder, self.scope, call, &[])?.0)
    }

    pub(crate) fn memory(&self) -> &Arc<Budget> {
        &self.store_client.memory
    }

    pub(crate) fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool {
        self.lease_with(Duration::ZERO).is_some_and(|(lease, _)| {
            self.renew_early(&lease);
            lease.map.read(&self.store_client.shared, &self.scope.on_behalf_of(owner), first, out)
        })
    }

    pub(crate) fn read(
        &self,
        owner: Owner,
        first: u64,
        out: &mut [Block],
        wanted: StillWanted,
    ) -> Result<(), Fault> {
        self.health.watch(RequestKind::Read, wanted, || self.read_blocks(owner, first, out, wanted))
    }

    fn read_blocks(
        &self,
        owner: Owner,
        first: u64,
        out: &mut [Block],
        wanted: StillWanted,
    ) -> Result<(), Fault> {
        let scope = self.scope.on_behalf_of(owner);
        self.under_lease(wanted, |lease| {
            if !lease.time_left().is_zero()
                && lease.map.read(&self.store_client.shared, &scope, first, out)
            {
                return Ok(());
            }
            let missing = self.fetch(lease, scope, first, out, false)?;
            // The store believed that this cache has these blocks. Ask again, and force it to send the data.
            for run in runs(&missing) {
                let start = first + run.start as u64;
                let still_missing = self.fetch(lease, scope, start, &mut out[run], true)?;
                if !still_missing.is_empty() {
                    return Err(unexpected());
                }
            }
            Ok(())
        })
    }

    pub(crate) fn change(
        &self,
        owner: Owner,
        change: Change,
        wanted: StillWanted,
    ) -> Result<(), Fault> {
        self.health.watch(RequestKind::Write, wanted, || self.make_change(owner, change, wanted))
    }

    fn make_change(&self, owner: Owner, change: Change, wanted: StillWanted) -> Result<(), Fault> {
        let change = Arc::new(change);
        let mut is_first_try = true;
        self.under_lease(wanted, |lease| {
            let _permit = self.writes.take(1);
            // Once the client has gone, its VM may be running elsewhere.
            if !wanted() {
                return Err(CallError::Fault(Failure::ClientGone.into()));
            }
            let started = Instant::now();
            let digests_first = is_first_try;
            is_first_try = false;
            self.send_change(lease, self.scope.on_behalf_of(owner), &change, digests_first)?;
            if let Change::Bytes { .. } = *change {
                self.count(Direction::Write, change.bytes(), started);
            }
            let is_kept = self.unflushed.lock().keep(lease.generation, &change);
            if is_kept { Ok(()) } else { Err(CallError::Retry) }
        })?;
        self.flush_if_too_much(wanted)
    }

    pub(crate) fn extents(
        &self,
        offset: u64,
        length: u32,
        wanted: StillWanted,
    ) -> Result<Vec<Extent>, Fault> {
        self.under_lease(wanted, |lease| {
            match self.call(lease, Call::Extents { offset, length })? {
                Answer::Extents(extents) if !extents.is_empty() => Ok(extents),
                _ => Err(unexpected()),
            }
        })
    }

    /// `None` from a store of release 0.1.0.
    pub(crate) fn stamp(&self, wanted: StillWanted) -> Result<Option<Digest>, Fault> {
        self.under_lease(wanted, |lease| {
            if !lease.session.knows_claims() {
                return Ok(None);
            }
            match self.call(lease, Call::Stamp)? {
                Answer::Stamp(stamp) => Ok(Some(stamp)),
                _ => Err(unexpected()),
            }
        })
    }
}

impl Drop for StoreDisk {
    fn drop(&mut self) {
        if let Some(session) = self.lease_request.get_mut() {
            session.close(self.holder);
        }
    }
}
