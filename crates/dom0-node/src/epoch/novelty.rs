//! How much of what a VM reads is new to it. No cache keeps such blocks warm, however large it is.

use model::sampling::Key;

/// The smallest keys are a fair sample of all, and the same one in every epoch.
const MAX_KEYS: usize = 1024;
const REMEMBERED_EPOCHS: u64 = 20;

struct TrackedKey {
    content: u64,
    /// The first and the last epoch in which it was read.
    first: u64,
    last: u64,
}

pub struct Novelty {
    first_epoch: u64,
    /// In the order of their content.
    tracked: Vec<TrackedKey>,
}

impl Novelty {
    pub fn new(epoch: u64) -> Self {
        Self { first_epoch: epoch, tracked: Vec::new() }
    }

    pub fn note(&mut self, epoch: u64, keys: &[Key]) {
        let largest = self.tracked.get(MAX_KEYS - 1).map_or(u64::MAX, |tracked| tracked.content);
        let mut new = Vec::new();
        for content in keys.iter().map(|key| key.content()).filter(|&content| content <= largest) {
            match self.tracked.binary_search_by_key(&content, |tracked| tracked.content) {
                Ok(index) => self.tracked[index].last = epoch,
                Err(_) => new.push(TrackedKey { content, first: epoch, last: epoch }),
            }
        }
        if !new.is_empty() {
            self.tracked.append(&mut new);
            self.tracked.sort_by_key(|tracked| tracked.content);
            self.tracked.dedup_by_key(|tracked| tracked.content);
            self.tracked.truncate(MAX_KEYS);
            self.tracked.shrink_to_fit();
        }
    }

    /// The percentage of the epoch's blocks that were new. With nothing to compare with, none is.
    pub fn close(&mut self, epoch: u64) -> u8 {
        self.tracked.retain(|tracked| epoch.saturating_sub(tracked.last) < REMEMBERED_EPOCHS);
        let read = self.tracked.iter().filter(|tracked| tracked.last == epoch).count();
        let is_new = |tracked: &&TrackedKey| tracked.first == epoch && epoch > self.first_epoch;
        let new = self.tracked.iter().filter(is_new).count();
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
