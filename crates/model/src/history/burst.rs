//! A time in which one VM reads far more than usual.

use serde::{Deserialize, Serialize};

use super::pattern::Occurrence;
use super::{EpochTiming, VmReads};
use crate::sampling::{ContentSample, Level};
use crate::{Bytes, HostName, Vm};

/// Reading that has gone on for so many epochs counts as steady, whatever it reads.
const STEADY_EPOCHS: u32 = 40;
/// After so many it is the VM's usual load, and no burst to remember.
const USUAL_EPOCHS: u32 = 160;
/// An epoch that reads this share of its content again shows a loop, which the guest's memory does not hold.
const LOOP_SHARE: f64 = 0.5;
/// A loop counts as steady once it has lasted one epoch for so many quiet ones before it.
const QUIET_PER_LOOP_EPOCH: u32 = 4;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Burst {
    pub(super) storm: u64,
    started_at: u64,
    /// The host whose cache served it, if one did.
    pub(super) cache: Option<HostName>,
    pub(super) sample: ContentSample,
    /// For how many epochs the VM was known to be quiet before it.
    quiet_before: u32,
    busy_epochs: u32,
    /// Since the last busy one.
    quiet_epochs: u32,
    /// Its sharing counts as that of any steady reader.
    pub(super) is_steady: bool,
    /// It reads what has come back before, so it is expected to end however long it takes.
    is_expected: bool,
}

impl Burst {
    pub(super) fn new(timing: EpochTiming, quiet_before: u32) -> Self {
        Self {
            storm: timing.storm,
            started_at: timing.started_at,
            cache: None,
            sample: ContentSample::new(Level::EVERY_BLOCK),
            quiet_before,
            busy_epochs: 0,
            quiet_epochs: 0,
            // Nothing says that a VM which has never been seen idle ever is.
            is_steady: quiet_before == 0,
            is_expected: false,
        }
    }

    pub(super) fn add_busy_epoch(
        &mut self,
        vm: &Vm,
        reads: &VmReads,
        is_expected: impl FnOnce(&ContentSample) -> bool,
    ) {
        self.busy_epochs = self.busy_epochs.saturating_add(1);
        self.quiet_epochs = 0;
        self.cache = vm.host.clone().filter(|_| vm.cached);
        let mut is_loop = false;
        if let Some(sample) = &reads.sample {
            // The trickle at the end of a boot may repeat itself too, but a loop keeps up its pace.
            let mean = self.sample.bytes().scaled(1.0 / f64::from(self.busy_epochs));
            is_loop = sample.bytes() >= mean && sample.share_in(&self.sample) > LOOP_SHARE;
            self.sample.merge(sample);
        }
        self.is_expected = is_expected(&self.sample);
        let loop_has_lasted =
            is_loop && self.busy_epochs > self.quiet_before / QUIET_PER_LOOP_EPOCH;
        if !self.is_expected && (loop_has_lasted || self.busy_epochs >= STEADY_EPOCHS) {
            self.is_steady = true;
        }
    }

    /// What trickles in just after the busy epochs is part of the burst.
    pub(super) fn add_quiet_epoch(&mut self, sample: Option<&ContentSample>, gap: u32) {
        if let Some(sample) = sample.filter(|_| !self.is_over(gap)) {
            self.sample.merge(sample);
        }
        self.quiet_epochs = self.quiet_epochs.saturating_add(1);
    }

    pub(super) fn quiet_epochs(&self) -> u32 {
        self.quiet_epochs
    }

    pub(super) fn is_over(&self, gap: u32) -> bool {
        self.quiet_epochs >= gap
    }

    pub(super) fn is_long(&self) -> bool {
        self.busy_epochs >= STEADY_EPOCHS && !self.is_expected
    }

    pub(super) fn has_become_usual(&self) -> bool {
        let epochs = if self.quiet_before == 0 { STEADY_EPOCHS } else { USUAL_EPOCHS };
        self.busy_epochs >= epochs
    }

    /// `last_loss` is the end of the last time whose reads were lost.
    pub(super) fn occurrence(&self, last_loss: Option<u64>) -> Occurrence {
        Occurrence {
            is_partial: last_loss.is_some_and(|loss| loss >= self.storm),
            storm: self.storm,
            started_at: self.started_at,
            cache: self.cache.clone(),
            read: self.sample.bytes(),
        }
    }
}

/// What a storm needs to know of a burst that has ended.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct EndedBurst {
    pub(super) cache: Option<HostName>,
    pub(super) read: Bytes,
    pub(super) came_back: bool,
    /// It outlasted the time in which its host's fetches were counted.
    pub(super) was_long: bool,
}
