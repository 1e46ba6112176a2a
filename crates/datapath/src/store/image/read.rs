//! Reads of an image: its digests, and the data of the blocks that the cache lacks.

use std::ops::Range;

use model::Block;
use protocol::store::{Digest, Fault};

use super::Image;
use crate::blocks::{BLOCK, runs};
use crate::content::{LoadError, Scope, ZERO_BLOCK, ZERO_DIGEST, digest_of};
use crate::failure::Failure;
use crate::store::backend::Backend;

/// The answer to a read.
pub(crate) struct ReadResult {
    /// The digests of the blocks read, and of their neighbours that were asked for ahead.
    pub(crate) digests: Vec<Digest>,
    pub(crate) blocks: Vec<Block>,
    /// The indices, in both lists, of the blocks whose data was wanted.
    pub(crate) loaded: Vec<usize>,
}

impl Image {
    /// Loads only the blocks whose digest is `wanted`, and those that have none yet.
    pub(crate) fn read(
        &self,
        backend: &Backend,
        scope: &Scope,
        blocks: Range<u64>,
        ahead: [u16; 2],
        wanted: impl Fn(&Digest) -> bool,
    ) -> Result<ReadResult, Fault> {
        match self.try_read(backend, scope, blocks.clone(), ahead, &wanted) {
            Err(LoadError::Mismatch) => self.invalidate(|_, _| true)?,
            Err(LoadError::Source(fault)) => return Err(fault),
            Ok(found) => return Ok(found),
        }
        self.try_read(backend, scope, blocks, ahead, &wanted).map_err(|error| match error {
            LoadError::Source(fault) => fault,
            LoadError::Mismatch => Failure::KeepsChanging.into(),
        })
    }

    fn try_read(
        &self,
        backend: &Backend,
        scope: &Scope,
        blocks: Range<u64>,
        [before, after]: [u16; 2],
        wanted: &impl Fn(&Digest) -> bool,
    ) -> Result<ReadResult, LoadError<Fault>> {
        let open = self.open.read();
        let start = blocks
            .start
            .checked_sub(before.into())
            .filter(|_| blocks.end <= open.size.div_ceil(BLOCK));
        let start = start.ok_or(LoadError::Source(Fault::OutOfRange))?;
        let widened = start..blocks.end + u64::from(after);
        let _locked = self.ranges.lock(widened.clone(), false);
        let mut digests = open.digests.get(widened.clone());
        let asked = usize::from(before)..digests.len() - usize::from(after);
        // Reading the neighbours for their digests pays only if those can be saved.
        let present = (open.size.div_ceil(BLOCK).min(widened.end) - start) as usize;
        let to_digest = if open.digests.is_usable() { 0..present } else { asked.clone() };
        let unknown: Vec<usize> =
            to_digest.filter(|&index| digests[index] == Digest::UNKNOWN).collect();
        let mut out = vec![ZERO_BLOCK; unknown.last().map_or(0, |last| last + 1).max(asked.end)];
        let load = |index: usize, out: &mut [Block]| {
            Ok(backend.read(scope, &open.file, start + index as u64, out)?)
        };

        for run in runs(&unknown) {
            load(run.start, &mut out[run.clone()]).map_err(LoadError::Source)?;
            for index in run.clone() {
                digests[index] = digest_of(&out[index]);
                backend.content.insert(scope, &digests[index], &out[index]);
            }
            open.digests.set(start + run.start as u64, &digests[run]);
        }
        let loaded: Vec<usize> = asked
            .filter(|&index| digests[index] != *ZERO_DIGEST && wanted(&digests[index]))
            .collect();
        let unread =
            loaded.iter().copied().filter(|index| unknown.binary_search(index).is_err()).collect();
        backend.content.read_through(scope, &digests, unread, &mut out, load)?;
        backend.note_locations(scope, &self.path, start, &digests);
        Ok(ReadResult { digests, blocks: out, loaded })
    }
}
