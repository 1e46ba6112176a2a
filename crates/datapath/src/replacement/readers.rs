//! Which VMs have read a block, in one bit for each.

use std::cell::Cell;

use foldhash::HashMap;
use protocol::store::Owner;

const BITS: usize = u64::BITS as usize;
/// The bit for readers that are not VMs, and for VMs that find no free bit. It is never released.
const ANYONE: usize = 0;

/// A `Cell`, because `quick_cache` gives only shared references while it is iterated.
#[derive(Default)]
pub(super) struct ReaderSet(Cell<u64>);

/// The bit of a VM that has left.
#[derive(Clone, Copy)]
pub(super) struct Departed(usize);

impl ReaderSet {
    pub(super) fn is_empty(&self) -> bool {
        self.0.get() == 0
    }

    pub(super) fn remove(&self, Departed(bit): Departed) {
        self.0.update(|bits| bits & !(1 << bit));
    }
}

pub(super) struct Readers {
    bits: HashMap<Owner, usize>,
    /// For each bit, the blocks that have it.
    counts: [usize; BITS],
}

impl Default for Readers {
    fn default() -> Self {
        Self { bits: HashMap::default(), counts: [0; BITS] }
    }
}

impl Readers {
    pub(super) fn add(&mut self, set: &ReaderSet, reader: Owner) {
        let bit = self.bit_of(reader);
        let before = set.0.get();
        if before & (1 << bit) == 0 {
            set.0.set(before | (1 << bit));
            self.counts[bit] += 1;
        }
    }

    fn bit_of(&mut self, reader: Owner) -> usize {
        if let Some(&bit) = self.bits.get(&reader) {
            return bit;
        }
        if reader == Owner::NOBODY || self.bits.len() == BITS - 1 {
            return ANYONE;
        }
        let taken = self.bits.values().fold(1_u64 << ANYONE, |taken, bit| taken | (1 << bit));
        let free = taken.trailing_ones() as usize;
        self.bits.insert(reader, free);
        free
    }

    /// For a block that leaves the cache.
    pub(super) fn uncount(&mut self, set: &ReaderSet) {
        let mut bits = set.0.get();
        while bits != 0 {
            self.counts[bits.trailing_zeros() as usize] -= 1;
            bits &= bits - 1;
        }
    }

    /// `None` if the VM may be among [`ANYONE`].
    pub(super) fn count(&self, reader: Owner) -> Option<usize> {
        match self.bits.get(&reader) {
            Some(&bit) => Some(self.counts[bit]),
            None => (self.bits.len() < BITS - 1).then_some(0),
        }
    }

    /// Frees the VM's bit. The caller removes it from every set.
    pub(super) fn release(&mut self, reader: Owner) -> Option<Departed> {
        let bit = self.bits.remove(&reader)?;
        self.counts[bit] = 0;
        Some(Departed(bit))
    }
}
