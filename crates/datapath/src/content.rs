//! A memory cache keyed by content. What it returns cannot be stale, whatever happens to any disk.

use std::collections::HashSet;
use std::hash::{Hash, Hasher};
use std::sync::LazyLock;

use anyhow::Context;
use memmap2::{Advice, MmapMut};
use model::{BLOCK_SIZE, Block, Bytes, TenantName};
use parking_lot::{Condvar, Mutex};
use protocol::store::Digest;
use quick_cache::{DefaultHashBuilder, Lifecycle, OptionsBuilder, UnitWeighter, unsync};

use crate::blocks::runs;

pub(crate) const ZERO_BLOCK: Block = [0; BLOCK_SIZE];
pub(crate) static ZERO_DIGEST: LazyLock<Digest> =
    LazyLock::new(|| Digest(blake3::hash(&ZERO_BLOCK).into()));

const MOST_SHARDS: usize = 16;
const LEAST_BLOCKS_PER_SHARD: usize = 1024;

pub(crate) fn digest_of(block: &Block) -> Digest {
    if *block == ZERO_BLOCK { *ZERO_DIGEST } else { Digest(blake3::hash(block).into()) }
}

/// Turns digests into keys that no other tenant's content has.
#[derive(Clone, Copy)]
pub(crate) struct Scope([u8; 32]);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Key([u8; 32]);

impl Scope {
    pub(crate) fn of(tenant: Option<&TenantName>) -> Self {
        Self(blake3::derive_key(
            "kindred tenant 1",
            tenant.map_or("", TenantName::as_str).as_bytes(),
        ))
    }

    pub(crate) fn key(&self, digest: &Digest) -> Key {
        Key(std::array::from_fn(|index| self.0[index] ^ digest.0[index]))
    }
}

impl Key {
    /// A short form, for beliefs that are checked before anything depends on them.
    pub(crate) fn tag(&self) -> u64 {
        u64::from_le_bytes(self.0.as_chunks().0[0])
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.tag());
    }
}

/// Hands the slots of evicted blocks back. One insertion may evict none, one or several.
#[derive(Clone)]
struct Recycle;

impl Lifecycle<Key, u32> for Recycle {
    type RequestState = Vec<(Key, u32)>;

    fn on_evict(&self, evicted: &mut Self::RequestState, key: Key, slot: u32) {
        evicted.push((key, slot));
    }
}

struct Shard {
    slots: unsync::Cache<Key, u32, UnitWeighter, DefaultHashBuilder, Recycle>,
    /// Not the heap, which would fragment. It has one slot more than the shard holds.
    memory: MmapMut,
    /// Every slot below the number of these and of the blocks held has been handed out.
    free_slots: Vec<u32>,
    /// For each slot, whether it was loaded ahead and not read since. Its first read must not count as a second.
    is_unread: Vec<bool>,
}

impl Shard {
    fn new(blocks: usize) -> anyhow::Result<Self> {
        let mut options = OptionsBuilder::new();
        // Remembering as many evicted keys as there are blocks lets any loop that fits displace an older one.
        let options = options
            .estimated_items_capacity(blocks)
            .weight_capacity(blocks as u64)
            .hot_allocation(0.9)
            .ghost_allocation(1.0);
        let slots = unsync::Cache::with_options(
            options.build()?,
            UnitWeighter,
            DefaultHashBuilder::default(),
            Recycle,
        );
        let memory = MmapMut::map_anon((blocks + 1) * BLOCK_SIZE)
            .context("this machine cannot give a cache of that size")?;

        memory.advise(Advice::HugePage).ok();
        Ok(Self { slots, memory, free_slots: Vec::new(), is_unread: vec![false; blocks + 1] })
    }

    fn block(&mut self, slot: u32) -> &mut Block {
        &mut self.memory.as_chunks_mut().0[slot as usize]
    }
}

/// Why [`ContentCache::read_through`] failed.
pub(crate) enum LoadError<E> {
    Source(E),
    /// The source's data is not what its digest says.
    Mismatch,
}

