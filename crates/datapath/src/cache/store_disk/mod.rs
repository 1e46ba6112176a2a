//! A disk whose source is kindred-store. All of a host's clients of one image share it.

mod flushing;
mod health;
mod lease;
mod transfer;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use model::images::{Image, Location};
use model::io::{IoCounts, Streams};
use model::text::list;
use model::{Block, Bytes, Direction, TenantName};
use parking_lot::{Mutex, RwLock};
use protocol::cache::ImageMeter;
use protocol::claims::{FileId, Refusal};
use protocol::store::{Answer, Call, Digest, Extent, Fault, Grant, Holder, LEASE_TERM, Owner};

use self::health::{Ailment, Health, Operation};
use self::lease::Lease;
use super::claims::{Claims, LocalClaim};
use super::disk::{Change, Wanted};
use super::remote::Remote;
use super::session::{Session, Trouble};
use super::unflushed::Unflushed;
use crate::blocks::runs;
use crate::content::Scope;
use crate::workers::Budget;

/// Of one disk at a time. Each takes a connection to the store, and a thread there.
const MAX_WRITES: usize = 16;

pub(super) struct StoreDisk {
    this: Weak<Self>,
    remote: Arc<Remote>,
    name: String,
    tenant: Option<TenantName>,
    scope: Scope,
    holder: Holder,
    pub(super) claims: Claims,
    /// The file that it stays with, once that is known.
    file: Mutex<Option<FileId>>,
    lease: RwLock<Option<Arc<Lease>>>,
    /// Held while a lease is asked for. It has the session on which the image is open.
    asking: Mutex<Option<Arc<Session>>>,
    renewing_early: AtomicBool,
    /// Why its requests wait although the store answers.
    waits_for: Mutex<Option<Refusal>>,
    health: Health,
    writes: Arc<Budget>,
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
    /// With `file`, it opens that file or none.
    pub(super) fn new(
        remote: Arc<Remote>,
        name: String,
        tenant: Option<TenantName>,
        file: Option<FileId>,
    ) -> Arc<Self> {
        let holder = Holder(rand::random());
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            remote,
            name,
            scope: Scope::of(tenant.as_ref()),
            tenant,
            holder,
            claims: Claims::new(holder),
            file: file.into(),
            lease: RwLock::default(),
            asking: Mutex::default(),
            renewing_early: false.into(),
            waits_for: Mutex::default(),
            health: Health::default(),
            writes: Budget::new(MAX_WRITES),
            owes_an_error: false.into(),
            unflushed: Mutex::default(),
            flushing: Mutex::default(),
            counts: Mutex::default(),
            allocated: 0.into(),
        })
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn problem(&self) -> Option<String> {
        let image = &self.name;
        if let Some(refusal) = self.waits_for.lock().clone() {
            return Some(format!("the requests for {image} wait: {refusal}"));
        }
        // A store that is out of reach is one problem, and not one for each disk.
        self.remote.live_session()?;
        let ailment = self.health.ailment()?;
        let clients = list(self.claims.client_names(), 3);
        let whose = if clients.is_empty() { clients } else { format!(" of {clients}") };
        Some(match ailment {
            Ailment::Fails(fault) => format!("requests{whose} for {image} fail: {fault}"),
            Ailment::Stalled(time) => format!(
                "requests{whose} for {image} have had no answer from the store for {} s",
                time.as_secs()
            ),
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
    pub(super) fn open(&self, wanted: Wanted) -> Result<(Grant, FileId), Fault> {
        let (_, grant) = self.lease_for(LEASE_TERM, wanted)?;
        self.unflushed.lock().expect_earlier_writes();
        let by_inode = FileId::from_inode(grant.file);
        Ok((grant, self.file.lock().unwrap_or(by_inode)))
    }

    /// For a connection that has ended.
    pub(super) fn leave(&self, claim: &Arc<LocalClaim>) {
        let had_writer = self.claims.has_writer();
        self.claims.leave(self.remote.live_session().as_deref(), claim);
        let mut unflushed = self.unflushed.lock();
        if had_writer && !self.claims.has_writer() {
            // Nobody is left to flush them, and anyone may change the file from now on.
            unflushed.abandon(u64::MAX);
            self.owes_an_error.store(false, Ordering::SeqCst);
            self.health.forget_faults();
        }
    }

    /// Runs `work` on a connection on which the image is open.
    pub(super) fn with_session(
        &self,
        wanted: Wanted,
        work: impl Fn(&Session) -> Result<(), Trouble>,
    ) -> Result<(), Fault> {
        self.under_lease(wanted, |lease| work(&lease.session))
    }

    fn call(&self, lease: &Lease, call: Call) -> Result<Answer, Trouble> {
        Ok(lease.session.call(self.holder, self.scope, call, &[])?.0)
    }

    pub(super) fn memory(&self) -> &Arc<Budget> {
        &self.remote.memory
    }

    pub(super) fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool {
        self.lease_with(Duration::ZERO).is_some_and(|(lease, _)| {
            self.renew_early(&lease);
            lease.map.read(&self.remote.shared, &self.scope.on_behalf_of(owner), first, out)
        })
    }

    pub(super) fn read(
        &self,
        owner: Owner,
        first: u64,
        out: &mut [Block],
        wanted: Wanted,
    ) -> Result<(), Fault> {
        self.health.watch(Operation::Read, wanted, || self.read_blocks(owner, first, out, wanted))
    }

    fn read_blocks(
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

    pub(super) fn change(&self, owner: Owner, change: Change, wanted: Wanted) -> Result<(), Fault> {
        self.health.watch(Operation::Write, wanted, || self.make_change(owner, change, wanted))
    }

    fn make_change(&self, owner: Owner, change: Change, wanted: Wanted) -> Result<(), Fault> {
        let (change, mut is_first_try) = (Arc::new(change), true);
        self.under_lease(wanted, |lease| {
            let _turn = self.writes.take(1);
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
        self.flush_if_too_much(wanted)
    }

    pub(super) fn extents(
        &self,
        offset: u64,
        length: u32,
        wanted: Wanted,
    ) -> Result<Vec<Extent>, Fault> {
        self.under_lease(wanted, |lease| {
            match self.call(lease, Call::Extents { offset, length })? {
                Answer::Extents(extents) if !extents.is_empty() => Ok(extents),
                _ => Err(unexpected()),
            }
        })
    }

    /// A store of release 0.1.0 does not tell.
    pub(super) fn stamp(&self, wanted: Wanted) -> Result<Option<Digest>, Fault> {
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
        self.asking.get_mut().iter().for_each(|session| session.close(self.holder));
    }
}
