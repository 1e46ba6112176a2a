//! The way to the disk, which all images share: the store's own cache, the I/O scheduler, and the quotas on both.

mod io_scheduler;
mod quotas;

use std::fs::File;
use std::io;
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use model::{Block, Bytes};
use protocol::store::{Digest, StoreQuota};
use rustix::fs::{Advice, fadvise};

use self::io_scheduler::IoScheduler;
use self::quotas::Quotas;
use super::counters::Counters;
use crate::blocks::BLOCK;
use crate::content::{ContentCache, Scope, ZERO_DIGEST, digest_of};
use crate::files;

/// The store remembers the locations of this many blocks for each block that its cache can hold.
const LOCATIONS_PER_CACHED_BLOCK: usize = 16;

pub(super) struct Backend {
    pub(super) content: ContentCache,
    pub(super) scheduler: IoScheduler,
    pub(super) counters: Counters,
    quotas: Quotas,
    /// Whether what is read is kept out of the page cache.
    drops_pages: bool,
    /// For the tag of some content, an image and a block number where it was seen. It may be out of date, so what is
    /// read from there is checked against its digest.
    locations: quick_cache::sync::Cache<u64, (Arc<PathBuf>, u64)>,
}

impl Backend {
    pub(super) fn new(cache_size: Bytes, drops_pages: bool) -> anyhow::Result<Self> {
        let content = ContentCache::new(cache_size, drop)?;
        Ok(Self {
            locations: quick_cache::sync::Cache::new(
                content.capacity() * LOCATIONS_PER_CACHED_BLOCK,
            ),
            content,
            scheduler: IoScheduler::default(),
            counters: Counters::default(),
            quotas: Quotas::default(),
            drops_pages,
        })
    }

    pub(super) fn set_quotas(&self, connection: u64, quotas: Vec<StoreQuota>) {
        self.quotas.set(connection, quotas, &self.content, &self.scheduler);
    }

    /// Reads from the disk, once the scheduler lets the scope's VM.
    pub(super) fn read(
        &self,
        scope: &Scope,
        file: &File,
        first: u64,
        out: &mut [Block],
    ) -> io::Result<()> {
        let length = size_of_val(out) as u64;
        let advise = |advice: Advice| {
            if self.drops_pages {
                fadvise(file, first * BLOCK, NonZero::new(length), advice).ok();
            }
        };
        // Otherwise the kernel would read ahead into the page cache.
        advise(Advice::Random);
        self.scheduler
            .run(scope.owner, Bytes::new(length), || files::read_blocks(file, first, out))?;
        advise(Advice::DontNeed);
        self.counters.blocks_from_disk.fetch_add(out.len() as u64, Relaxed);
        Ok(())
    }

    /// Notes that `image` has this content from block `first` on, so that a later write of it needs no data.
    pub(super) fn note_locations(
        &self,
        scope: &Scope,
        image: &Arc<PathBuf>,
        first: u64,
        digests: &[Digest],
    ) {
        for (digest, block) in digests.iter().zip(first..) {
            if *digest != Digest::UNKNOWN && *digest != *ZERO_DIGEST {
                self.locations.insert(scope.key(digest).tag(), (image.clone(), block));
            }
        }
    }

    /// Fills `out` with this tenant's content, from memory or from an image that has it. Returns the indices of the
    /// blocks that it found nowhere.
    pub(super) fn find(&self, scope: &Scope, digests: &[Digest], out: &mut [Block]) -> Vec<usize> {
        let mut open: Option<(Arc<PathBuf>, File)> = None;
        let mut read_from_image = |digest: &Digest, block: &mut Block| {
            let (path, number) = self.locations.get(&scope.key(digest).tag())?;
            if open.as_ref().is_none_or(|(known, _)| *known != path) {
                open = Some((path.clone(), File::open(&*path).ok()?));
            }
            let (_, file) = open.as_ref()?;
            self.read(scope, file, number, std::slice::from_mut(block)).ok()?;
            (digest_of(block) == *digest).then_some(())
        };
        let is_missing = |&index: &usize| {
            !self.content.get(scope, &digests[index], &mut out[index])
                && read_from_image(&digests[index], &mut out[index]).is_none()
        };
        (0..digests.len()).filter(is_missing).collect()
    }
}
