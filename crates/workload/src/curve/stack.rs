//! Mattson's stack: how many distinct keys were touched since a key was last.

use std::collections::TryReserveError;
use std::hash::Hash;

use foldhash::HashMap;

const MIN_ROOM: usize = 64;

/// The length of the line for so many keys.
fn room_for(keys: usize) -> usize {
    keys + keys / 2 + MIN_ROOM
}

/// Each touch takes the next place on a line, and frees the key's last one. A Fenwick tree counts the taken places.
pub(super) struct Stack<K> {
    places: HashMap<K, u32>,
    line: Vec<Option<K>>,
    tree: Vec<u32>,
    /// All places before it are free.
    deepest: usize,
}

impl<K> Default for Stack<K> {
    fn default() -> Self {
        Self { places: HashMap::default(), line: Vec::new(), tree: Vec::new(), deepest: 0 }
    }
}

impl<K: Copy + Eq + Hash> Stack<K> {
    pub(super) fn len(&self) -> usize {
        self.places.len()
    }

    /// Allocates all that the next touch may need.
    pub(super) fn try_reserve(&mut self) -> Result<(), TryReserveError> {
        if self.line.len() == self.tree.len() {
            self.tree.try_reserve_exact(room_for(self.len()).saturating_sub(self.tree.len()))?;
        }
        self.line.try_reserve(1)?;
        self.places.try_reserve(1)
    }

    /// The smallest LRU cache in which this is a hit, or `None` for a key that is new.
    pub(super) fn touch(&mut self, key: K) -> Option<u64> {
        if self.line.len() == self.tree.len() {
            self.retain(|_| true);
        }
        let last = self.places.insert(key, self.line.len() as u32).map(|place| place as usize);
        let depth = last.map(|place| {
            let depth = self.places.len() - self.taken_before(place);
            self.free(place);
            depth as u64
        });
        self.count(self.line.len(), 1);
        self.line.push(Some(key));
        depth
    }

    pub(super) fn drop_deepest(&mut self) {
        while let Some(&entry) = self.line.get(self.deepest) {
            self.deepest += 1;
            if let Some(key) = entry {
                self.places.remove(&key);
                return self.free(self.deepest - 1);
            }
        }
    }

    /// Also closes the gaps in the line.
    pub(super) fn retain(&mut self, is_kept: impl Fn(&K) -> bool) {
        self.line.retain(|entry| entry.as_ref().is_some_and(&is_kept));
        self.places.clear();
        self.places.extend(self.line.iter().flatten().copied().zip(0..));
        let taken = self.line.len();
        // Entry `i` counts the places from `i & (i + 1)` to `i`.
        let count = |i: usize| (i + 1).min(taken).saturating_sub(i & (i + 1)) as u32;
        self.tree.clear();
        self.tree.extend((0..room_for(taken)).map(count));
        self.deepest = 0;
    }

    fn free(&mut self, place: usize) {
        self.line[place] = None;
        self.count(place, -1);
    }

    fn count(&mut self, mut place: usize, change: i32) {
        while let Some(entry) = self.tree.get_mut(place) {
            *entry = entry.wrapping_add_signed(change);
            place |= place + 1;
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
