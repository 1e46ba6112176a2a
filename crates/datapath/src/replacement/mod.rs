//! Which blocks a cache keeps for the VMs without a quota. The simulator's caches are made of this too.
//!
//! A new block enters a small queue, and reaches the main one only when it is read again, so a scan evicts little. By
//! that rule alone, the data of a VM that has left would outlast the first readings of the VM that took its place. So
//! what only departed VMs have read goes first.

mod readers;

use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use protocol::store::Owner;
use quick_cache::unsync::Cache;
use quick_cache::{DefaultHashBuilder, Lifecycle, OptionsBuilder, OptionsError, UnitWeighter};

use self::readers::{ReaderSet, Readers};

struct Entry<V> {
    value: V,
    readers: ReaderSet,
}

type Victim<K, V> = (K, Entry<V>);

/// Collects what the queues evict. One insertion may evict none, one or several.
struct Victims<K, V>(Arc<Mutex<Vec<Victim<K, V>>>>);

impl<K, V> Lifecycle<K, Entry<V>> for Victims<K, V> {
    type RequestState = ();

    fn on_evict(&self, (): &mut (), key: K, entry: Entry<V>) {
        self.0.lock().push((key, entry));
    }
}

type Queues<K, V> = Cache<K, Entry<V>, UnitWeighter, DefaultHashBuilder, Victims<K, V>>;

fn queues<K: Eq + Hash, V>(
    blocks: usize,
    victims: &Victims<K, V>,
) -> Result<Queues<K, V>, OptionsError> {
    // Remembering as many evicted keys as there are blocks lets any loop that fits displace an older one.
    let options = OptionsBuilder::new()
        .estimated_items_capacity(blocks)
        .weight_capacity(blocks as u64)
        .hot_allocation(0.9)
        .ghost_allocation(1.0)
        .build()?;
    let victims = Victims(victims.0.clone());
    Ok(Cache::with_options(options, UnitWeighter, DefaultHashBuilder::default(), victims))
}

/// The blocks that VMs without a quota share, each with a `V`.
pub struct BlockPool<K, V> {
    queues: Queues<K, V>,
    victims: Victims<K, V>,
    readers: Readers,
    /// Blocks whose last reader has left. Some may have found a new one since.
    unowned: Vec<K>,
    evicted: Vec<(K, V)>,
}

impl<K: Copy + Eq + Hash, V: Copy> BlockPool<K, V> {
    pub fn new(blocks: usize) -> Result<Self, OptionsError> {
        let victims = Victims(Arc::default());
        Ok(Self {
            queues: queues(blocks, &victims)?,
            victims,
            readers: Readers::default(),
            unowned: Vec::new(),
            evicted: Vec::new(),
        })
    }

    pub(crate) fn len(&self) -> usize {
        self.queues.len()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.queues.capacity() as usize
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.queues.iter().map(|(key, _)| key)
    }

    /// Looks a block up without counting that as a use.
    pub(crate) fn peek(&self, key: &K) -> Option<V> {
        self.queues.peek(key).map(|entry| entry.value)
    }

    /// Notes a use of the block, and returns whether it is here.
    pub fn touch(&mut self, key: &K, reader: Owner) -> bool {
        let Some(entry) = self.queues.get(key) else { return false };
        self.readers.add(&entry.readers, reader);
        true
    }

    /// For the first read of a block that was loaded ahead, which must not count as a second use.
    pub(crate) fn add_reader(&mut self, key: &K, reader: Owner) {
        if let Some(entry) = self.queues.peek(key) {
            self.readers.add(&entry.readers, reader);
        }
    }

    /// The block must not be in the pool yet.
    pub fn insert(&mut self, key: K, value: V, reader: Owner) {
        self.evict_unowned_down_to(self.capacity().saturating_sub(1));
        let readers = ReaderSet::default();
        self.readers.add(&readers, reader);
        self.queues.insert(key, Entry { value, readers });
        self.collect_victims();
    }

    /// The block does not count as evicted.
    pub(crate) fn remove(&mut self, key: &K) {
        if let Some((_, entry)) = self.queues.remove(key) {
            self.readers.uncount(&entry.readers);
        }
    }

    /// The blocks that were evicted since the last call.
    pub fn take_evicted(&mut self) -> impl Iterator<Item = (K, V)> {
        self.evicted.drain(..)
    }

    /// How many of the blocks this VM has read since it arrived. `None` for a VM that the pool does not track
    /// separately.
    pub fn held_for(&self, reader: Owner) -> Option<usize> {
        self.readers.count(reader)
    }

    /// What only this VM has read stays until the room is needed, as it may come back, and then goes first.
    pub fn note_departure(&mut self, reader: Owner) {
        let Some(departed) = self.readers.release(reader) else { return };
        self.unowned.clear();
        for (key, entry) in self.queues.iter() {
            entry.readers.remove(departed);
            if entry.readers.is_empty() {
                self.unowned.push(*key);
            }
        }
    }

    pub(crate) fn shrink(&mut self, blocks: usize) {
        self.evict_unowned_down_to(blocks);
        self.queues.set_capacity(blocks as u64);
        self.collect_victims();
    }

    /// Makes the queues anew, as they would lose their proportion if they shrank and grew often.
    pub(crate) fn grow(&mut self, blocks: usize) {
        let Ok(larger) = queues(blocks, &self.victims) else { return };
        for (key, entry) in std::mem::replace(&mut self.queues, larger).drain() {
            self.queues.insert(key, entry);
        }
        self.collect_victims();
    }

    pub(crate) fn clear(&mut self) {
        self.queues.clear();
        self.readers = Readers::default();
        self.unowned.clear();
    }

    fn evict_unowned_down_to(&mut self, blocks: usize) {
        while self.len() > blocks
            && let Some(key) = self.unowned.pop()
        {
            if let Some((_, entry)) = self.queues.remove_if(&key, |entry| entry.readers.is_empty())
            {
                self.evicted.push((key, entry.value));
            }
        }
    }

    fn collect_victims(&mut self) {
        for (key, entry) in self.victims.0.lock().drain(..) {
            self.readers.uncount(&entry.readers);
            self.evicted.push((key, entry.value));
        }
    }
}
