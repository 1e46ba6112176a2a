//! The hosts' caches, and what they read from storage under a fixed placement.

use std::num::NonZeroUsize;

use anyhow::Result;
use datapath::replacement::BlockPool;
use foldhash::fast::FixedState;
use lru::LruCache;
use model::Bytes;
use protocol::store::Owner;

use super::timeline::{Daily, Read, Timeline};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Replacement {
    /// The replacement policy of kindred-cache.
    ScanResistant,
    Lru,
}

#[derive(Clone, Copy)]
pub(super) enum KeyedBy {
    Content,
    /// As the host's page cache holds a backing file.
    Address,
}

/// The cache that every host has.
#[derive(Clone, Copy)]
pub(super) struct CacheSetup {
    pub(super) size: Bytes,
    pub(super) keyed_by: KeyedBy,
    pub(super) replacement: Replacement,
}

impl CacheSetup {
    pub(super) fn kindred(size: Bytes) -> Self {
        Self { size, keyed_by: KeyedBy::Content, replacement: Replacement::ScanResistant }
    }
}

enum Entries {
    ScanResistant(Box<BlockPool<u32, ()>>),
    Lru(LruCache<u32, (), FixedState>),
}

pub(super) struct HostCache<'a> {
    timeline: &'a Timeline<'a>,
    keyed_by: KeyedBy,
    entries: Entries,
}

impl<'a> HostCache<'a> {
    pub(super) fn new(timeline: &'a Timeline, setup: CacheSetup) -> Result<Self> {
        let blocks = setup.size.get() / timeline.block_bytes().get();
        let capacity = NonZeroUsize::new(blocks as usize).unwrap_or(NonZeroUsize::MIN);
        let entries = match setup.replacement {
            Replacement::ScanResistant => {
                Entries::ScanResistant(BlockPool::new(capacity.get())?.into())
            }
            Replacement::Lru => {
                Entries::Lru(LruCache::with_hasher(capacity, FixedState::default()))
            }
        };
        Ok(Self { timeline, keyed_by: setup.keyed_by, entries })
    }

    /// Returns whether it had the block, and keeps it if not.
    pub(super) fn serve(&mut self, read: &Read) -> bool {
        let key = match self.keyed_by {
            KeyedBy::Content => self.timeline.recordings.blocks[read.block as usize].content,
            KeyedBy::Address => read.block,
        };
        match &mut self.entries {
            Entries::Lru(entries) => entries.put(key, ()).is_some(),
            Entries::ScanResistant(pool) => {
                let reader = owner(read.vm.into());
                let is_hit = pool.touch(&key, reader);
                if !is_hit {
                    pool.insert(key, (), reader);
                    pool.take_evicted().for_each(drop);
                }
                is_hit
            }
        }
    }

    pub(super) fn note_departure(&mut self, vm: usize) {
        if let Entries::ScanResistant(pool) = &mut self.entries {
            pool.note_departure(owner(vm));
        }
    }

    /// How much of what the VM has read is in the cache now.
    pub(super) fn held_for(&self, vm: usize) -> Option<Bytes> {
        let Entries::ScanResistant(pool) = &self.entries else { return None };
        Some(self.timeline.block_bytes().scaled(pool.held_for(owner(vm))? as f64))
    }
}

fn owner(vm: usize) -> Owner {
    Owner(vm as u64 + 1)
}

/// What one host fetches of the images, with these VMs on it all week.
pub(super) fn fetched_by_host(
    timeline: &Timeline,
    setup: CacheSetup,
    residents: &[usize],
) -> Result<Daily> {
    let mut is_resident = vec![false; timeline.guests.len()];
    for &vm in residents {
        is_resident[vm] = true;
    }
    let mut cache = HostCache::new(timeline, setup)?;
    let mut fetched = Daily::default();
    for read in &timeline.reads {
        if is_resident[usize::from(read.vm)] && !cache.serve(read) {
            fetched.add_at(read.time, timeline.block_bytes());
        }
    }
    Ok(fetched)
}

/// All storage reads, when each VM stays on the host that `placement` gives it.
pub(super) fn storage_reads(
    timeline: &Timeline,
    setup: CacheSetup,
    placement: &[usize],
) -> Result<Daily> {
    let mut total = timeline.overlay_reads;
    for host in 0..timeline.scenario.hosts {
        let residents: Vec<usize> =
            (0..placement.len()).filter(|&vm| placement[vm] == host).collect();
        total = total + fetched_by_host(timeline, setup, &residents)?;
    }
    Ok(total)
}

/// All storage reads, when the VMs go from their first placement to this one at that time.
pub(super) fn reads_with_moves(
    timeline: &Timeline,
    setup: CacheSetup,
    time: u32,
    placement: &[usize],
) -> Result<Daily> {
    let caches = (0..timeline.scenario.hosts).map(|_| HostCache::new(timeline, setup));
    let mut caches = caches.collect::<Result<Vec<_>>>()?;
    let mut total = timeline.overlay_reads;
    let mut replay = |caches: &mut [HostCache], reads: &[Read], placement: &[usize]| {
        for read in reads {
            if !caches[placement[usize::from(read.vm)]].serve(read) {
                total.add_at(read.time, timeline.block_bytes());
            }
        }
    };
    let first = timeline.first_placement();
    let (before, after) =
        timeline.reads.split_at(timeline.reads.partition_point(|read| read.time < time));
    replay(&mut caches, before, &first);
    for vm in (0..first.len()).filter(|&vm| first[vm] != placement[vm]) {
        caches[first[vm]].note_departure(vm);
    }
    replay(&mut caches, after, placement);
    Ok(total)
}
