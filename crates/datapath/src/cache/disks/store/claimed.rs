//! One connection's view of a store's disk, which checks its client's claim around every request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use model::Block;
use protocol::store::claims::{Arrival, ImageRefusal};
use protocol::store::{Digest, Extent, Fault, Owner};

use super::StoreDisk;
use crate::budget::Budget;
use crate::cache::disks::Disk;
use crate::cache::store_client::claims::{Claimant, LocalClaim};
use crate::cache::store_client::session::{CallError, Session};
use crate::nbd::export::{Change, StillWanted};

/// A holder that has just ended needs a moment to give the image back.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long libvirt may take to end the source's QEMU once the target runs.
const SOURCE_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) struct ClaimedDisk {
    disk: Arc<StoreDisk>,
    claim: Arc<LocalClaim>,
}

impl ClaimedDisk {
    /// Returns the disk, and whether the client may write.
    pub(crate) fn open(
        disk: Arc<StoreDisk>,
        client: Claimant,
        wanted: StillWanted,
    ) -> Result<(Self, bool), Fault> {
        let Claimant { writes, claims_by_writing, arrival, .. } = client;
        let this = Self { claim: disk.claims.join(client), disk };
        let may_write = match (claims_by_writing, writes) {
            (false, _) => {
                this.acquire(wanted)?;
                writes
            }
            (true, false) => false,
            // A block device is made long before its VM starts. Probing now could leave it read-only for good.
            (true, true) if arrival == Arrival::Unknown => true,
            (true, true) => this.probe(wanted)?,
        };
        Ok((this, may_write))
    }

    fn acquire(&self, wanted: StillWanted) -> Result<(), Fault> {
        let acquire = |session: &Session| self.disk.claims.acquire(session, &self.claim, false);
        self.retry_while_held(RELEASE_TIMEOUT, wanted, acquire)
    }

    /// Call before the first write. It claims the image for writing, and fences the source of a migration.
    fn take_over(&self, wanted: StillWanted) -> Result<(), Fault> {
        let claims = &self.disk.claims;
        if self.claim.may_receive_copy() {
            // After a real migration the source ends soon. If it stays, this write is its own disk being copied onto
            // itself.
            let probe = |session: &Session| claims.probe_source(session, &self.claim);
            self.retry_while_held(SOURCE_TIMEOUT, wanted, probe)?;
        }
        self.disk.with_session(wanted, |session| claims.acquire(session, &self.claim, true))
    }

    fn retry_while_held(
        &self,
        timeout: Duration,
        wanted: StillWanted,
        call: impl Fn(&Session) -> Result<(), CallError>,
    ) -> Result<(), Fault> {
        let deadline = Instant::now() + timeout;
        loop {
            match self.disk.with_session(wanted, &call) {
                Err(Fault::Refused(ImageRefusal::Held { .. })) if Instant::now() < deadline => {
                    std::thread::sleep(RETRY_INTERVAL)
                }
                outcome => return outcome,
            }
        }
    }

    fn probe(&self, wanted: StillWanted) -> Result<bool, Fault> {
        match self.disk.with_session(wanted, |session| self.disk.claims.probe(session, &self.claim))
        {
            Err(Fault::Refused(refusal)) => {
                let image = self.disk.name();
                let client = &self.claim.client.name;
                tracing::info!("{image} is read-only for {client}: {refusal}");
                Ok(false)
            }
            outcome => outcome.map(|()| true),
        }
    }

    pub(crate) fn claim(&self) -> &Arc<LocalClaim> {
        &self.claim
    }

    /// Fails if the claim is lost. That is learnt with a new lease, so call this after the request, which may have
    /// taken one.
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
        wanted: StillWanted,
    ) -> Result<(), Fault> {
        self.disk.read(owner, first, out, wanted)?;
        self.check()
    }

    fn change(&self, owner: Owner, change: Change, wanted: StillWanted) -> Result<(), Fault> {
        if !self.claim.is_ready_to_write() {
            self.take_over(wanted)?;
        }
        let outcome = self.disk.change(owner, change, &|| wanted() && self.claim.lost().is_none());
        outcome.or_else(|fault| self.check().and(Err(fault)))
    }

    fn flush(&self, wanted: StillWanted) -> Result<(), Fault> {
        self.disk.flush(wanted)
    }

    fn extents(&self, offset: u64, length: u32, wanted: StillWanted) -> Result<Vec<Extent>, Fault> {
        self.disk.extents(offset, length, wanted)
    }

    fn stamp(&self, wanted: StillWanted) -> Result<Option<Digest>, Fault> {
        self.disk.stamp(wanted)
    }
}

impl Drop for ClaimedDisk {
    fn drop(&mut self) {
        self.disk.leave(&self.claim);
    }
}
