//! The hosts' caches, and what they read from storage under a fixed placement.

use std::num::NonZeroUsize;

use anyhow::Result;
use foldhash::fast::FixedState;
use lru::LruCache;
use model::Bytes;
use quick_cache::UnitWeighter;
use quick_cache::unsync::{Cache, DefaultLifecycle};

use super::timeline::{Daily, Read, Timeline};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Replacement {
    /// That of kindred-cache.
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
    ScanResistant(Cache<u32, (), UnitWeighter, FixedState>),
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
            Replacement::ScanResistant => Entries::ScanResistant(Cache::with_options(
                datapath::replacement::options(capacity.get())?,
                UnitWeighter,
                FixedState::default(),
                DefaultLifecycle::default(),
            )),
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
            Entries::ScanResistant(entries) => {
                let is_hit = entries.get(&key).is_some();
                if !is_hit {
                    entries.insert(key, ());
                }
                is_hit
            }
        }
    }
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
