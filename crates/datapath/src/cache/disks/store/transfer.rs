//! Reads and writes on their way to the store: digests first, and data only where the other end lacks it.

use std::collections::HashMap;
use std::time::Instant;

use model::{BLOCK_SIZE, Block, Direction};
use protocol::store::{Answer, Call, Digest, Notice};

use super::lease::Lease;
use super::{StoreDisk, unexpected};
use crate::blocks::{BLOCK, runs};
use crate::cache::store_client::session::CallError;
use crate::content::{Scope, digest_of};
use crate::nbd::export::Change;

/// A smaller write is sent at once: its data costs less than the second round trip that new content would take.
const MIN_BLOCKS_BY_DIGEST: usize = 4;

impl StoreDisk {
    /// Makes a call that fills the cache, and then demotes to the store what that has evicted.
    fn call_for(
        &self,
        lease: &Lease,
        scope: Scope,
        call: Call,
        payload: &[&[u8]],
    ) -> Result<(Answer, Vec<u8>), CallError> {
        let answer = lease.session.call(self.holder, scope, call, payload);
        let evicted = self.store_client.shared.content.take_demoted(scope.owner);
        lease.session.demote(self.holder, scope.owner, &evicted);
        answer
    }

    /// Returns the indices that are still empty, because the store believed wrongly that the cache had their content.
    pub(super) fn fetch(
        &self,
        lease: &Lease,
        scope: Scope,
        first: u64,
        out: &mut [Block],
        forced: bool,
    ) -> Result<Vec<usize>, CallError> {
        let shared = &self.store_client.shared;
        let blocks = first..first + out.len() as u64;
        let ahead = lease.map.ahead(&shared.addresses, &blocks);
        let before = usize::from(ahead[0]);
        let widened = first - u64::from(ahead[0])..blocks.end + u64::from(ahead[1]);
        let operation = lease.map.begin(&shared.addresses, widened.clone(), false);
        let started = Instant::now();
        let call = Call::Read { first, blocks: out.len() as u32, ahead, forced };
        let (answer, payload) = self.call_for(lease, scope, call, &[])?;
        // An answer of digests alone has read nothing from the image.
        if !payload.is_empty() {
            self.count(Direction::Read, blocks.start * BLOCK..blocks.end * BLOCK, started);
        }
        let Answer::Blocks { digests, carried } = answer else {
            return Err(unexpected());
        };
        if digests.len() as u64 != widened.end - widened.start {
            return Err(unexpected());
        }
        operation.remember(widened.start, &digests);
        let arrived: HashMap<&Digest, &Block> = carried
            .iter()
            .map(|&index| &digests[index as usize])
            .zip(payload.as_chunks().0)
            .collect();
        let mut is_filled = |index: usize| match arrived.get(&digests[before + index]) {
            Some(block) => {
                out[index] = **block;
                true
            }
            None => shared.content.get(&scope, &digests[before + index], &mut out[index]),
        };
        Ok((0..(blocks.end - first) as usize).filter(|&index| !is_filled(index)).collect())
    }

    /// `digests_first` takes two calls, so a retry must not use it. Two hosts that kept taking the lease from each
    /// other between the calls would never finish.
    pub(super) fn send_change(
        &self,
        lease: &Lease,
        scope: Scope,
        change: &Change,
        digests_first: bool,
    ) -> Result<(), CallError> {
        let shared = &self.store_client.shared;
        let bytes = change.bytes();
        let id = lease.grant.lease;
        let operation = lease.map.begin(
            &shared.addresses,
            bytes.start / BLOCK..bytes.end.div_ceil(BLOCK),
            true,
        );
        let (offset, data) = match *change {
            Change::Bytes { offset, ref data } => (offset, data),
            Change::Zeroes { offset, length, deallocate } => {
                let call = Call::Zero { lease: id, offset, length, deallocate };
                return self.call_for(lease, scope, call, &[]).map(drop);
            }
        };
        let head = data.len().min((offset.next_multiple_of(BLOCK) - offset) as usize);
        let first = offset.div_ceil(BLOCK);
        let (whole, tail) = data[head..].as_chunks();
        let digests: Vec<Digest> = whole.iter().map(digest_of).collect();
        let mut missing: Vec<usize> = (0..whole.len()).collect();
        if digests_first && whole.len() >= MIN_BLOCKS_BY_DIGEST {
            let call = Call::WriteKnown { lease: id, first, digests: digests.clone() };
            match self.call_for(lease, scope, call, &[])? {
                (Answer::Missing(indices), _)
                    if indices.iter().all(|&index| (index as usize) < whole.len()) =>
                {
                    missing = indices.into_iter().map(|index| index as usize).collect()
                }
                _ => return Err(unexpected()),
            }
        }
        let start_of = |index: usize| head + index * BLOCK_SIZE;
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
        for (digest, block) in digests.iter().zip(whole) {
            let is_new = shared.content.insert(&scope, digest, block);
            if is_new {
                self.store_client.notices.push(Notice::Gained(self.scope.key(digest).tag()));
            }
        }
        operation.remember(first, &digests);
        lease.session.send_due_notices();
        Ok(())
    }
}
