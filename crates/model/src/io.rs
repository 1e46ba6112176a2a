//! Counts of block I/O, as libvirt, the cache, the agent and traces all give them.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Bytes, Direction};

/// Completed requests of one direction.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    pub requests: u64,
    pub bytes: Bytes,
    /// Their latencies added up. Over an interval's length, that is the mean number outstanding.
    pub nanoseconds: u64,
}

/// How many of the requests whose address was seen were random.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seeks {
    pub requests: u64,
    pub random: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IoCounts {
    pub reads: Flow,
    pub writes: Flow,
    pub seeks: Seeks,
}

impl Flow {
    pub fn outstanding(&self, over: Duration) -> f64 {
        self.nanoseconds as f64 / over.as_nanos().max(1) as f64
    }

    pub fn latency_ms(&self) -> Option<f64> {
        (self.requests > 0).then(|| self.nanoseconds as f64 / 1e6 / self.requests as f64)
    }

    pub fn mean_size(&self) -> Option<f64> {
        (self.requests > 0).then(|| self.bytes.get() as f64 / self.requests as f64)
    }
}

impl Seeks {
    pub fn random_percent(&self) -> Option<f64> {
        (self.requests > 0)
            .then(|| 100.0 * self.random.min(self.requests) as f64 / self.requests as f64)
    }
}

impl IoCounts {
    /// From the `stat` file that Linux has for a block device.
    pub fn of_block_device(line: &str) -> Option<Self> {
        let numbers: Vec<u64> =
            line.split_whitespace().map_while(|word| word.parse().ok()).collect();
        let flow = |&[requests, _merged, sectors, milliseconds]: &[u64; 4]| Flow {
            requests,
            bytes: Bytes::new(sectors.saturating_mul(512)),
            nanoseconds: milliseconds.saturating_mul(1_000_000),
        };
        let [reads, writes, ..] = numbers.as_chunks().0 else { return None };
        Some(Self { reads: flow(reads), writes: flow(writes), seeks: Seeks::default() })
    }

    /// Reads and writes together.
    pub fn both(&self) -> Flow {
        self.reads + self.writes
    }

    pub fn count(&mut self, direction: Direction, length: u64, latency: Duration, random: bool) {
        let flow = if direction == Direction::Read { &mut self.reads } else { &mut self.writes };
        let nanoseconds = latency.as_nanos().try_into().unwrap_or(u64::MAX);
        *flow += Flow { requests: 1, bytes: Bytes::new(length), nanoseconds };
        self.seeks += Seeks { requests: 1, random: random.into() };
    }

    /// `None` if the counters were reset in between, as when a VM restarts.
    pub fn since(&self, earlier: &Self) -> Option<Self> {
        let growth = *self - *earlier;
        let has_grown = *earlier + growth == *self;
        has_grown.then_some(growth)
    }
}

/// They come from files, guests and peers, so their arithmetic saturates.
macro_rules! arithmetic {
    ($name:ident { $($plain:ident),* ; $($nested:ident),* }) => {
        impl Add for $name {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self {
                    $($plain: self.$plain.saturating_add(other.$plain),)*
                    $($nested: self.$nested + other.$nested,)*
                }
            }
        }

        impl Sub for $name {
            type Output = Self;

            fn sub(self, other: Self) -> Self {
                Self {
                    $($plain: self.$plain.saturating_sub(other.$plain),)*
                    $($nested: self.$nested - other.$nested,)*
                }
            }
        }

        impl AddAssign for $name {
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }
    };
}

arithmetic!(Flow { requests, nanoseconds; bytes });
arithmetic!(Seeks { requests, random; });
arithmetic!(IoCounts { ; reads, writes, seeks });

/// Tells random requests from sequential ones, also where several streams share a disk.
///
/// The agent's probe has the same rule in C.
#[derive(Debug, Clone, Default)]
pub struct Streams {
    /// Where each stream last ended.
    ends: [Option<u128>; 8],
    oldest: usize,
}

impl Streams {
    /// A deep queue completes a sequential run out of order, but not by more than this.
    const MAX_SEQUENTIAL_GAP: u128 = 256 << 10;

    pub fn is_random(&mut self, offset: u128, length: u64) -> bool {
        let reach = Self::MAX_SEQUENTIAL_GAP.max(4 * u128::from(length));
        let is_near = |end: &Option<u128>| end.is_some_and(|end| end.abs_diff(offset) <= reach);
        let stream = self.ends.iter().position(is_near);
        let slot = stream.unwrap_or(self.oldest);
        self.ends[slot] = Some(offset + u128::from(length));
        // The next slot to reuse moves past an active stream, or random requests in between would evict it.
        if slot == self.oldest {
            self.oldest = (self.oldest + 1) % self.ends.len();
        }
        stream.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interleaved_runs_are_sequential_and_jumps_are_random() {
        let random = |offsets: &mut dyn Iterator<Item = u128>| {
            let mut streams = Streams::default();
            offsets.filter(|&offset| streams.is_random(offset, 4096)).count()
        };
        assert_eq!(random(&mut (0..300).map(|n| ((n % 3) << 30) + n / 3 * 4096)), 3);
        assert_eq!(random(&mut (0..300).map(|n| (n * 7919 % 300) << 20)), 300);
    }

    #[test]
    fn a_block_device_counts_sectors_and_milliseconds() {
        let counts = IoCounts::of_block_device("   4 9 32 10    1 0 8 7  0 12 17\n").unwrap();
        assert_eq!(
            (counts.reads.latency_ms(), counts.reads.mean_size()),
            (Some(2.5), Some(4096.0))
        );
        assert_eq!(
            (counts.writes.latency_ms(), IoCounts::of_block_device("4 9")),
            (Some(7.0), None)
        );
    }

    #[test]
    fn a_counter_that_fell_was_reset() {
        let mut counts = IoCounts::default();
        counts.count(Direction::Read, 512, Duration::from_millis(2), true);
        assert_eq!(counts.since(&IoCounts::default()), Some(counts));
        assert_eq!(IoCounts::default().since(&counts), None);
    }
}
