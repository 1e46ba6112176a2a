//! Mattson's stack: how many distinct keys were touched since a key was last.

use std::collections::TryReserveError;
use std::hash::Hash;

use foldhash::HashMap;

const MIN_SPARE_SLOTS: usize = 64;

/// The number of slots for so many keys.
fn slots_for(keys: usize) -> usize {
    keys + keys / 2 + MIN_SPARE_SLOTS
}

/// Each touch takes the next slot, and frees the key's previous one. A Fenwick tree counts the taken slots.
pub(super) struct Stack<K> {
    slot_of: HashMap<K, u32>,
    slots: Vec<Option<K>>,
    tree: Vec<u32>,
    /// All slots before it are free.
    deepest: usize,
}

impl<K> Default for Stack<K> {
    fn default() -> Self {
        Self { slot_of: HashMap::default(), slots: Vec::new(), tree: Vec::new(), deepest: 0 }
    }
}

impl<K: Copy + Eq + Hash> Stack<K> {
    pub(super) fn len(&self) -> usize {
        self.slot_of.len()
    }

    /// Allocates all that the next touch may need.
    pub(super) fn try_reserve(&mut self) -> Result<(), TryReserveError> {
        if self.slots.len() == self.tree.len() {
            self.tree.try_reserve_exact(slots_for(self.len()).saturating_sub(self.tree.len()))?;
        }
        self.slots.try_reserve(1)?;
        self.slot_of.try_reserve(1)
    }

    /// The smallest LRU cache in which this is a hit, or `None` for a key that is new.
    pub(super) fn touch(&mut self, key: K) -> Option<u64> {
        if self.slots.len() == self.tree.len() {
            self.retain(|_| true);
        }
        let last = self.slot_of.insert(key, self.slots.len() as u32).map(|slot| slot as usize);
        let depth = last.map(|slot| {
            let depth = self.slot_of.len() - self.taken_before(slot);
            self.free(slot);
            depth as u64
        });
        self.count(self.slots.len(), 1);
        self.slots.push(Some(key));
        depth
    }

    pub(super) fn drop_deepest(&mut self) {
        while let Some(&entry) = self.slots.get(self.deepest) {
            self.deepest += 1;
            if let Some(key) = entry {
                self.slot_of.remove(&key);
                self.free(self.deepest - 1);
                return;
            }
        }
    }

    /// Also compacts the slots.
    pub(super) fn retain(&mut self, is_kept: impl Fn(&K) -> bool) {
        self.slots.retain(|entry| entry.as_ref().is_some_and(&is_kept));
        self.slot_of.clear();
        self.slot_of.extend(self.slots.iter().flatten().copied().zip(0..));
        let taken = self.slots.len();
        // Entry `i` counts the slots from `i & (i + 1)` to `i`.
        let count = |i: usize| (i + 1).min(taken).saturating_sub(i & (i + 1)) as u32;
        self.tree.clear();
        self.tree.extend((0..slots_for(taken)).map(count));
        self.deepest = 0;
    }

    fn free(&mut self, slot: usize) {
        self.slots[slot] = None;
        self.count(slot, -1);
    }

    fn count(&mut self, mut slot: usize, change: i32) {
        while let Some(entry) = self.tree.get_mut(slot) {
            *entry = entry.wrapping_add_signed(change);
            slot |= slot + 1;
        }
    }

    fn taken_before(&self, mut end: usize) -> usize {
        let mut sum = 0;
        while end > 0 {
            sum += self.tree[end - 1] as usize;
            end &= end - 1;
        }
        sum
    }
}
