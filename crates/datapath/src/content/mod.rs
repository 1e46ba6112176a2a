//! A memory cache keyed by content. What it returns cannot be stale, whatever happens to any disk.

mod partitions;
mod shard;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use memmap2::Advice;
use model::{BLOCK_SIZE, Block, Blocks, Bytes, TenantName};
use parking_lot::{Condvar, Mutex};
use protocol::store::{Digest, MAX_BLOCKS, Owner};

pub(crate) use self::partitions::Role;
use self::shard::Shard;

use crate::blocks::runs;

/// Another disk's storage may hang while it loads the same content. After this long, a read loads it too.
const MAX_LOAD_WAIT: std::time::Duration = std::time::Duration::from_secs(2);

pub(crate) const ZERO_BLOCK: Block = [0; BLOCK_SIZE];
pub(crate) static ZERO_DIGEST: LazyLock<Digest> =
    LazyLock::new(|| Digest(blake3::hash(&ZERO_BLOCK).into()));

const MAX_SHARDS: usize = 16;
const MIN_BLOCKS_PER_SHARD: usize = 1024;

pub(crate) fn digest_of(block: &Block) -> Digest {
    if *block == ZERO_BLOCK { *ZERO_DIGEST } else { Digest(blake3::hash(block).into()) }
}

/// On whose behalf the cache is used: the tenant, whose salt keeps its blocks apart from other tenants', and the VM
/// whose quota is charged.
#[derive(Clone, Copy)]
pub(crate) struct Scope {
    salt: [u8; 32],
    pub(crate) owner: Owner,
}

/// A block's digest, salted for its tenant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ContentKey([u8; 32]);

impl Scope {
    pub(crate) fn of(tenant: Option<&TenantName>) -> Self {
        let name = tenant.map_or("", TenantName::as_str);
        Self { salt: blake3::derive_key("kindred tenant 1", name.as_bytes()), owner: Owner::NOBODY }
    }

    pub(crate) fn on_behalf_of(self, owner: Owner) -> Self {
        Self { owner, ..self }
    }

    pub(crate) fn key(&self, digest: &Digest) -> ContentKey {
        ContentKey(std::array::from_fn(|index| self.salt[index] ^ digest.0[index]))
    }
}

impl ContentKey {
    /// The first 64 bits. Tags can collide, so they serve only as hints that are checked against the full digest.
    pub(crate) fn tag(&self) -> u64 {
        u64::from_le_bytes(self.0.as_chunks().0[0])
    }
}

impl Hash for ContentKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.tag());
    }
}

/// Where blocks go that leave the cache.
struct Evictions {
    on_evict: Box<dyn Fn(ContentKey) + Send + Sync>,
    demoted: Mutex<HashMap<Owner, Vec<Block>>>,
}

impl Evictions {
    /// Queues an evicted block for the store's cache. The queue holds as many as one read can evict. More come only
    /// when a quota shrinks, and those are dropped.
    fn demote(&self, owner: Owner, block: &Block) {
        let mut demoted = self.demoted.lock();
        let waiting = demoted.entry(owner).or_default();
        if waiting.len() < MAX_BLOCKS {
            waiting.push(*block);
        }
    }
}

/// Why [`ContentCache::read_through`] failed.
pub(crate) enum LoadError<E> {
    Source(E),
    /// The source's data is not what its digest says.
    Mismatch,
}

pub(crate) struct ContentCache {
    shards: Vec<Mutex<Shard>>,
    capacity: usize,
    evictions: Arc<Evictions>,
    quotas: Mutex<Vec<(Owner, f64, Role)>>,
    loading: Mutex<HashSet<ContentKey>>,
    loaded: Condvar,
}

