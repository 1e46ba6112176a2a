//! The bursts of one VM that read the same content.

use serde::{Deserialize, Serialize};

use super::DAY;
use crate::sampling::ContentSample;
use crate::{Bytes, HostName};

/// Content comes back if two of the last three bursts read it.
pub(super) const KEPT_SAMPLES: usize = 3;
const KEPT_OCCURRENCES: usize = 32;
/// Long enough for a weekly storm, and for a holiday.
const REMEMBERED_SECONDS: u64 = 28 * DAY;
/// A pattern no longer counts once it has stayed away for so many of its longest intervals, and at least an hour.
const MISSED_INTERVALS: u64 = 4;
const MIN_LAPSE_SECONDS: u64 = 3600;
/// Of two bursts of one pattern, the larger has at least this share of the smaller one's content.
const MIN_SHARE_OF_SMALLER: f64 = 0.25;
/// And the smaller this share of the larger one's. It is low, as an agent sees only the end of a boot.
const MIN_SHARE_OF_LARGER: f64 = 0.1;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Occurrence {
    pub(super) storm: u64,
    pub(super) started_at: u64,
    /// The host whose cache served it, if one did.
    pub(super) cache: Option<HostName>,
    pub(super) read: Bytes,
    /// Some reads of its storm may be missing, of this VM or of others.
    #[serde(default)]
    pub(super) is_partial: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Pattern {
    /// Both lists have the oldest first.
    pub(super) occurrences: Vec<Occurrence>,
    pub(super) samples: Vec<ContentSample>,
    /// Where a plan has put the VM for this pattern.
    pub(super) placed_on: Option<HostName>,
}

impl Pattern {
    pub(super) fn add(&mut self, occurrence: Occurrence, sample: ContentSample) {
        // A cache sees the reads before the agent starts, and none of other disks. Their samples do not compare.
        if self.was_cached() != occurrence.cache.is_some() {
            self.samples.clear();
        }
        push_bounded(&mut self.samples, sample, KEPT_SAMPLES);
        push_bounded(&mut self.occurrences, occurrence, KEPT_OCCURRENCES);
    }

    /// How like its recent bursts another is, up to 1. `None` if that is of another pattern.
    pub(super) fn similarity(&self, burst: &ContentSample) -> Option<f64> {
        let similarity = |sample: &ContentSample| {
            let first = burst.share_in(sample);
            let second = sample.share_in(burst);
            let is_alike = first.max(second) >= MIN_SHARE_OF_SMALLER
                && first.min(second) >= MIN_SHARE_OF_LARGER;
            is_alike.then_some(first.min(second))
        };
        self.samples.iter().filter_map(similarity).reduce(f64::max)
    }

    /// What its next burst is expected to read.
    pub(super) fn content(&self) -> Option<ContentSample> {
        match &self.samples[..] {
            [] => None,
            [only] => Some(only.clone()),
            [first, second] => Some(first.intersection(second)),
            [.., first, second, third] => {
                let mut content = first.intersection(second);
                content.merge(&first.intersection(third));
                content.merge(&second.intersection(third));
                Some(content)
            }
        }
    }

    /// What each of its recent bursts read besides `content`.
    pub(super) fn fresh(&self, content: &ContentSample) -> Bytes {
        let besides =
            |sample: &ContentSample| sample.bytes().scaled(1.0 - sample.share_in(content));
        self.samples.iter().map(besides).min().unwrap_or_default()
    }

    pub(super) fn was_cached(&self) -> bool {
        self.occurrences.last().is_some_and(|last| last.cache.is_some())
    }

    pub(super) fn has_come_back(&self) -> bool {
        self.occurrences.len() > 1 && !self.is_partly_seen()
    }

    /// Of two bursts, only what both read counts, so whatever was lost of one would be left out of a plan. Of three,
    /// the other two make up for it.
    pub(super) fn is_partly_seen(&self) -> bool {
        self.occurrences.len() == 2 && self.occurrences.iter().any(|burst| burst.is_partial)
    }

    /// Whether it has come back, and is not long overdue.
    pub(super) fn comes_back(&self, now: u64) -> bool {
        let interval = |pair: &[Occurrence]| pair[1].started_at.saturating_sub(pair[0].started_at);
        let longest = self.occurrences.windows(2).map(interval).max();
        longest.filter(|_| self.has_come_back()).is_some_and(|longest| {
            self.age(now) <= longest.saturating_mul(MISSED_INTERVALS).max(MIN_LAPSE_SECONDS)
        })
    }

    /// Since its last burst began.
    pub(super) fn age(&self, now: u64) -> u64 {
        self.occurrences.last().map_or(u64::MAX, |last| now.saturating_sub(last.started_at))
    }

    /// The mean time between its bursts. That grows while the next is overdue.
    pub(super) fn interval(&self, now: u64) -> u64 {
        let count = self.occurrences.len() as u64;
        let since_first = self.occurrences.first().map_or(0, |o| now.saturating_sub(o.started_at));
        let first_to_last = since_first.saturating_sub(self.age(now));
        let mean = first_to_last / count.saturating_sub(1).max(1);
        mean.max(since_first / count.max(1)).max(1)
    }

    pub(super) fn forget_old_occurrences(&mut self, now: u64) {
        self.occurrences.retain(|old| now.saturating_sub(old.started_at) <= REMEMBERED_SECONDS);
    }
}

fn push_bounded<T>(list: &mut Vec<T>, item: T, max: usize) {
    list.push(item);
    list.drain(..list.len().saturating_sub(max));
}
