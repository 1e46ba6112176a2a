//! What the store does for each call of a cache.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use model::TenantName;
use protocol::store::claims::{Arrival, Claim, ClaimId, Intent, MAX_LABEL};
use protocol::store::{
    Answer, Call, Digest, Fault, Holder, MAX_BLOCKS, MAX_OWNERS, MAX_ZEROED, Owner, ToCache,
};

use super::Session;
use crate::blocks::{BLOCK, runs};
use crate::content::{Scope, ZERO_BLOCK};
use crate::store::image::Image;
use crate::store::image::read::ReadResult;
use crate::store::image::write::Write;
use crate::store::render;

const MAX_OPEN_IMAGES: usize = 16_384;
const MAX_AHEAD: u16 = 64;
const NAMES_PER_ANSWER: usize = 256;

impl Session {
    /// Returns the answer to send, or `None` if it has been sent already. A `Write` calls `on_written` as soon as its
    /// data is in the file, so that it can be answered early.
    pub(super) fn handle_call(
        &self,
        id: u64,
        holder: Holder,
        owner: Owner,
        call: Call,
        payload: &[u8],
        on_written: &dyn Fn(),
    ) -> Option<ToCache> {
        // These two also fail for harmless reasons, such as a name that is taken, and so do not count as failed calls.
        let is_administrative = matches!(call, Call::Create { .. } | Call::Remove { .. });
        let mut answer = self.answer(id, holder, owner, call, payload, on_written).transpose()?;
        if !is_administrative && matches!(answer, Err(Fault::Io(_) | Fault::NoSpace)) {
            self.store.backend.counters.failed_calls.fetch_add(1, Relaxed);
        }
        // A cache of release 0.1.0 cannot decode a refusal.
        if let Err(Fault::Refused(refusal)) = &answer
            && !self.knows_claims
        {
            answer = Err(Fault::Io(refusal.to_string()));
        }
        Some(ToCache::Answer { id, answer })
    }

    fn open(
        &self,
        holder: Holder,
        image: Arc<Image>,
        tenant: Option<&TenantName>,
    ) -> Result<(), Fault> {
        require_in_range(self.images.lock().len() < MAX_OPEN_IMAGES)?;
        image.access.lock().enter(holder, self.liveness.clone()).map_err(Fault::Refused)?;
        self.images.lock().insert(holder, (image, Scope::of(tenant)));
        Ok(())
    }

    fn claim(
        &self,
        holder: Holder,
        claim: Claim,
        intent: Intent,
        takes_over: bool,
    ) -> Result<(), Fault> {
        require_in_range(claim.label.len() <= MAX_LABEL)?;
        let (image, _) = self.image(holder)?;
        // It keeps the right to write that it had, whatever the file's permissions have become.
        let was_writer = claim.writes && image.access.lock().has_claim(claim.id);
        if was_writer {
            image.make_writable();
        }
        let liveness = self.liveness.clone();
        let outcome = image.access.lock().claim(holder, liveness, claim, intent, takes_over);
        let fenced = outcome.map_err(Fault::Refused)?;
        // A cache learns that it is fenced when it asks for a new lease.
        image.leases.revoke(&fenced);
        Ok(())
    }

    /// A cache of release 0.1.0 makes no claims, so its write counts as one.
    fn claim_by_writing(&self, holder: Holder, owner: Owner) -> Result<(), Fault> {
        let claim = Claim {
            id: ClaimId(holder.0 ^ owner.0),
            vm: owner,
            host: self.id,
            writes: true,
            // It does not say which disks are shareable.
            is_shared: true,
            arrival: Arrival::Unknown,
            label: render::implicit_claim_label(&self.peer),
        };
        self.claim(holder, claim, Intent::Resume, false)
    }