impl ContentCache {
    pub(crate) fn new(
        size: Bytes,
        on_evict: impl Fn(ContentKey) + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let capacity = size.blocks().get() as usize;
        let count = (capacity / MIN_BLOCKS_PER_SHARD).clamp(1, MAX_SHARDS);
        let evictions =
            Arc::new(Evictions { on_evict: Box::new(on_evict), demoted: Mutex::default() });
        let shards = (0..count)
            .map(|_| Shard::new(capacity / count, evictions.clone()).map(Mutex::new))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            shards,
            capacity,
            evictions,
            quotas: Mutex::default(),
            loading: Mutex::default(),
            loaded: Condvar::new(),
        })
    }

    fn shard(&self, key: &ContentKey) -> &Mutex<Shard> {
        &self.shards[usize::from(key.0[31]) % self.shards.len()]
    }

    /// Faults in all of its memory now, so that no read has to wait for a page fault.
    pub(crate) fn prefault(&self) {
        const AT_A_TIME: usize = 2 << 20;
        let length = self.shards[0].lock().memory.len();
        for start in (0..length).step_by(AT_A_TIME) {
            let piece = AT_A_TIME.min(length - start);
            for shard in &self.shards {
                shard.lock().memory.advise_range(Advice::PopulateWrite, start, piece).ok();
            }
        }
    }

    /// In blocks.
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    /// Returns whether it had the block. It always has the block of zeroes.
    pub(crate) fn get(&self, scope: &Scope, digest: &Digest, out: &mut Block) -> bool {
        if *digest == *ZERO_DIGEST {
            out.fill(0);
            return true;
        }
        let key = scope.key(digest);
        self.shard(&key).lock().get(key, scope.owner, out)
    }

    fn has(&self, key: &ContentKey) -> bool {
        self.shard(key).lock().has(key)
    }

    /// The caller has checked that `digest` is the block's. Returns whether the block was new, and kept.
    pub(crate) fn insert(&self, scope: &Scope, digest: &Digest, block: &Block) -> bool {
        self.keep(scope, digest, block, false)
    }

    fn keep(&self, scope: &Scope, digest: &Digest, block: &Block, is_unread: bool) -> bool {
        let key = scope.key(digest);
        let mut shard = self.shard(&key).lock();
        *digest != *ZERO_DIGEST
            && shard.partitions.role(scope.owner) != Some(Role::Exclusive)
            && shard.insert(key, scope.owner, block, is_unread)
    }

    /// For the store's cache: takes a block that a host's cache has evicted.
    pub(crate) fn accept_demoted(&self, scope: &Scope, block: &Block) {
        let key = scope.key(&digest_of(block));
        self.shard(&key).lock().insert(key, scope.owner, block, false);
    }

    pub(crate) fn take_demoted(&self, owner: Owner) -> Vec<Block> {
        self.evictions.demoted.lock().remove(&owner).unwrap_or_default()
    }

    /// Replaces all quotas. A VM with a quota has that much and no more, and the others share the rest.
    pub(crate) fn set_quotas(&self, quotas: impl Iterator<Item = (Owner, Bytes, Role)>) {
        let share = |size: Bytes| size.blocks().get() as f64 / self.capacity as f64;
        let quotas: Vec<_> = quotas.map(|(owner, size, role)| (owner, share(size), role)).collect();
        let mut in_force = self.quotas.lock();
        if *in_force != quotas {
            self.shards.iter().for_each(|shard| shard.lock().set_quotas(&quotas));
            self.evictions.demoted.lock().clear();
            *in_force = quotas;
        }
    }

    /// How much of this VM's quota is in use.
    pub(crate) fn charged(&self, owner: Owner) -> Bytes {
        Bytes::new(BLOCK_SIZE as u64)
            .scaled(self.shards.iter().map(|shard| shard.lock().partitions.charged(owner)).sum())
    }

    /// How much of what this VM has read is cached. `None` for a VM with a quota, and for one that the cache does not
    /// track separately.
    pub(crate) fn held_for(&self, reader: Owner) -> Option<Bytes> {
        let mut blocks = 0;
        for shard in &self.shards {
            let shard = shard.lock();
            if shard.partitions.role(reader).is_some() {
                return None;
            }
            blocks += shard.pool.held_for(reader)?;
        }
        Some(Blocks::new(blocks as u64).bytes())
    }

    /// From now on, what only this VM has read is evicted first.
    pub(crate) fn note_departure(&self, reader: Owner) {
        self.shards.iter().for_each(|shard| shard.lock().pool.note_departure(reader));
    }

    /// The tags of all that it holds, a shard at a time.
    pub(crate) fn tags(&self) -> impl Iterator<Item = Vec<u64>> {
        self.shards.iter().map(|shard| shard.lock().keys().map(ContentKey::tag).collect())
    }

    pub(crate) fn clear(&self) {
        self.shards.iter().for_each(|shard| shard.lock().clear());
    }

    /// Fills the `wanted` indices of `out`, from memory or else through `load(first index, blocks)`, and checks what
    /// was loaded. Content that many threads want at one moment is loaded by one of them.
    pub(crate) fn read_through<E>(
        &self,
        scope: &Scope,
        digests: &[Digest],
        mut wanted: Vec<usize>,
        out: &mut [Block],
        mut load: impl FnMut(usize, &mut [Block]) -> Result<(), E>,
    ) -> Result<(), LoadError<E>> {
        let key = |index: &usize| scope.key(&digests[*index]);
        loop {
            wanted.retain(|&index| !self.get(scope, &digests[index], &mut out[index]));
            if wanted.is_empty() {
                return Ok(());
            }
            let mut loading = self.loading.lock();
            let claimed: Vec<usize> =
                wanted.extract_if(.., |index| loading.insert(key(index))).collect();
            if claimed.is_empty() {
                let is_loading =
                    |loading: &mut HashSet<ContentKey>| loading.contains(&key(&wanted[0]));
                if !self.loaded.wait_while_for(&mut loading, is_loading, MAX_LOAD_WAIT).timed_out()
                {
                    continue;
                }
                drop(loading);
                return self.fill(scope, digests, &wanted, out, false, &mut load);
            }
            drop(loading);
            // Another thread may have loaded a block between the lookup and taking the lock.
            let absent: Vec<usize> = claimed
                .iter()
                .copied()
                .filter(|&index| !self.get(scope, &digests[index], &mut out[index]))
                .collect();
            let outcome = self.fill(scope, digests, &absent, out, false, &mut load);
            self.release(claimed.iter().map(key));
            outcome?;
        }
    }

    /// Read-ahead: loads the blocks that are neither cached nor being loaded. That does not count as a use of them.
    pub(crate) fn load_ahead<E>(
        &self,
        scope: &Scope,
        digests: &[Digest],
        load: impl FnMut(usize, &mut [Block]) -> Result<(), E>,
    ) -> Result<(), LoadError<E>> {
        let key = |index: &usize| scope.key(&digests[*index]);
        let mut loading = self.loading.lock();
        let claimed: Vec<usize> = (0..digests.len())
            .filter(|index| digests[*index] != *ZERO_DIGEST && !self.has(&key(index)))
            .filter(|index| loading.insert(key(index)))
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
        indices: &[usize],
        out: &mut [Block],
        is_unread: bool,
        mut load: impl FnMut(usize, &mut [Block]) -> Result<(), E>,
    ) -> Result<(), LoadError<E>> {
        for run in runs(indices) {
            load(run.start, &mut out[run.clone()]).map_err(LoadError::Source)?;
            for index in run {
                if digest_of(&out[index]) != digests[index] {
                    return Err(LoadError::Mismatch);
                }
                self.keep(scope, &digests[index], &out[index], is_unread);
            }
        }
        Ok(())
    }

    fn release(&self, claimed: impl Iterator<Item = ContentKey>) {
        let mut loading = self.loading.lock();
        for key in claimed {
            loading.remove(&key);
        }
        self.loaded.notify_all();
    }
}
