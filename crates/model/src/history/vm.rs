//! What is remembered of one VM: its usual load, its open burst and its patterns.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::burst::{Burst, EndedBurst};
use super::pattern::{KEPT_SAMPLES, Pattern};
use super::uptime::Uptime;
use super::{EpochTiming, VmReads};
use crate::sampling::ContentSample;
use crate::{Bytes, HostName, Vm, VmState};

/// An epoch is busy if the VM reads so many times its usual amount, and this much a second more.
const BUSY_FACTOR: f64 = 4.0;
const MIN_BUSY_RATE: Bytes = Bytes::kib(100);
/// The weight of one quiet epoch in the usual amount.
const SMOOTHING: f64 = 0.125;
/// No move would pay for less.
const MIN_BURST: Bytes = Bytes::mib(8);
const MAX_PATTERNS: usize = 8;
/// Of those, so many are kept for the newest single bursts, or a new pattern could never show itself.
const MIN_SINGLE_BURSTS: usize = 2;
/// A burst is expected if a pattern that comes back has this share of its content.
const EXPECTED_SHARE: f64 = 0.5;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct VmHistory {
    /// The start of the last epoch in which the cluster had it.
    pub(super) last_seen: u64,
    usual_per_second: Bytes,
    /// Since its last burst.
    quiet_epochs: u32,
    /// The most that it used in its last burst.
    pub(super) cpu_used: f64,
    pub(super) network_used: Bytes,
    pub(super) uptime: Uptime,
    burst: Option<Burst>,
    pub(super) patterns: Vec<Pattern>,
}

impl VmHistory {
    pub(super) fn quiet_for(epochs: u32) -> Self {
        Self { quiet_epochs: epochs, ..Self::default() }
    }

    fn is_busy(&self, read: Bytes, seconds: u64) -> bool {
        let limit = self.usual_per_second.scaled(BUSY_FACTOR) + MIN_BUSY_RATE;
        read > limit.scaled(seconds as f64)
    }

    pub(super) fn wants_sample(&self, read: Bytes, seconds: u64) -> bool {
        self.is_busy(read, seconds) || (self.burst.is_some() && !read.is_zero())
    }

    /// `reads` is `None` where they are unknown.
    pub(super) fn observe(&mut self, vm: &Vm, reads: Option<&VmReads>, timing: EpochTiming) {
        self.last_seen = timing.started_at;
        self.uptime.observe(vm.state, timing.started_at);
        match (reads, &mut self.burst) {
            (None, None) => {}
            (None, Some(burst)) => burst.add_quiet_epoch(None, timing.gap),
            (Some(reads), _) => self.observe_reads(vm, reads, timing),
        }
    }

    fn observe_reads(&mut self, vm: &Vm, reads: &VmReads, timing: EpochTiming) {
        let per_second = reads.read.scaled(1.0 / timing.seconds as f64);
        if self.is_busy(reads.read, timing.seconds) {
            self.add_busy_epoch(vm, reads, timing);
            if self.burst.take_if(|burst| burst.has_become_usual()).is_some() {
                self.usual_per_second = per_second;
                self.quiet_epochs = 0;
            }
        } else if let Some(burst) = &mut self.burst {
            burst.add_quiet_epoch(reads.sample.as_ref(), timing.gap);
        } else {
            self.quiet_epochs = self.quiet_epochs.saturating_add(1);
            self.usual_per_second =
                self.usual_per_second.scaled(1.0 - SMOOTHING) + per_second.scaled(SMOOTHING);
        }
    }

    fn add_busy_epoch(&mut self, vm: &Vm, reads: &VmReads, timing: EpochTiming) {
        if self.burst.is_none() {
            self.cpu_used = 0.0;
            self.network_used = Bytes::ZERO;
        }
        if vm.state == VmState::Running {
            self.cpu_used = self.cpu_used.max(vm.cpu_used);
            self.network_used = self.network_used.max(vm.network_used);
        }
        let recurring = self.patterns.iter().filter(|pattern| pattern.has_come_back());
        let mut known = recurring.filter_map(|pattern| pattern.samples.last());
        let burst = self.burst.get_or_insert_with(|| Burst::new(timing, self.quiet_epochs));
        burst.add_busy_epoch(vm, reads, |sample| {
            known.any(|known| sample.share_in(known) >= EXPECTED_SHARE)
        });
    }

    pub(super) fn observe_absence(&mut self) {
        if let Some(burst) = &mut self.burst {
            burst.add_quiet_epoch(None, 0);
        }
    }

