//! Detects sequential reads, and says what to fetch ahead of them.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::Mutex;

/// Several VMs may read one image.
const MAX_STREAMS: usize = 16;
/// The furthest that a stream is read ahead, in blocks.
const MAX_DISTANCE: u64 = 512;
/// Read-ahead is fetched in pieces of this many blocks.
pub(super) const PIECE: u64 = 64;

struct Stream {
    start: u64,
    /// Where the furthest read ended.
    reached: u64,
    /// All below this has been asked for.
    frontier: u64,
}

#[derive(Default)]
pub(super) struct ReadAhead(Mutex<VecDeque<Stream>>);

impl ReadAhead {
    /// The blocks to fetch after this read. Only a miss starts a stream. It is read ahead no further than it has come
    /// so far, so a short one wastes little.
    pub(super) fn ahead_of(&self, read: Range<u64>, is_miss: bool) -> Range<u64> {
        let mut streams = self.0.lock();
        let continued = streams.iter().position(|stream| {
            // Requests that were sent in order may be taken up in another.
            (stream.start.max(stream.reached.saturating_sub(MAX_DISTANCE))..=stream.frontier)
                .contains(&read.start)
        });
        let Some(mut stream) = continued.and_then(|index| streams.remove(index)) else {
            if is_miss {
                streams.truncate(MAX_STREAMS - 1);
                streams.push_front(Stream {
                    start: read.start,
                    reached: read.end,
                    frontier: read.end,
                });
            }
            return read.end..read.end;
        };
        stream.reached = stream.reached.max(read.end);
        let from = stream.frontier.max(stream.reached);
        let goal = stream.reached + MAX_DISTANCE.min(stream.reached - stream.start);
        stream.frontier = from + goal.saturating_sub(from) / PIECE * PIECE;
        let ahead = from..stream.frontier;
        streams.push_front(stream);
        ahead
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_stream_is_read_ahead_and_no_block_twice() {
        let streams = ReadAhead::default();
        let asked =
            [0, 9000, 64, 5000, 128, 192].map(|first| streams.ahead_of(first..first + 64, true));
        assert_eq!(asked, [64..64, 9064..9064, 128..256, 5064..5064, 256..384, 384..512]);
        let last =
            (4..40).map(|piece| streams.ahead_of(64 * piece..64 * (piece + 1), false)).last();
        assert_eq!(last.unwrap().end, 64 * 40 + MAX_DISTANCE);
    }
}
