//! Samples one VM's reads exactly as its agent would, so that it needs none.

use std::time::{Duration, Instant};

use model::sampling::{self, Level, Method};
use model::{Block, Direction};
use parking_lot::Mutex;
use protocol::guest::Report;
use protocol::tally::Tally;

/// Samples that waited this long for a node belong to no epoch that is still open.
const STALE_AFTER: Duration = Duration::from_secs(30);
/// A node collects every two seconds. At 1 in 64, these stand for 1.7 GiB.
const MOST_SAMPLES: usize = 7168;

pub(super) struct Sampler {
    rate: Level,
    tally: Mutex<(Tally, Instant)>,
}

fn fresh(rate: Level) -> (Tally, Instant) {
    (Tally::new(Method::Content, rate, MOST_SAMPLES), Instant::now())
}

impl Sampler {
    pub(super) fn new(rate: Level) -> Self {
        Self { rate, tally: fresh(rate).into() }
    }

    pub(super) fn observe(&self, blocks: &[Block]) {
        for block in blocks.iter().filter(|block| sampling::level_of(block) >= Some(self.rate)) {
            self.tally.lock().0.add(block, Direction::Read, self.rate);
        }
    }

    pub(super) fn collect(&self) -> Vec<Report> {
        let (tally, since) = std::mem::replace(&mut *self.tally.lock(), fresh(self.rate));
        if since.elapsed() < STALE_AFTER { tally.into_reports(0).collect() } else { Vec::new() }
    }
}
