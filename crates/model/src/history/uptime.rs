//! When a VM stops and starts, so that VMs that are shut down every night are moved while they are off.

use serde::{Deserialize, Serialize};

use crate::VmState;

/// A shorter stop is a restart, and leaves no time for a plan.
const LONG_STOP_SECONDS: u64 = 1800;
/// Once three quarters of a group have stopped, the rest are waited for until none has stopped for so long.
const STRAGGLER_SECONDS: u64 = 1800;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Uptime {
    stopped_since: Option<u64>,
    /// When its last long stop ended.
    resumed_at: Option<u64>,
}

impl Uptime {
    pub(super) fn observe(&mut self, state: VmState, now: u64) {
        if state == VmState::Stopped {
            self.stopped_since.get_or_insert(now);
        } else if let Some(since) = self.stopped_since.take()
            && now.saturating_sub(since) >= LONG_STOP_SECONDS
        {
            self.resumed_at = Some(now);
        }
    }

    /// It was stopped since the storm before the last, so it is likely to be again before the next.
    fn will_stop(self, interval: u64, now: u64) -> bool {
        let has_resumed_lately =
            self.resumed_at.is_some_and(|at| now.saturating_sub(at) < interval);
        self.stopped_since.is_none() && has_resumed_lately
    }
}

/// For each VM of a storm that comes at this interval, whether its move should wait for a stop.
///
/// A group that stops together waits as a whole. Placing its VMs one by one as they stop would settle the first ones around the others.
pub(super) fn awaiting_stop(vms: &[Uptime], interval: u64, now: u64) -> Vec<bool> {
    let will_stop: Vec<bool> = vms.iter().map(|vm| vm.will_stop(interval, now)).collect();
    let running = will_stop.iter().filter(|&&will_stop| will_stop).count();
    let stops = || vms.iter().filter_map(|vm| vm.stopped_since);
    let stopped = stops().count();
    let is_group = running > 0 && 2 * (running + stopped) >= vms.len();
    if !is_group {
        return will_stop;
    }
    let has_settled = stops().all(|since| now.saturating_sub(since) >= STRAGGLER_SECONDS);
    let only_stragglers_run = stopped >= 3 * running && has_settled;
    vec![!only_stragglers_run; vms.len()]
}
