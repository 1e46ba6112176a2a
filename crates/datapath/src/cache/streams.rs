//! Notices reads in sequence, and says what to fetch ahead of them.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::Mutex;

/// Several VMs may read one image.
const MAX_STREAMS: usize = 16;
/// In blocks.
const FURTHEST: u64 = 512;
pub(super) const PIECE: u64 = 64;

struct Stream {
    start: u64,
    /// Where the furthest read ended.
    reached: u64,
    /// All below this has been asked for.
    frontier: u64,
}

#[derive(Default)]
pub(super) struct Streams(Mutex<VecDeque<Stream>>);

impl Streams {
    /// Only a miss starts a stream. The answer goes no further ahead than that has come, so a short one wastes little.
    pub(super) fn ahead_of(&self, read: Range<u64>, is_miss: bool) -> Range<u64> {
        let mut streams = self.0.lock();
        let continued = streams.iter().position(|stream| {
            // Requests that were sent in order may be taken up in another.
            (stream.start.max(stream.reached.saturating_sub(FURTHEST))..=stream.frontier)
                .contains(&read.start)
        });
        let Some(mut stream) = continued.and_then(|place| streams.remove(place)) else {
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
        let goal = stream.reached + FURTHEST.min(stream.reached - stream.start);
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
        let streams = Streams::default();
        let asked =
            [0, 9000, 64, 5000, 128, 192].map(|first| streams.ahead_of(first..first + 64, true));
        assert_eq!(asked, [64..64, 9064..9064, 128..256, 5064..5064, 256..384, 384..512]);
        let last =
            (4..40).map(|piece| streams.ahead_of(64 * piece..64 * (piece + 1), false)).last();
        assert_eq!(last.unwrap().end, 64 * 40 + FURTHEST);
    }
}
