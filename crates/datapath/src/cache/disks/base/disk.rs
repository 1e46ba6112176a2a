//! A base as one tenant reads it: by digest where it has one, and else straight from its files.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use model::{BLOCK_SIZE, Block};
use protocol::store::{Digest, Extent, Fault, Owner};

use super::digest_file::BaseDigests;
use super::image::BaseImage;
use crate::budget::Budget;
use crate::cache::disks::Disk;
use crate::cache::shared::SharedCache;
use crate::cache::shared::addresses::PAGE;
use crate::content::{LoadError, Scope, ZERO_BLOCK};
use crate::failure::Failure;
use crate::nbd::export::{Change, StillWanted};

pub(super) struct BaseDisk {
    pub(super) image: Arc<BaseImage>,
    pub(super) shared: Arc<SharedCache>,
    pub(super) memory: Arc<Budget>,
    pub(super) scope: Scope,
}

impl BaseDisk {
    fn load(&self, first: u64, out: &mut [Block]) -> Result<(), Fault> {
        self.image.chain.read(first, out)?;
        // Holes cost the storage nothing.
        let fetched = out.iter().filter(|block| **block != ZERO_BLOCK).count() * BLOCK_SIZE;
        self.shared.fetched_bytes.fetch_add(fetched as u64, Ordering::Relaxed);
        Ok(())
    }

    /// It also puts their whole pages into the address map.
    fn digests_of(&self, digests: &BaseDigests, first: u64, count: usize) -> Option<Vec<Digest>> {
        let pages = first / PAGE * PAGE..(first + count as u64).next_multiple_of(PAGE);
        let known = digests.file.get(pages.clone()).ok()?;
        digests
            .map
            .begin(&self.shared.addresses, pages.clone(), false)
            .remember(pages.start, &known);
        Some(known[(first - pages.start) as usize..][..count].to_vec())
    }

    /// Returns false if the digests are of no use any more.
    fn read_by_digest(
        &self,
        digests: &BaseDigests,
        scope: &Scope,
        mut first: u64,
        mut out: &mut [Block],
    ) -> Result<bool, Fault> {
        let Some(all) = self.digests_of(digests, first, out.len()) else { return Ok(false) };
        let is_known = |digest: &Digest| *digest != Digest::UNKNOWN;
        for run in all.chunk_by(|a, b| is_known(a) == is_known(b)) {
            let (blocks, rest) = out.split_at_mut(run.len());
            let load = |index: usize, out: &mut [Block]| self.load(first + index as u64, out);
            if is_known(&run[0]) {
                let wanted = (0..run.len()).collect();
                match self.shared.content.read_through(scope, run, wanted, blocks, load) {
                    Ok(()) => {}
                    Err(LoadError::Source(fault)) => return Err(fault),
                    Err(LoadError::Mismatch) => {
                        tracing::warn!(base = ?self.image.chain.base.top(), "a block differs from its digest, so the digests are made anew");
                        digests.discard().ok();
                        return Ok(false);
                    }
                }
            } else {
                load(0, blocks)?;
            }
            first += run.len() as u64;
            out = rest;
        }
        Ok(true)
    }
}

impl Disk for BaseDisk {
    fn memory(&self) -> &Arc<Budget> {
        &self.memory
    }

    fn try_read(&self, owner: Owner, first: u64, out: &mut [Block]) -> bool {
        let digests = self.image.digests().filter(|_| !self.image.has_changed());
        let scope = self.scope.on_behalf_of(owner);
        digests.is_some_and(|digests| digests.map.read(&self.shared, &scope, first, out))
    }

    fn read(
        &self,
        owner: Owner,
        first: u64,
        out: &mut [Block],
        _: StillWanted,
    ) -> Result<(), Fault> {
        // The relay then reads the files itself, as QEMU would have.
        if self.image.has_changed() {
            return Err(Failure::BaseChanged.into());
        }
        if let Some(digests) = self.image.digests() {
            if self.read_by_digest(&digests, &self.scope.on_behalf_of(owner), first, out)? {
                return Ok(());
            }
            self.image.drop_digests(&digests);
        }
        self.load(first, out)
    }

    fn change(&self, _: Owner, _: Change, _: StillWanted) -> Result<(), Fault> {
        Err(Fault::ReadOnly)
    }

    fn flush(&self, _: StillWanted) -> Result<(), Fault> {
        Ok(())
    }

    fn extents(&self, offset: u64, length: u32, _: StillWanted) -> Result<Vec<Extent>, Fault> {
        Ok(self.image.chain.extents(offset, length)?)
    }

    fn stamp(&self, _: StillWanted) -> Result<Option<Digest>, Fault> {
        Ok(None)
    }
}
