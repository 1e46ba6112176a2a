//! Reads and writes on their way to the store: digests first, and data only where the other end lacks it.

use std::collections::HashMap;
use std::time::Instant;

use model::{BLOCK_SIZE, Block, Direction};
use protocol::store::{Answer, Call, Digest, Notice};

use super::lease::Lease;
use super::{StoreDisk, unexpected};
use crate::blocks::{BLOCK, runs};
use crate::cache::disk::Change;
use crate::cache::session::Trouble;
use crate::content::{Scope, digest_of};

/// A smaller write is sent at once: its data costs less than the second round trip that new content would take.
const MIN_BLOCKS_BY_DIGEST: usize = 4;

impl StoreDisk {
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
    pub(super) fn fetch(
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
            Some(block) => {
                out[place] = **block;
                true
            }
            None => shared.content.get(&scope, &digests[before + place], &mut out[place]),
        };
        Ok((0..(blocks.end - first) as usize).filter(|&place| !is_filled(place)).collect())
    }

    /// Asking `hashes_first` takes two calls. Two hosts that kept taking the lease between them would never finish.
    pub(super) fn send_change(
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
        if hashes_first && whole.len() >= MIN_BLOCKS_BY_DIGEST {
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
        lease.session.send_due_notices();
        Ok(())
    }
}
