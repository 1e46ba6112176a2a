//! The claims that this host's clients have on one image of a store.

use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use protocol::claims::{Arrival, Claim, ClaimId, Intent, MAX_LABEL, Refusal};
use protocol::store::{Call, Fault, Holder, Owner};

use super::peer::{HOST_ID, Process, host_name};
use super::session::{Session, Trouble};
use crate::content::Scope;

/// Who opens a disk, and for what.
#[derive(Clone, PartialEq)]
pub(super) struct Client {
    pub(super) vm: Owner,
    pub(super) name: String,
    /// If it is a QEMU. All other clients of one socket count as one.
    pub(super) process: Option<Process>,
    pub(super) arrival: Arrival,
    pub(super) writes: bool,
    pub(super) is_shared: bool,
    /// It has not said whether it means to write, so its first write makes the claim.
    pub(super) claims_by_writing: bool,
}

impl Client {
    fn claim(&self) -> Claim {
        let id =
            self.process.map_or_else(rand::random, |process| process.id ^ u64::from(self.writes));
        let mut label = format!("{:.90} on {}", self.name, host_name());
        label.truncate(label.floor_char_boundary(MAX_LABEL));
        Claim {
            id: ClaimId(id),
            vm: self.vm,
            host: *HOST_ID,
            writes: self.writes,
            is_shared: self.is_shared,
            arrival: self.arrival,
            label,
        }
    }

    fn is_same_as(&self, other: &Self) -> bool {
        (self.vm, self.process, self.writes) == (other.vm, other.process, other.writes)
    }
}

/// That of all connections of one client.
pub(super) struct LocalClaim {
    pub(super) client: Client,
    claim: Claim,
    is_granted: AtomicBool,
    has_written: AtomicBool,
    /// Its first write may be a copy of the source's disk, and so proves no hand-over.
    may_receive_copy: AtomicBool,
    /// Why the image is lost to it, for good.
    lost: OnceLock<Refusal>,
}

impl LocalClaim {
    pub(super) fn lost(&self) -> Option<&Refusal> {
        self.lost.get()
    }

    pub(super) fn is_ready_to_write(&self) -> bool {
        self.has_written.load(SeqCst)
    }

    pub(super) fn expect_copy(&self) {
        self.may_receive_copy.store(true, SeqCst);
    }

    pub(super) fn may_receive_copy(&self) -> bool {
        self.may_receive_copy.load(SeqCst)
    }

    fn is_in_force(&self) -> bool {
        self.is_granted.load(SeqCst) && self.lost().is_none()
    }

    /// A store of release 0.1.0 grants everything, and the next one is told of it.
    fn send(
        &self,
        session: &Session,
        holder: Holder,
        intent: Intent,
        writes_now: bool,
    ) -> Result<(), Trouble> {
        if !session.knows_claims() {
            return Ok(());
        }
        let mut claim = self.claim.clone();
        let has_taken_over = claim.arrival == Arrival::Migration && self.has_written.load(SeqCst);
        if has_taken_over {
            // Should the store have forgotten it, it must not take the image from whoever came next.
            claim.arrival = Arrival::Start;
        }
        let takes_over = writes_now && claim.arrival == Arrival::Migration;
        session
            .call(holder, Scope::of(None), Call::Claim { claim, intent, takes_over }, &[])
            .map(drop)
    }
}

pub(super) struct Claims {
    holder: Holder,
    /// Each with the number of its connections.
    all: Mutex<Vec<(Arc<LocalClaim>, usize)>>,
    /// Held over each call, so that the store learns of changes in their order.
    calling: Mutex<()>,
}

impl Claims {
    pub(super) fn new(holder: Holder) -> Self {
        Self { holder, all: Mutex::default(), calling: Mutex::default() }
    }

    fn in_force(&self) -> Vec<Arc<LocalClaim>> {
        let all = self.all.lock();
        all.iter().map(|(claim, _)| claim).filter(|claim| claim.is_in_force()).cloned().collect()
    }

    pub(super) fn has_writer(&self) -> bool {
        self.in_force().iter().any(|claim| claim.client.writes)
    }

    pub(super) fn client_names(&self) -> Vec<String> {
        self.in_force().iter().map(|claim| claim.client.name.clone()).collect()
    }

    /// For one more connection of this client. The store is not asked yet.
    pub(super) fn join(&self, client: Client) -> Arc<LocalClaim> {
        let mut all = self.all.lock();
        let is_its_own = |claim: &LocalClaim| {
            claim.client.is_same_as(&client) && (claim.lost().is_none() || client.process.is_some())
        };
        if let Some((claim, connections)) = all.iter_mut().find(|(claim, _)| is_its_own(claim)) {
            *connections += 1;
            return claim.clone();
        }
        let claim = Arc::new(LocalClaim {
            claim: client.claim(),
            client,
            is_granted: false.into(),
            has_written: false.into(),
            may_receive_copy: false.into(),
            lost: OnceLock::new(),
        });
        all.push((claim.clone(), 1));
        claim
    }

    pub(super) fn probe(&self, session: &Session, claim: &LocalClaim) -> Result<(), Trouble> {
        claim.send(session, self.holder, Intent::Probe, false)
    }

    pub(super) fn probe_source(
        &self,
        session: &Session,
        claim: &LocalClaim,
    ) -> Result<(), Trouble> {
        claim.send(session, self.holder, Intent::ProbeSource, false)
    }

    pub(super) fn acquire(
        &self,
        session: &Session,
        claim: &LocalClaim,
        writes_now: bool,
    ) -> Result<(), Trouble> {
        let _in_order = self.calling.lock();
        if let Some(refusal) = claim.lost() {
            return Err(Trouble::Fault(Fault::Refused(refusal.clone())));
        }
        let is_granted = claim.is_granted.load(SeqCst);
        let needs_takeover =
            claim.claim.arrival == Arrival::Migration && !claim.is_ready_to_write();
        if !is_granted || (writes_now && needs_takeover) {
            claim.send(session, self.holder, Intent::Acquire, writes_now)?;
        }
        claim.is_granted.store(true, SeqCst);
        claim.has_written.fetch_or(writes_now, SeqCst);
        Ok(())
    }

    /// Under each new lease, before anything is read or written.
    pub(super) fn resume(&self, session: &Session) -> Result<(), Trouble> {
        let _in_order = self.calling.lock();
        for claim in self.in_force() {
            match claim.send(session, self.holder, Intent::Resume, false) {
                Err(Trouble::Fault(Fault::Refused(
                    refusal @ (Refusal::Fenced { .. } | Refusal::Held { free_in: None, .. }),
                ))) => {
                    tracing::warn!("{} has lost an image: {refusal}", claim.claim.label);
                    claim.lost.get_or_init(|| refusal);
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Without a session, the claim lapses by itself.
    pub(super) fn leave(&self, session: Option<&Session>, claim: &Arc<LocalClaim>) {
        let _in_order = self.calling.lock();
        let mut all = self.all.lock();
        let Some(place) = all.iter().position(|(known, _)| Arc::ptr_eq(known, claim)) else {
            return;
        };
        all[place].1 -= 1;
        if all[place].1 > 0 {
            return;
        }
        all.remove(place);
        drop(all);
        if let Some(session) = session.filter(|session| session.knows_claims())
            && claim.is_granted.load(SeqCst)
        {
            session.call(self.holder, Scope::of(None), Call::Unclaim(claim.claim.id), &[]).ok();
        }
    }
}
