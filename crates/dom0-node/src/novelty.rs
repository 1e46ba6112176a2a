//! How much of what a VM reads is new to it. No cache keeps such blocks warm, however large it is.

use model::sampling::Key;

/// The smallest keys are a fair sample of all, and the same one in every epoch.
const MAX_KEYS: usize = 1024;
const REMEMBERED_EPOCHS: u64 = 20;

struct Seen {
    content: u64,
    /// The epochs in which it was read.
    first: u64,
    last: u64,
}

pub struct Novelty {
    first_epoch: u64,
    /// In the order of their content.
    seen: Vec<Seen>,
}

impl Novelty {
    pub fn new(epoch: u64) -> Self {
        Self { first_epoch: epoch, seen: Vec::new() }
    }

    pub fn note(&mut self, epoch: u64, keys: &[Key]) {
        let largest = self.seen.get(MAX_KEYS - 1).map_or(u64::MAX, |seen| seen.content);
        let mut new = Vec::new();
        for content in keys.iter().map(|key| key.content()).filter(|&content| content <= largest) {
            match self.seen.binary_search_by_key(&content, |seen| seen.content) {
                Ok(place) => self.seen[place].last = epoch,
                Err(_) => new.push(Seen { content, first: epoch, last: epoch }),
            }
        }
        if !new.is_empty() {
            self.seen.append(&mut new);
            self.seen.sort_by_key(|seen| seen.content);
            self.seen.dedup_by_key(|seen| seen.content);
            self.seen.truncate(MAX_KEYS);
            self.seen.shrink_to_fit();
        }
    }

    /// The percentage of the epoch's blocks that were new. With nothing to compare with, none is.
    pub fn close(&mut self, epoch: u64) -> u8 {
        self.seen.retain(|seen| epoch.saturating_sub(seen.last) < REMEMBERED_EPOCHS);
        let read = self.seen.iter().filter(|seen| seen.last == epoch).count();
        let is_new = |seen: &&Seen| seen.first == epoch && epoch > self.first_epoch;
        let new = self.seen.iter().filter(is_new).count();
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
