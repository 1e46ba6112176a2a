//! What the store does for each call of a cache.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use model::TenantName;
use protocol::claims::{Arrival, Claim, ClaimId, Intent, MAX_LABEL};
use protocol::store::{
    Answer, Call, Digest, Fault, Holder, MAX_BLOCKS, MAX_OWNERS, MAX_ZEROED, Owner, ToCache,
};

use super::image::{Change, Found, Image};
use super::session::Session;
use crate::blocks::{BLOCK, runs};
use crate::content::{Scope, ZERO_BLOCK};

const MAX_OPEN_IMAGES: usize = 16_384;
const MAX_AHEAD: u16 = 64;
const NAMES_PER_ANSWER: usize = 256;

impl Session {
    /// `None` if the answer has been sent already. `on_written` is for answering a `Write` as soon as it is sure.
    pub(super) fn carry_out(
        &self,
        id: u64,
        holder: Holder,
        owner: Owner,
        call: Call,
        payload: &[u8],
        on_written: &dyn Fn(),
    ) -> Option<ToCache> {
        // These are refused for harmless reasons too, such as a name that is taken.
        let is_errand = matches!(call, Call::Create { .. } | Call::Remove { .. });
        let mut answer = self.answer(id, holder, owner, call, payload, on_written).transpose()?;
        if !is_errand && matches!(answer, Err(Fault::Io(_) | Fault::NoSpace)) {
            self.library.counts.failed_calls.fetch_add(1, Relaxed);
        }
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
        within(self.images.lock().len() < MAX_OPEN_IMAGES)?;
        image.users.lock().enter(holder, self.presence.clone()).map_err(Fault::Refused)?;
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
        within(claim.label.len() <= MAX_LABEL)?;
        let (image, _) = self.image(holder)?;
        // It keeps the right to write that it had, whatever the file's permissions have become.
        let was_writer = claim.writes && image.users.lock().has_claim(claim.id);
        if was_writer {
            image.make_writable();
        }
        let presence = self.presence.clone();
        let fenced = image.users.lock().claim(holder, presence, claim, intent, takes_over);
        // A cache learns that it is fenced when it asks for a new lease.
        image.leases.revoke(&fenced.map_err(Fault::Refused)?);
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
            label: format!("a client of the cache of release 0.1.0 at {:.60}", self.peer),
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
        let charged =
            || self.image(holder).map(|(image, scope)| (image, scope.on_behalf_of(owner)));
        let write = |lease: u64, changes: &[(u64, Change)], on_written: &dyn Fn()| {
            if !self.knows_claims {
                self.claim_by_writing(holder, owner)?;
            }
            charged().and_then(|(image, scope)| {
                image.write(&self.library, &scope, holder, lease, changes, on_written)
            })
        };
        Ok(Some(match call {
            Call::List { after } => {
                let names = self
                    .library
                    .image_names()?
                    .into_iter()
                    .filter(|name| Some(name) > after.as_ref());
                Answer::Names(names.take(NAMES_PER_ANSWER).collect())
            }
            Call::Usage(owners) => {
                within(owners.len() <= MAX_OWNERS)?;
                Answer::Usage {
                    cache_size: model::Blocks::new(self.library.content.capacity() as u64).bytes(),
                    disks: owners
                        .into_iter()
                        .map(|owner| self.library.turns.take_use(owner))
                        .collect(),
                }
            }
            Call::Space => Answer::Space(self.library.space()?),
            Call::Create { image, size } => {
                self.library.create(&image, size).map(|()| Answer::Done)?
            }
            Call::Remove { image } => self.library.remove(&image).map(|()| Answer::Done)?,
            Call::Open { image, tenant, file } => {
                let image = match file {
                    Some(file) => self.library.image_again(&image, file)?,
                    None => self.library.image(&image)?,
                };
                let file = image.id;
                self.open(holder, image, tenant.as_ref())?;
                Answer::Opened(file)
            }
            Call::Claim { claim, intent, takes_over } => {
                self.claim(holder, claim, intent, takes_over).map(|()| Answer::Done)?
            }
            Call::Unclaim(claim) => {
                self.image(holder)?.0.users.lock().unclaim(claim);
                Answer::Done
            }
            Call::Stamp => Answer::Stamp(self.image(holder)?.0.stamp()?.digest()),
            Call::Lease { image, tenant, held } => {
                if self.image(holder).is_err() {
                    self.open(holder, self.library.image(&image)?, tenant.as_ref())?;
                }
                Answer::Granted(self.image(holder)?.0.lease(holder, held, &self.courier)?)
            }
            Call::Read { first, blocks, ahead, forced } => {
                let (image, scope) = charged()?;
                within(
                    blocks as usize <= MAX_BLOCKS && ahead.iter().all(|&ahead| ahead <= MAX_AHEAD),
                )?;
                let lacking = |digest: &Digest| {
                    forced || !self.holdings.lock().tags.contains(&scope.key(digest).tag())
                };
                let found = image.read(
                    &self.library,
                    &scope,
                    first..first.saturating_add(blocks.into()),
                    ahead,
                    lacking,
                )?;
                self.send_blocks(id, &scope, found, forced);
                return Ok(None);
            }
            Call::WriteKnown { lease, first, digests } => {
                within(digests.len() <= MAX_BLOCKS && first < u64::MAX >> 13)?;
                let mut blocks = vec![ZERO_BLOCK; digests.len()];
                let missing = self.library.find(&charged()?.1, &digests, &mut blocks);
                let known: Vec<usize> = (0..digests.len())
                    .filter(|place| missing.binary_search(place).is_err())
                    .collect();
                let change = |run: std::ops::Range<usize>| {
                    ((first + run.start as u64) * BLOCK, Change::Bytes(blocks[run].as_flattened()))
                };
                if !known.is_empty() {
                    write(lease, &runs(&known).map(change).collect::<Vec<_>>(), &|| {})?;
                }
                Answer::Missing(missing.into_iter().map(|place| place as u32).collect())
            }
            Call::Write { lease, extents } => {
                let mut rest = payload;
                let changes = extents.into_iter().map(|(offset, length)| {
                    Some((offset, Change::Bytes(rest.split_off(..length as usize)?)))
                });
                write(
                    lease,
                    &changes.collect::<Option<Vec<_>>>().ok_or(Fault::OutOfRange)?,
                    on_written,
                )
                .map(|()| Answer::Done)?
            }
            Call::Zero { lease, offset, length, deallocate } => {
                within(length <= MAX_ZEROED)?;
                write(lease, &[(offset, Change::Zeroes { length, deallocate })], &|| {})
                    .map(|()| Answer::Done)?
            }
            Call::Flush => {
                self.image(holder)?.0.flush(holder, self.knows_claims).map(|()| Answer::Done)?
            }
            Call::Extents { offset, length } => {
                Answer::Extents(self.image(holder)?.0.extents(offset, length)?)
            }
        }))
    }

    /// What to carry is settled while the connection is locked. So of all the answers that need a block, the first
    /// to go out has it, and the cache holds it when the others arrive.
    fn send_blocks(
        &self,
        id: u64,
        scope: &Scope,
        Found { digests, blocks, mut loaded }: Found,
        forced: bool,
    ) {
        let mut outlet = self.outlet.lock();
        let mut holdings = self.holdings.lock();
        loaded.retain(|&place| holdings.add(scope.key(&digests[place]).tag()) || forced);
        drop(holdings);
        self.library.counts.blocks_sent.fetch_add(loaded.len() as u64, Relaxed);
        let payload: Vec<&[u8]> = runs(&loaded).map(|run| blocks[run].as_flattened()).collect();
        let carried = loaded.iter().map(|&place| place as u32).collect();
        self.send(
            &mut outlet,
            &ToCache::Answer { id, answer: Ok(Answer::Blocks { digests, carried }) },
            &payload,
        );
    }
}

fn within(limits: bool) -> Result<(), Fault> {
    if limits { Ok(()) } else { Err(Fault::OutOfRange) }
}