    fn answer(
        &self,
        id: u64,
        holder: Holder,
        owner: Owner,
        call: Call,
        payload: &[u8],
        on_written: &dyn Fn(),
    ) -> Result<Option<Answer>, Fault> {
        let image_and_scope =
            || self.image(holder).map(|(image, scope)| (image, scope.on_behalf_of(owner)));
        let write = |lease: u64, changes: &[(u64, Write)], on_written: &dyn Fn()| {
            if !self.knows_claims {
                self.claim_by_writing(holder, owner)?;
            }
            image_and_scope().and_then(|(image, scope)| {
                image.write(&self.store.backend, &scope, holder, lease, changes, on_written)
            })
        };
        Ok(Some(match call {
            Call::List { after } => {
                let names = self
                    .store
                    .registry
                    .image_names()?
                    .into_iter()
                    .filter(|name| Some(name) > after.as_ref());
                Answer::Names(names.take(NAMES_PER_ANSWER).collect())
            }
            Call::Usage(owners) => {
                require_in_range(owners.len() <= MAX_OWNERS)?;
                Answer::Usage {
                    cache_size: model::Blocks::new(self.store.backend.content.capacity() as u64)
                        .bytes(),
                    disks: owners
                        .into_iter()
                        .map(|owner| self.store.backend.scheduler.take_usage(owner))
                        .collect(),
                }
            }
            Call::Space => Answer::Space(self.store.registry.space()?),
            Call::Create { image, size } => {
                self.store.registry.create(&image, size)?;
                Answer::Done
            }
            Call::Remove { image } => {
                self.store.registry.remove(&image)?;
                Answer::Done
            }
            Call::Open { image, tenant, file } => {
                let image = match file {
                    Some(file) => self.store.registry.reopen(&image, file)?,
                    None => self.store.registry.image(&image)?,
                };
                let file = image.id;
                self.open(holder, image, tenant.as_ref())?;
                Answer::Opened(file)
            }
            Call::Claim { claim, intent, takes_over } => {
                self.claim(holder, claim, intent, takes_over)?;
                Answer::Done
            }
            Call::Unclaim(claim) => {
                self.image(holder)?.0.access.lock().unclaim(claim);
                Answer::Done
            }
            Call::Stamp => Answer::Stamp(self.image(holder)?.0.stamp()?.digest()),
            Call::Lease { image, tenant, held } => {
                if self.image(holder).is_err() {
                    self.open(holder, self.store.registry.image(&image)?, tenant.as_ref())?;
                }
                Answer::Granted(self.image(holder)?.0.lease(holder, held, &self.outbox)?)
            }
            Call::Read { first, blocks, ahead, forced } => {
                let (image, scope) = image_and_scope()?;
                require_in_range(
                    blocks as usize <= MAX_BLOCKS && ahead.iter().all(|&ahead| ahead <= MAX_AHEAD),
                )?;
                let lacking = |digest: &Digest| {
                    forced || !self.cached_tags.lock().tags.contains(&scope.key(digest).tag())
                };
                let found = image.read(
                    &self.store.backend,
                    &scope,
                    first..first.saturating_add(blocks.into()),
                    ahead,
                    lacking,
                )?;
                self.send_blocks(id, &scope, found, forced);
                return Ok(None);
            }
            Call::WriteKnown { lease, first, digests } => {
                require_in_range(digests.len() <= MAX_BLOCKS && first < u64::MAX >> 13)?;
                let mut blocks = vec![ZERO_BLOCK; digests.len()];
                let missing = self.store.backend.find(&image_and_scope()?.1, &digests, &mut blocks);
                let known: Vec<usize> = (0..digests.len())
                    .filter(|index| missing.binary_search(index).is_err())
                    .collect();
                let change = |run: std::ops::Range<usize>| {
                    ((first + run.start as u64) * BLOCK, Write::Bytes(blocks[run].as_flattened()))
                };
                if !known.is_empty() {
                    write(lease, &runs(&known).map(change).collect::<Vec<_>>(), &|| {})?;
                }
                Answer::Missing(missing.into_iter().map(|index| index as u32).collect())
            }
            Call::Write { lease, extents } => {
                let mut rest = payload;
                let changes = extents.into_iter().map(|(offset, length)| {
                    Some((offset, Write::Bytes(rest.split_off(..length as usize)?)))
                });
                let changes = changes.collect::<Option<Vec<_>>>().ok_or(Fault::OutOfRange)?;
                write(lease, &changes, on_written)?;
                Answer::Done
            }
            Call::Zero { lease, offset, length, deallocate } => {
                require_in_range(length <= MAX_ZEROED)?;
                write(lease, &[(offset, Write::Zeroes { length, deallocate })], &|| {})?;
                Answer::Done
            }
            Call::Flush => {
                self.image(holder)?.0.flush(holder, self.knows_claims)?;
                Answer::Done
            }
            Call::Extents { offset, length } => {
                Answer::Extents(self.image(holder)?.0.extents(offset, length)?)
            }
        }))
    }

    /// Decides which blocks to send while the connection is locked. So the first answer that needs a block carries it,
    /// and the cache has it by the time that the later answers arrive.
    fn send_blocks(
        &self,
        id: u64,
        scope: &Scope,
        ReadResult { digests, blocks, mut loaded }: ReadResult,
        forced: bool,
    ) {
        let mut writer = self.writer.lock();
        let mut cached_tags = self.cached_tags.lock();
        loaded.retain(|&index| cached_tags.add(scope.key(&digests[index]).tag()) || forced);
        drop(cached_tags);
        self.store.backend.counters.blocks_sent.fetch_add(loaded.len() as u64, Relaxed);
        let payload: Vec<&[u8]> = runs(&loaded).map(|run| blocks[run].as_flattened()).collect();
        let carried = loaded.iter().map(|&index| index as u32).collect();
        self.send(
            &mut writer,
            &ToCache::Answer { id, answer: Ok(Answer::Blocks { digests, carried }) },
            &payload,
        );
    }
}

fn require_in_range(limits: bool) -> Result<(), Fault> {
    if limits { Ok(()) } else { Err(Fault::OutOfRange) }
}