    pub(super) fn holds_storm_open(&self, gap: u32) -> bool {
        self.burst.as_ref().is_some_and(|burst| !burst.is_over(gap) && !burst.is_long())
    }

    pub(super) fn is_bursting(&self, gap: u32) -> bool {
        self.burst.as_ref().is_some_and(|burst| !burst.is_over(gap) && !burst.is_steady)
    }

    pub(super) fn unfinished_burst(&self) -> Option<&Burst> {
        self.burst.as_ref()
    }

    /// Adds a burst that is over to the pattern that is most like it, or begins a new one.
    pub(super) fn end_burst(&mut self, gap: u32, last_loss: Option<u64>) -> Option<EndedBurst> {
        let burst = self.burst.take_if(|burst| burst.is_over(gap))?;
        let occurrence = burst.occurrence(last_loss);
        let mut ended = EndedBurst {
            cache: occurrence.cache.clone(),
            read: occurrence.read,
            came_back: false,
            was_long: burst.is_long(),
        };
        if occurrence.read < MIN_BURST {
            return Some(ended);
        }
        self.quiet_epochs = burst.quiet_epochs();
        let alike = self
            .patterns
            .iter_mut()
            .filter_map(|pattern| Some((pattern.similarity(&burst.sample)?, pattern)));
        if let Some((_, pattern)) = alike.max_by(|a, b| a.0.total_cmp(&b.0)) {
            pattern.add(occurrence, burst.sample);
            ended.came_back = true;
        } else {
            let now = occurrence.started_at;
            let mut pattern = Pattern::default();
            pattern.add(occurrence, burst.sample);
            self.patterns.push(pattern);
            self.drop_excess_pattern(now);
        }
        Some(ended)
    }

    fn drop_excess_pattern(&mut self, now: u64) {
        if self.patterns.len() <= MAX_PATTERNS {
            return;
        }
        let singles = self.patterns.iter().filter(|pattern| !pattern.has_come_back()).count();
        let drops_single = singles > MIN_SINGLE_BURSTS;
        self.patterns.sort_by_key(|pattern| {
            (pattern.has_come_back() == drops_single, Reverse(pattern.age(now)))
        });
        self.patterns.remove(0);
    }

    pub(super) fn forget_old_patterns(&mut self, now: u64) {
        for pattern in &mut self.patterns {
            pattern.forget_old_occurrences(now);
        }
        self.patterns.retain(|pattern| !pattern.occurrences.is_empty());
    }

    pub(super) fn is_blank(&self) -> bool {
        self.patterns.is_empty() && self.burst.is_none()
    }

    pub(super) fn comes_back(&self, now: u64) -> bool {
        self.patterns.iter().any(|pattern| pattern.comes_back(now))
    }

    pub(super) fn note_placement(&mut self, host: &HostName, now: u64) {
        for pattern in self.patterns.iter_mut().filter(|pattern| pattern.comes_back(now)) {
            pattern.placed_on = Some(host.clone());
        }
    }

    pub(super) fn forget_placement(&mut self) {
        for pattern in &mut self.patterns {
            pattern.placed_on = None;
        }
    }

    /// A new pattern frees it, and so does a move for any other reason.
    pub(super) fn is_placed_on(&self, host: &HostName, now: u64) -> bool {
        let mut recurring = self.patterns.iter().filter(|pattern| pattern.comes_back(now));
        self.comes_back(now) && recurring.all(|pattern| pattern.placed_on.as_ref() == Some(host))
    }

    pub(super) fn recent_storms(&self) -> impl Iterator<Item = u64> {
        let recent = self
            .patterns
            .iter()
            .flat_map(|pattern| pattern.occurrences.iter().rev().take(KEPT_SAMPLES));
        recent.map(|occurrence| occurrence.storm)
    }

    pub(super) fn open_sample(&mut self) -> Option<&mut ContentSample> {
        self.burst.as_mut().map(|burst| &mut burst.sample)
    }

    pub(super) fn pattern_samples(
        &mut self,
        came_back: bool,
    ) -> impl Iterator<Item = &mut ContentSample> {
        let patterns = self.patterns.iter_mut();
        patterns
            .filter(move |pattern| pattern.has_come_back() == came_back)
            .flat_map(|pattern| &mut pattern.samples)
    }

    pub(super) fn key_count(&self) -> usize {
        let remembered = self.patterns.iter().flat_map(|pattern| &pattern.samples);
        let open = self.burst.iter().map(|burst| &burst.sample);
        remembered.chain(open).map(ContentSample::key_count).sum()
    }
}
