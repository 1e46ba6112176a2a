//! Digests the blocks of a base that have no digest yet, at a limited rate.

use std::collections::HashSet;
use std::io;
use std::ops::{ControlFlow, Range};
use std::time::{Duration, Instant};

use model::Bytes;
use model::inventory::Progress;
use parking_lot::Mutex;
use protocol::store::Digest;

use crate::blocks::BLOCK;
use crate::chain::OpenChain;
use crate::content::{ZERO_BLOCK, digest_of};
use crate::files::digests::DigestFile;

const BLOCKS_PER_PIECE: u64 = 256;
const BYTES_PER_QUERY: u64 = 1 << 30;
/// The digests of so many blocks fill a page. Shorter holes are digested as data.
const MIN_HOLE: u64 = 128;
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// What all of a host's builders share.
pub(super) struct Throttle {
    bytes_per_second: Bytes,
    next_read: Mutex<Instant>,
    /// One base is digested at a time on each file system, so that the first are of use early.
    busy_devices: Mutex<HashSet<u64>>,
}

pub(super) struct Turn<'a> {
    throttle: &'a Throttle,
    device: u64,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.throttle.busy_devices.lock().remove(&self.device);
    }
}

impl Throttle {
    pub(super) fn new(bytes_per_second: Bytes) -> Self {
        Self { bytes_per_second, next_read: Instant::now().into(), busy_devices: Mutex::default() }
    }

    pub(super) fn try_turn(&self, device: u64) -> Option<Turn<'_>> {
        let is_free = self.busy_devices.lock().insert(device);
        is_free.then(|| Turn { throttle: self, device })
    }

    fn wait_for(&self, bytes: usize) {
        let duration = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second.get() as f64);
        let start = {
            let mut next_read = self.next_read.lock();
            let start = Instant::now().max(*next_read);
            *next_read = start + duration;
            start
        };
        std::thread::sleep(start.saturating_duration_since(Instant::now()));
    }
}

/// The blocks that are not in holes.
fn data_blocks(chain: &OpenChain) -> io::Result<Vec<Range<u64>>> {
    let mut ranges: Vec<Range<u64>> = Vec::new();
    let mut offset = 0;
    while offset < chain.base.size {
        let length = BYTES_PER_QUERY.min(chain.base.size - offset) as u32;
        for extent in chain.extents(offset, length)? {
            let end = offset + u64::from(extent.length);
            let blocks = offset / BLOCK..end.div_ceil(BLOCK);
            offset = end;
            match ranges.last_mut() {
                _ if extent.is_hole => {}
                Some(last) if blocks.start < last.end + MIN_HOLE => last.end = blocks.end,
                _ => ranges.push(blocks),
            }
        }
    }
    Ok(ranges)
}

impl Turn<'_> {
    /// Calls `report` every second, and stops if that says so. Returns how much it has read.
    pub(super) fn build(
        &self,
        chain: &OpenChain,
        file: &DigestFile,
        mut report: impl FnMut(Progress) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<ControlFlow<(), Bytes>> {
        let ranges = data_blocks(chain)?;
        let blocks: u64 = ranges.iter().map(|range| range.end - range.start).sum();
        let mut progress =
            Progress { total_bytes: Bytes::new(blocks * BLOCK), ..Progress::default() };
        let mut reported_at: Option<Instant> = None;
        let mut read = Bytes::ZERO;
        for range in ranges {
            for first in range.clone().step_by(BLOCKS_PER_PIECE as usize) {
                if reported_at.is_none_or(|at| at.elapsed() >= REPORT_INTERVAL) {
                    if report(progress)?.is_break() {
                        return Ok(ControlFlow::Break(()));
                    }
                    reported_at = Some(Instant::now());
                }
                let piece = first..range.end.min(first + BLOCKS_PER_PIECE);
                progress.done_bytes += Bytes::new((piece.end - piece.start) * BLOCK);
                read += self.digest_unknown(chain, file, piece)?;
            }
        }
        Ok(ControlFlow::Continue(read))
    }

    fn digest_unknown(
        &self,
        chain: &OpenChain,
        file: &DigestFile,
        piece: Range<u64>,
    ) -> io::Result<Bytes> {
        let is_unknown = |digest: &Digest| *digest == Digest::UNKNOWN;
        let mut first = piece.start;
        let mut read = Bytes::ZERO;
        for run in file.get(piece)?.chunk_by(|a, b| is_unknown(a) == is_unknown(b)) {
            if is_unknown(&run[0]) {
                let mut blocks = vec![ZERO_BLOCK; run.len()];
                let bytes = size_of_val(&blocks[..]);
                self.throttle.wait_for(bytes);
                chain.read(first, &mut blocks)?;
                file.set(first, &blocks.iter().map(digest_of).collect::<Vec<_>>())?;
                read += Bytes::new(bytes as u64);
            }
            first += run.len() as u64;
        }
        Ok(read)
    }
}