/// A new block enters a small queue, and reaches the main one only when it is read again, so a scan evicts little.
pub(crate) struct ContentCache {
    shards: Vec<Mutex<Shard>>,
    capacity: usize,
    on_evict: Box<dyn Fn(Key) + Send + Sync>,
    loading: Mutex<HashSet<Key>>,
    loaded: Condvar,
}

impl ContentCache {
    pub(crate) fn new(
        size: Bytes,
        on_evict: impl Fn(Key) + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let capacity = size.blocks().get() as usize;
        let count = (capacity / LEAST_BLOCKS_PER_SHARD).clamp(1, MOST_SHARDS);
        let shards = (0..count)
            .map(|_| Shard::new(capacity / count).map(Mutex::new))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            shards,
            capacity,
            on_evict: Box::new(on_evict),
            loading: Mutex::default(),
            loaded: Condvar::new(),
        })
    }

    fn shard(&self, key: &Key) -> &Mutex<Shard> {
        &self.shards[usize::from(key.0[31]) % self.shards.len()]
    }

    /// Takes all its memory from the kernel now, so that no read has to wait for that.
    pub(crate) fn claim_memory(&self) {
        const AT_A_TIME: usize = 2 << 20;
        let length = self.shards[0].lock().memory.len();
        for (start, shard) in (0..length)
            .step_by(AT_A_TIME)
            .flat_map(|start| self.shards.iter().map(move |shard| (start, shard)))
        {
            shard
                .lock()
                .memory
                .advise_range(Advice::PopulateWrite, start, AT_A_TIME.min(length - start))
                .ok();
        }
    }

    /// In blocks.
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().slots.len()).sum()
    }

    /// Returns whether it had the block. It always has the block of zeroes.
    pub(crate) fn get(&self, scope: &Scope, digest: &Digest, out: &mut Block) -> bool {
        if *digest == *ZERO_DIGEST {
            out.fill(0);
            return true;
        }
        let key = scope.key(digest);
        let mut shard = self.shard(&key).lock();
        let Some(&slot) = shard.slots.peek(&key) else { return false };
        if !std::mem::take(&mut shard.is_unread[slot as usize]) {
            shard.slots.get(&key);
        }
        *out = *shard.block(slot);
        true
    }

    fn has(&self, key: &Key) -> bool {
        self.shard(key).lock().slots.peek(key).is_some()
    }

    /// The caller has checked that `digest` is the block's. Returns whether the block was new.
    pub(crate) fn insert(&self, scope: &Scope, digest: &Digest, block: &Block) -> bool {
        self.keep(scope, digest, block, false)
    }

    fn keep(&self, scope: &Scope, digest: &Digest, block: &Block, is_unread: bool) -> bool {
        let key = scope.key(digest);
        let mut shard = self.shard(&key).lock();
        if *digest == *ZERO_DIGEST || shard.slots.peek(&key).is_some() {
            return false;
        }
        let (slot, mut evicted) =
            (shard.free_slots.pop().unwrap_or(shard.slots.len() as u32), Vec::new());
        *shard.block(slot) = *block;
        shard.is_unread[slot as usize] = is_unread;
        shard.slots.insert_with_lifecycle(key, slot, &mut evicted);
        for (key, slot) in evicted {
            shard.free_slots.push(slot);
            (self.on_evict)(key);
        }
        true
    }

    /// The tags of all that it holds, a shard at a time.
    pub(crate) fn tags(&self) -> impl Iterator<Item = Vec<u64>> {
        self.shards
            .iter()
            .map(|shard| shard.lock().slots.iter().map(|(key, _)| key.tag()).collect())
    }

    pub(crate) fn clear(&self) {
        for mut shard in self.shards.iter().map(Mutex::lock) {
            shard.slots.clear();
            shard.free_slots.clear();
        }
    }

    /// Fills the `wanted` places of `out`, from memory or else through `load(first place, blocks)`, and checks what
    /// was loaded. Content that many threads want at one moment is loaded by one of them.
    pub(crate) fn read_through<E>(
        &self,
        scope: &Scope,
        digests: &[Digest],
        mut wanted: Vec<usize>,
        out: &mut [Block],
        mut load: impl FnMut(usize, &mut [Block]) -> Result<(), E>,
    ) -> Result<(), LoadError<E>> {
        let key = |place: &usize| scope.key(&digests[*place]);
        loop {
            wanted.retain(|&place| !self.get(scope, &digests[place], &mut out[place]));
            if wanted.is_empty() {
                return Ok(());
            }
            let mut loading = self.loading.lock();
            let claimed: Vec<usize> =
                wanted.extract_if(.., |place| loading.insert(key(place))).collect();
            if claimed.is_empty() {
                self.loaded.wait_while(&mut loading, |loading| loading.contains(&key(&wanted[0])));
                continue;
            }
            drop(loading);
            // Another thread may have finished between the look and the claim.
            let absent: Vec<usize> = claimed
                .iter()
                .copied()
                .filter(|&place| !self.get(scope, &digests[place], &mut out[place]))
                .collect();
            let outcome = self.fill(scope, digests, &absent, out, false, &mut load);
            self.release(claimed.iter().map(key));
            outcome?;
        }
    }

    /// Loads what is neither held nor on its way. Nobody has read it yet.
    pub(crate) fn load_ahead<E>(
        &self,
        scope: &Scope,
        digests: &[Digest],
        load: impl FnMut(usize, &mut [Block]) -> Result<(), E>,
    ) -> Result<(), LoadError<E>> {
        let key = |place: &usize| scope.key(&digests[*place]);
        let mut loading = self.loading.lock();
        let claimed: Vec<usize> = (0..digests.len())
            .filter(|place| digests[*place] != *ZERO_DIGEST && !self.has(&key(place)))
            .filter(|place| loading.insert(key(place)))
            .collect();
        drop(loading);
        let mut blocks = vec![ZERO_BLOCK; claimed.last().map_or(0, |last| last + 1)];
        let outcome = self.fill(scope, digests, &claimed, &mut blocks, true, load);
        self.release(claimed.iter().map(key));
        outcome
    }

    fn fill<E>(
        &self,
        scope: &Scope,
        digests: &[Digest],
        places: &[usize],
        out: &mut [Block],
        is_unread: bool,
        mut load: impl FnMut(usize, &mut [Block]) -> Result<(), E>,
    ) -> Result<(), LoadError<E>> {
        for run in runs(places) {
            load(run.start, &mut out[run.clone()]).map_err(LoadError::Source)?;
            for place in run {
                if digest_of(&out[place]) != digests[place] {
                    return Err(LoadError::Mismatch);
                }
                self.keep(scope, &digests[place], &out[place], is_unread);
            }
        }
        Ok(())
    }

    fn release(&self, claimed: impl Iterator<Item = Key>) {
        let mut loading = self.loading.lock();
        claimed.for_each(|key| _ = loading.remove(&key));
        self.loaded.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    fn block(number: u32) -> Block {
        let mut block = ZERO_BLOCK;
        block[..4].copy_from_slice(&(number + 1).to_le_bytes());
        block
    }

    /// Reads the blocks, and returns how many missed.
    fn read(cache: &ContentCache, numbers: std::ops::Range<u32>) -> usize {
        let (scope, mut out) = (Scope::of(None), ZERO_BLOCK);
        numbers
            .map(block)
            .filter(|block| {
                !cache.get(&scope, &digest_of(block), &mut out)
                    && cache.insert(&scope, &digest_of(block), block)
            })
            .count()
    }

    #[test]
    fn a_scan_leaves_the_working_set_and_a_new_working_set_displaces_it() {
        let cache = ContentCache::new(Bytes::kib(4000), drop).unwrap();
        assert_eq!([read(&cache, 0..800), read(&cache, 0..800)], [800, 0]);
        read(&cache, 10_000..20_000);
        assert_eq!((read(&cache, 0..800), cache.len()), (0, 1000));
        let passes = [0; 6].map(|_| read(&cache, 1000..1800));
        assert_eq!(passes[5], 0, "{passes:?}");
    }

    #[test]
    fn a_scan_that_is_loaded_ahead_leaves_the_working_set_too() {
        let cache = ContentCache::new(Bytes::kib(4000), drop).unwrap();
        assert_eq!([read(&cache, 0..800), read(&cache, 0..800)], [800, 0]);
        for number in 10_000..20_000 {
            let load = |_, out: &mut [Block]| {
                out[0] = block(number);
                Ok::<_, ()>(())
            };
            assert!(cache.load_ahead(&Scope::of(None), &[digest_of(&block(number))], load).is_ok());
            assert_eq!(read(&cache, number..number + 1), 0);
        }
        assert_eq!(read(&cache, 0..800), 0);
    }

    #[test]
    fn under_any_churn_a_hit_is_the_right_block_and_every_eviction_is_told() {
        use rand::{RngExt, SeedableRng};
        let (scope, evictions) = (Scope::of(None), std::sync::Arc::new(AtomicUsize::new(0)));
        let told = evictions.clone();
        let cache =
            ContentCache::new(Bytes::kib(256), move |_| _ = told.fetch_add(1, Ordering::Relaxed))
                .unwrap();
        let (mut random, mut inserted, mut out) =
            (rand::rngs::Xoshiro256PlusPlus::seed_from_u64(1), 0, ZERO_BLOCK);
        for step in 0..30_000 {
            let block = block(random.random_range(0..40 + step % 300));
            if cache.get(&scope, &digest_of(&block), &mut out) {
                assert!(out == block);
            } else {
                inserted += usize::from(cache.insert(&scope, &digest_of(&block), &block));
            }
        }
        assert_eq!(inserted - evictions.load(Ordering::Relaxed), cache.len());
    }

    #[test]
    fn content_does_not_cross_tenants() {
        let (cache, digest, mut out) =
            (ContentCache::new(Bytes::mib(1), drop).unwrap(), digest_of(&block(1)), ZERO_BLOCK);
        let [ours, theirs] = ["ours", "theirs"].map(|name| Scope::of(name.parse().ok().as_ref()));
        cache.insert(&ours, &digest, &block(1));
        assert_eq!(
            [ours, theirs, Scope::of(None)].map(|scope| cache.get(&scope, &digest, &mut out)),
            [true, false, false]
        );
    }

    #[test]
    fn many_readers_load_a_block_once_and_wrong_data_is_not_kept() {
        let (cache, scope, loads) =
            (ContentCache::new(Bytes::mib(1), drop).unwrap(), Scope::of(None), AtomicUsize::new(0));
        let digests = [1, 2, 1].map(|number| digest_of(&block(number)));
        let wrong = cache
            .read_through(&scope, &digests, vec![0], &mut [ZERO_BLOCK; 3], |_, _| Ok::<_, ()>(()));
        assert!(matches!(wrong, Err(LoadError::Mismatch)) && cache.len() == 0);
        let read = || {
            let mut out = [ZERO_BLOCK; 3];
            let outcome =
                cache.read_through(&scope, &digests, vec![0, 1, 2], &mut out, |first, blocks| {
                    std::thread::sleep(std::time::Duration::from_millis(20));
                    loads.fetch_add(blocks.len(), Ordering::Relaxed);
                    blocks.copy_from_slice(&[1, 2, 1].map(block)[first..][..blocks.len()]);
                    Ok::<_, ()>(())
                });
            assert!(outcome.is_ok() && out == [1, 2, 1].map(block));
        };
        std::thread::scope(|threads| (0..8).for_each(|_| drop(threads.spawn(read))));
        assert_eq!(loads.into_inner(), 2);
    }
}
