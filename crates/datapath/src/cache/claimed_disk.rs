//! A disk of the store as one connection has it: under its client's claim.

use std::sync::Arc;
use std::time::{Duration, Instant};

use model::Block;
use protocol::claims::{Arrival, Refusal};
use protocol::store::{Digest, Extent, Fault, Owner};

use super::claims::{Client, LocalClaim};
use super::disk::{Change, Disk, Wanted};
use super::session::{Session, Trouble};
use super::store_disk::StoreDisk;
use crate::workers::Budget;

/// A holder that has just ended needs a moment to give the image back.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);
/// For libvirt to end the source's QEMU, once the target runs.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct ClaimedDisk {
    disk: Arc<StoreDisk>,
    claim: Arc<LocalClaim>,
}

impl ClaimedDisk {
    /// Returns also whether the client may write.
    pub(super) fn open(
        disk: Arc<StoreDisk>,
        client: Client,
        wanted: Wanted,
    ) -> Result<(Self, bool), Fault> {
        let Client { writes, claims_by_writing, arrival, .. } = client;
        let this = Self { claim: disk.claims.join(client), disk };
        let may_write = match (claims_by_writing, writes) {
            (false, _) => this.acquire(wanted).map(|()| writes)?,
            (true, false) => false,
            // A block device is made long before its VM starts, and would stay read-only.
            (true, true) if arrival == Arrival::Unknown => true,
            (true, true) => this.probe(wanted)?,
        };
        Ok((this, may_write))
    }

    fn acquire(&self, wanted: Wanted) -> Result<(), Fault> {
        let acquire = |session: &Session| self.disk.claims.acquire(session, &self.claim, false);
        self.retry_while_held(RELEASE_TIMEOUT, wanted, acquire)
    }

    /// Before the first write.
    fn take_over(&self, wanted: Wanted) -> Result<(), Fault> {
        let claims = &self.disk.claims;
        if self.claim.may_receive_copy() {
            // A source ends soon after a true hand-over, and never while its disk is copied onto itself.
            let probe = |session: &Session| claims.probe_source(session, &self.claim);
            self.retry_while_held(SOURCE_TIMEOUT, wanted, probe)?;
        }
        self.disk.with_session(wanted, |session| claims.acquire(session, &self.claim, true))
    }

    fn retry_while_held(
        &self,
        timeout: Duration,
        wanted: Wanted,
        call: impl Fn(&Session) -> Result<(), Trouble>,
    ) -> Result<(), Fault> {
        let deadline = Instant::now() + timeout;
        loop {
            match self.disk.with_session(wanted, &call) {
                Err(Fault::Refused(Refusal::Held { .. })) if Instant::now() < deadline => {
                    std::thread::sleep(RETRY_INTERVAL)
                }
                outcome => return outcome,
            }
        }
    }

    fn probe(&self, wanted: Wanted) -> Result<bool, Fault> {
        match self.disk.with_session(wanted, |session| self.disk.claims.probe(session, &self.claim))
        {
            Err(Fault::Refused(refusal)) => {
                let (image, client) = (self.disk.name(), &self.claim.client.name);
                tracing::info!("{image} is read-only for {client}: {refusal}");
                Ok(false)
            }
            outcome => outcome.map(|()| true),
        }
    }

    pub(super) fn claim(&self) -> &Arc<LocalClaim> {
        &self.claim
    }

    /// The loss of a claim shows with the next lease, so this is asked after the work that took one.
    fn check(&self) -> Result<(), Fault> {
        self.claim.lost().map_or(Ok(()), |refusal| Err(Fault::Refused(refusal.clone())))
    }
}

impl Disk for ClaimedDisk {
    fn memory(&self) -> &Arc<Budget> {
        self.disk.memory()
    }

    fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool {
        self.disk.try_read(owner, first, out) && self.claim.lost().is_none()
    }

    fn read(
        &self,
        owner: Owner,
        first: u64,
        out: &mut [Block],
        wanted: Wanted,
    ) -> Result<(), Fault> {
        self.disk.read(owner, first, out, wanted)?;
        self.check()
    }

    fn change(&self, owner: Owner, change: Change, wanted: Wanted) -> Result<(), Fault> {
        if !self.claim.is_ready_to_write() {
            self.take_over(wanted)?;
        }
        let outcome = self.disk.change(owner, change, &|| wanted() && self.claim.lost().is_none());
        outcome.or_else(|fault| self.check().and(Err(fault)))
    }

    fn flush(&self, wanted: Wanted) -> Result<(), Fault> {
        self.disk.flush(wanted)
    }

    fn extents(&self, offset: u64, length: u32, wanted: Wanted) -> Result<Vec<Extent>, Fault> {
        self.disk.extents(offset, length, wanted)
    }

    fn stamp(&self, wanted: Wanted) -> Result<Option<Digest>, Fault> {
        self.disk.stamp(wanted)
    }
}

impl Drop for ClaimedDisk {
    fn drop(&mut self) {
        self.disk.leave(&self.claim);
    }
}
