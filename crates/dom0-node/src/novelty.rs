//! How much of what a VM reads is new to it. No cache keeps such blocks warm, however large it is.

use std::collections::BTreeMap;

use model::sampling::Key;

/// The smallest keys are a fair sample of all, and the same one in every epoch.
const MOST_KEYS: usize = 1024;
const REMEMBERED_EPOCHS: u64 = 20;

pub(crate) struct Novelty {
    first_epoch: u64,
    /// The first and the last epoch in which each was read.
    seen: BTreeMap<u64, (u64, u64)>,
}

impl Novelty {
    pub(crate) fn new(epoch: u64) -> Self {
        Self { first_epoch: epoch, seen: BTreeMap::new() }
    }

    pub(crate) fn note(&mut self, epoch: u64, keys: &[Key]) {
        for content in keys.iter().map(|key| key.content()) {
            if self.seen.len() < MOST_KEYS
                || self.seen.last_key_value().is_some_and(|(&largest, _)| content <= largest)
            {
                self.seen.entry(content).or_insert((epoch, epoch)).1 = epoch;
            }
            if self.seen.len() > MOST_KEYS {
                self.seen.pop_last();
            }
        }
    }

    /// The percentage of the epoch's blocks that were new. With nothing to compare with, none is.
    pub(crate) fn close(&mut self, epoch: u64) -> u8 {
        self.seen.retain(|_, (_, last)| epoch.saturating_sub(*last) < REMEMBERED_EPOCHS);
        let read = self.seen.values().filter(|(_, last)| *last == epoch).count();
        let new = self
            .seen
            .values()
            .filter(|(first, _)| *first == epoch && epoch > self.first_epoch)
            .count();
        (100 * new / read.max(1)) as u8
    }
}

#[cfg(test)]
mod tests {
    use model::Fingerprint;
    use model::sampling::Level;

    use super::*;

    #[test]
    fn a_loop_is_old_and_a_stream_is_new() {
        let mut novelty = Novelty::new(0);
        let mut epoch = |number: u64, blocks: std::ops::Range<u32>| {
            let keys: Vec<Key> = blocks
                .map(|block| Key::new(Fingerprint::of(&block.to_le_bytes()), Level::DEFAULT))
                .collect();
            novelty.note(number, &keys);
            novelty.close(number)
        };
        assert_eq!([epoch(0, 0..8000), epoch(1, 0..8000), epoch(2, 8000..16_000)], [0, 0, 100]);
        assert!((42..58).contains(&epoch(3, 12_000..20_000)));
    }
}
