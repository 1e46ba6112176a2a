//! The claims that this host's clients have on one image of a store.

use std::sync::Arc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use protocol::store::claims::{Arrival, Claim, ClaimId, ImageRefusal, Intent, MAX_LABEL};
use protocol::store::{Call, Fault, Holder, Owner};

use super::session::{CallError, Session};
use crate::cache::qemu::{HOST_ID, Process, host_name};
use crate::cache::render;
use crate::content::Scope;

/// Who opens a disk, and for what.
#[derive(Clone, PartialEq)]
pub(crate) struct Claimant {
    pub(crate) vm: Owner,
    pub(crate) name: String,
    /// Set for a QEMU. All other clients of one socket count as one.
    pub(crate) process: Option<Process>,
    pub(crate) arrival: Arrival,
    pub(crate) writes: bool,
    pub(crate) is_shared: bool,
    /// It has not said whether it means to write, so its first write makes the claim.
    pub(crate) claims_by_writing: bool,
}

impl Claimant {
    fn claim(&self) -> Claim {
        let id =
            self.process.map_or_else(rand::random, |process| process.id ^ u64::from(self.writes));
        let mut label = render::claim_label(&self.name, &host_name());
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

/// One client's claim, which all its connections share.
pub(crate) struct LocalClaim {
    pub(crate) client: Claimant,
    claim: Claim,
    is_granted: AtomicBool,
    has_written: AtomicBool,
    /// Its first write may be part of a storage migration, and so does not prove that the VM has moved here.
    may_receive_copy: AtomicBool,
    /// Why it has lost the image. That is final.
    lost: OnceLock<ImageRefusal>,
}

impl LocalClaim {
    pub(crate) fn lost(&self) -> Option<&ImageRefusal> {
        self.lost.get()
    }

    pub(crate) fn is_ready_to_write(&self) -> bool {
        self.has_written.load(SeqCst)
    }

    pub(crate) fn expect_copy(&self) {
        self.may_receive_copy.store(true, SeqCst);
    }

    pub(crate) fn may_receive_copy(&self) -> bool {
        self.may_receive_copy.load(SeqCst)
    }

    fn is_in_force(&self) -> bool {
        self.is_granted.load(SeqCst) && self.lost().is_none()
    }

    /// A store of release 0.1.0 knows no claims, so all count as granted. They are resumed once it has been upgraded.
    fn send(
        &self,
        session: &Session,
        holder: Holder,
        intent: Intent,
        writes_now: bool,
    ) -> Result<(), CallError> {
        if !session.knows_claims() {
            return Ok(());
        }
        let mut claim = self.claim.clone();
        let has_taken_over = claim.arrival == Arrival::Migration && self.has_written.load(SeqCst);
        if has_taken_over {
            // Now an ordinary claim. If the store has forgotten it, it must not take the image from whoever came next.
            claim.arrival = Arrival::Start;
        }
        let takes_over = writes_now && claim.arrival == Arrival::Migration;
        session
            .call(holder, Scope::of(None), Call::Claim { claim, intent, takes_over }, &[])
            .map(drop)
    }
}

pub(crate) struct LocalClaims {
    holder: Holder,
    /// Each with the number of its connections.
    all: Mutex<Vec<(Arc<LocalClaim>, usize)>>,
    /// Held over each call, so that the store learns of changes in their order.
    calling: Mutex<()>,
}

impl LocalClaims {
    pub(crate) fn new(holder: Holder) -> Self {
        Self { holder, all: Mutex::default(), calling: Mutex::default() }
    }

    fn in_force(&self) -> Vec<Arc<LocalClaim>> {
        let all = self.all.lock();
        all.iter().map(|(claim, _)| claim).filter(|claim| claim.is_in_force()).cloned().collect()
    }

    pub(crate) fn has_writer(&self) -> bool {
        self.in_force().iter().any(|claim| claim.client.writes)
    }

    pub(crate) fn client_names(&self) -> Vec<String> {
        self.in_force().iter().map(|claim| claim.client.name.clone()).collect()
    }

    /// Finds or makes the claim for a new connection of this client. The store is not asked yet.
    pub(crate) fn join(&self, client: Claimant) -> Arc<LocalClaim> {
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

    pub(crate) fn probe(&self, session: &Session, claim: &LocalClaim) -> Result<(), CallError> {
        claim.send(session, self.holder, Intent::Probe, false)
    }

    pub(crate) fn probe_source(
        &self,
        session: &Session,
        claim: &LocalClaim,
    ) -> Result<(), CallError> {
        claim.send(session, self.holder, Intent::ProbeSource, false)
    }

    pub(crate) fn acquire(
        &self,
        session: &Session,
        claim: &LocalClaim,
        writes_now: bool,
    ) -> Result<(), CallError> {
        let _in_order = self.calling.lock();
        if let Some(refusal) = claim.lost() {
            return Err(CallError::Fault(Fault::Refused(refusal.clone())));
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

    /// Tells the store of the claims again. Call it under each new lease, before anything is read or written.
    pub(crate) fn resume(&self, session: &Session) -> Result<(), CallError> {
        let _in_order = self.calling.lock();
        for claim in self.in_force() {
            match claim.send(session, self.holder, Intent::Resume, false) {
                Err(CallError::Fault(Fault::Refused(
                    refusal @ (ImageRefusal::Fenced { .. }
                    | ImageRefusal::Held { free_in: None, .. }),
                ))) => {
                    tracing::warn!("{} has lost an image: {refusal}", claim.claim.label);
                    claim.lost.get_or_init(|| refusal);
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Call when a connection ends. The last one gives the claim back; without a session, it lapses by itself.
    pub(crate) fn leave(&self, session: Option<&Session>, claim: &Arc<LocalClaim>) {
        let _in_order = self.calling.lock();
        let mut all = self.all.lock();
        let Some(index) = all.iter().position(|(known, _)| Arc::ptr_eq(known, claim)) else {
            return;
        };
        let (_, connections) = &mut all[index];
        *connections -= 1;
        if *connections > 0 {
            return;
        }
        all.remove(index);
        drop(all);
        if let Some(session) = session.filter(|session| session.knows_claims())
            && claim.is_granted.load(SeqCst)
        {
            session.call(self.holder, Scope::of(None), Call::Unclaim(claim.claim.id), &[]).ok();
        }
    }
}
