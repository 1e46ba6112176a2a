//! Remembers where a base has data and where zeroes.
//!
//! QEMU asks that before a guest's first write to each cluster of its overlay, and the write waits for the answer.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use protocol::store::Extent;

/// One question to the cache covers this much.
const WINDOW: u32 = 32 << 20;
/// Past this many extents all are forgotten, which keeps the map under 1 MiB.
const MAX_EXTENTS: usize = 8192;

#[derive(Default)]
pub(super) struct ExtentMap(Mutex<Windows>);

#[derive(Default)]
struct Windows {
    by_start: HashMap<u64, Arc<[Extent]>>,
    extents: usize,
}

/// The part of `extents` that begins `skip` bytes in, and is at most `length` long.
fn slice(extents: &[Extent], mut skip: u32, mut length: u32) -> Vec<Extent> {
    let mut part = Vec::new();
    for extent in extents {
        let skipped = skip.min(extent.length);
        let taken = length.min(extent.length - skipped);
        skip -= skipped;
        length -= taken;
        if taken > 0 {
            part.push(Extent { length: taken, ..*extent });
        }
    }
    part
}

impl ExtentMap {
    /// The extents of a range within a base of `size` bytes, or of its start. `ask` gets them from the source.
    pub(super) fn get(
        &self,
        size: u64,
        offset: u64,
        length: u32,
        ask: impl Fn(u64, u32) -> io::Result<Vec<Extent>>,
    ) -> io::Result<Vec<Extent>> {
        // A long range is part of a scan, which asks for nothing twice.
        if length > WINDOW {
            return ask(offset, length);
        }
        let start = offset - offset % u64::from(WINDOW);
        let known = self.0.lock().by_start.get(&start).cloned();
        let window = match known {
            Some(window) => window,
            None => self.remember(start, ask(start, (size - start).min(WINDOW.into()) as u32)?),
        };
        let part = slice(&window, (offset - start) as u32, length);
        // The source may have described only the start of the window.
        if part.is_empty() { ask(offset, length) } else { Ok(part) }
    }

    fn remember(&self, start: u64, extents: Vec<Extent>) -> Arc<[Extent]> {
        let mut windows = self.0.lock();
        if windows.extents + extents.len() > MAX_EXTENTS {
            *windows = Windows::default();
        }
        windows.extents += extents.len();
        windows.by_start.entry(start).or_insert(extents.into()).clone()
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const RUN: u64 = 3 << 16;
    const SIZE: u64 = 5 * WINDOW as u64 / 2;

    fn is_hole(offset: u64) -> bool {
        (offset / RUN).is_multiple_of(2)
    }

    /// A source whose runs of data and zeroes take turns, and which gives at most `limit` of them.
    fn source(mut offset: u64, length: u32, limit: usize) -> Vec<Extent> {
        let end = offset + u64::from(length);
        assert!(end <= SIZE);
        let mut extents = Vec::new();
        while offset < end && extents.len() < limit {
            let next = end.min((offset + 1).next_multiple_of(RUN));
            extents.push(Extent { length: (next - offset) as u32, is_hole: is_hole(offset) });
            offset = next;
        }
        extents
    }

    #[test]
    fn it_answers_as_its_source_would_and_asks_once_for_each_window() {
        for limit in [usize::MAX, 7] {
            let (map, questions) = (ExtentMap::default(), Cell::new(0));
            let ask = |offset, length| {
                questions.set(questions.get() + 1);
                Ok(source(offset, length, limit))
            };
            let mut random = SmallRng::seed_from_u64(1);
            for _ in 0..2000 {
                let offset = random.random_range(0..SIZE);
                let length = random.random_range(1..=(SIZE - offset).min(1 << 20)) as u32;
                let extents = map.get(SIZE, offset, length, ask).unwrap();
                let answered: u32 = extents.iter().map(|extent| extent.length).sum();
                assert!((1..=length).contains(&answered));
                assert_eq!(extents, source(offset, answered, usize::MAX));
            }
            assert_eq!(questions.get() == 3, limit == usize::MAX);
        }
    }
}
