//! Turns a stream of epochs into a memory of what comes back.
//!
//! A *burst* is a time in which one VM reads far more than usual. A *storm* is the bursts that follow each other with no
//! quiet between them. A *pattern* is the bursts of one VM that read the same content. All goes by content and by
//! intervals, and nothing by the time of day.

mod burst;
mod pattern;
mod storm;
mod summary;
mod uptime;
mod vm;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::storm::EndedStorm;
use self::storm::{HostTotals, OpenStorm, QuietFetches};
use self::vm::VmHistory;
use crate::sampling::ContentSample;
use crate::{Bytes, HostName, Plan, Policy, SharingHistory, Snapshot, VmName, VmState};

const DAY: u64 = 86_400;
/// A gap between two epochs counts as at most this long. A longer one means that the clock was set or the manager was
/// down, and neither shows that a storm failed to come.
const MAX_UNSEEN_SECONDS: u64 = DAY;
/// VMs that have left the cluster are remembered, as clones are often made anew under their old names. But only as
/// many as are there, or this many.
const MIN_ABSENT_VMS: usize = 1000;

/// What one VM read in an epoch.
#[derive(Debug, Clone)]
pub struct VmReads {
    pub read: Bytes,
    /// It may be left out unless [`History::wants_sample`].
    pub sample: Option<ContentSample>,
}

impl From<ContentSample> for VmReads {
    fn from(sample: ContentSample) -> Self {
        Self { read: sample.bytes(), sample: Some(sample) }
    }
}

#[derive(Debug, Clone)]
pub struct EpochReads {
    /// A gap in the numbers says that epochs went unmeasured.
    pub number: u64,
    /// In seconds, on any clock that survives a restart.
    pub ended_at: u64,
    pub length: Duration,
    /// The reads of a running VM that is not listed are unknown.
    pub vms: BTreeMap<VmName, VmReads>,
}

/// An epoch as each VM's history sees it. Times are in seconds on the history's own clock.
#[derive(Clone, Copy)]
struct EpochTiming {
    started_at: u64,
    seconds: u64,
    /// The storm in which a new burst takes part, by its start.
    storm: u64,
    /// So many quiet epochs end a burst.
    gap: u32,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// In seconds. It never runs backward, whatever the wall clock does.
    clock: u64,
    /// The number and the end of the last epoch.
    last_epoch: Option<(u64, u64)>,
    epochs_seen: u32,
    /// The end of the last time whose reads were lost, in part or in whole.
    #[serde(default)]
    last_loss: Option<u64>,
    vms: BTreeMap<VmName, VmHistory>,
    storm: Option<OpenStorm>,
    quiet_fetches: QuietFetches,
    /// For the recent storms of each pattern, by their start.
    totals: BTreeMap<u64, BTreeMap<HostName, HostTotals>>,
}

impl History {
    /// The most keys that it keeps of the open bursts. It keeps as many of single bursts, and three times as many of
    /// those that came back.
    pub fn max_keys(vms: usize) -> usize {
        vms.saturating_mul(128).clamp(1 << 18, 1 << 20)
    }

    /// Whether a VM that read so much in an epoch of this length is in a burst.
    pub fn wants_sample(&self, vm: &VmName, read: Bytes, length: Duration) -> bool {
        let seconds = whole_seconds(length);
        match self.vms.get(vm) {
            Some(known) => known.wants_sample(read, seconds),
            None => VmHistory::default().wants_sample(read, seconds),
        }
    }

    /// Whether the VM's burst was still under way in the last epoch.
    pub fn is_bursting(&self, vm: &VmName, policy: &Policy) -> bool {
        self.vms.get(vm).is_some_and(|known| known.is_bursting(policy.storm_gap_epochs))
    }

    /// How many keys it holds, which is what its size goes by.
    pub fn key_count(&self) -> usize {
        self.vms.values().map(VmHistory::key_count).sum()
    }

    /// For the epoch of this length that is recorded next, if a host's reads are missing from it.
    pub fn note_lost_reads(&mut self, length: Duration) {
        self.last_loss = Some(self.clock.saturating_add(whole_seconds(length)));
    }

    /// Takes in one epoch. The snapshot says where the VMs ran, and what each host's cache fetched.
    pub fn record(&mut self, snapshot: &Snapshot, epoch: EpochReads) -> Option<EndedStorm> {
        let timing = self.advance(&epoch, snapshot.policy.storm_gap_epochs);
        let mut bursting_hosts = BTreeSet::new();
        for vm in &snapshot.vms {
            // A VM that is new to the cluster has read nothing for as long as the cluster was watched.
            let new = || VmHistory::quiet_for(self.epochs_seen);
            let known = self.vms.entry(vm.name.clone()).or_insert_with(new);
            let nothing = VmReads { read: Bytes::ZERO, sample: None };
            let if_stopped = (vm.state == VmState::Stopped).then_some(&nothing);
            known.observe(vm, epoch.vms.get(&vm.name).or(if_stopped), timing);
            if known.holds_storm_open(timing.gap) {
                bursting_hosts.extend(&vm.host);
            }
        }
        for absent in self.vms.values_mut().filter(|vm| vm.last_seen < timing.started_at) {
            absent.observe_absence();
        }
        self.epochs_seen = self.epochs_seen.saturating_add(1);
        self.quiet_fetches.note(&snapshot.hosts, &bursting_hosts);

        let is_stormy = self.vms.values().any(|vm| vm.holds_storm_open(timing.gap));
        if is_stormy {
            let storm = self.storm.get_or_insert_with(|| OpenStorm::new(timing.storm));
            storm.add_epoch(&snapshot.hosts, &bursting_hosts, &self.quiet_fetches);
        }
        let goes_on = is_stormy && !self.storm.as_ref().is_some_and(OpenStorm::is_overdue);
        let ended = if goes_on { None } else { self.end_storm(timing.gap) };
        self.enforce_limits(snapshot.vms.len(), timing);
        ended
    }

    /// Fills in the snapshot's `history`. A stopped VM of a storm gets the use of CPU and network that it last had.
    pub fn add_to(&self, snapshot: &mut Snapshot) {
        let history = summary::of(self, snapshot);
        for vm in snapshot.vms.iter_mut().filter(|vm| vm.state == VmState::Stopped) {
            if let Some(known) = self.vms.get(&vm.name).filter(|vm| vm.comes_back(self.clock)) {
                vm.cpu_used = known.cpu_used;
                vm.network_used = known.network_used;
            }
        }
        snapshot.set_history(Some(history).filter(|history| *history != SharingHistory::default()));
    }

    /// Notes which VMs a plan that ran has placed for storms. It holds for those that arrived, while they stay.
    pub fn note_plan(&mut self, plan: &Plan) {
        let targets: HashMap<&VmName, &HostName> =
            plan.moves.iter().map(|step| (&step.vm, &step.to)).collect();
        for name in plan.storms.iter().flat_map(|storm| &storm.moved) {
            if let (Some(vm), Some(host)) = (self.vms.get_mut(name), targets.get(name)) {
                vm.note_placement(host, self.clock);
            }
        }
    }

    /// Lets these VMs move again for the storms that they were placed for.
    pub fn forget_placements(&mut self, is_selected: impl Fn(&VmName) -> bool) {
        let selected = self.vms.iter_mut().filter(|(name, _)| is_selected(name));
        for (_, vm) in selected {
            vm.forget_placement();
        }
    }

    fn advance(&mut self, epoch: &EpochReads, gap: u32) -> EpochTiming {
        let seconds = whole_seconds(epoch.length);
        if let Some((number, ended_at)) = self.last_epoch
            && number.checked_add(1) != Some(epoch.number)
        {
            let unseen = epoch.ended_at.saturating_sub(ended_at).saturating_sub(seconds);
            self.clock = self.clock.saturating_add(unseen.min(MAX_UNSEEN_SECONDS));
            self.last_loss = self.last_loss.max(Some(self.clock));
            if let Some(storm) = &mut self.storm {
                storm.note_unmeasured_time();
            }
        }
        self.last_epoch = Some((epoch.number, epoch.ended_at));
        let started_at = self.clock;
        self.clock = self.clock.saturating_add(seconds);
        let storm = self.storm.as_ref().map_or(started_at, OpenStorm::started_at);
        EpochTiming { started_at, seconds, storm, gap }
    }

    /// Bursts become patterns all at once, so that no plan is made for half a storm.
    fn end_storm(&mut self, gap: u32) -> Option<EndedStorm> {
        let mut storm = self.storm.take();
        for (name, vm) in &mut self.vms {
            match (vm.end_burst(gap, self.last_loss), &mut storm) {
                (Some(burst), Some(storm)) => storm.add_burst(name, burst),
                (None, Some(storm)) => storm.exclude(vm.unfinished_burst()),
                (_, None) => {}
            }
        }
        let storm = storm?;
        let started_at = storm.started_at();
        let ended = storm.end(self.clock);
        self.totals.insert(started_at, ended.hosts.clone());
        let recent: BTreeSet<u64> = self.vms.values().flat_map(VmHistory::recent_storms).collect();
        self.totals.retain(|storm, _| recent.contains(storm));
        Some(ended)
    }

    fn enforce_limits(&mut self, present: usize, timing: EpochTiming) {
        let clock = self.clock;
        for vm in self.vms.values_mut() {
            vm.forget_old_patterns(clock);
        }
        self.vms.retain(|_, vm| vm.last_seen >= timing.started_at || !vm.is_blank());
        let excess = self.vms.len().saturating_sub(present + present.max(MIN_ABSENT_VMS));
        if excess > 0 {
            let mut by_age: Vec<(u64, VmName)> =
                self.vms.iter().map(|(name, vm)| (vm.last_seen, name.clone())).collect();
            by_age.sort_unstable();
            for (_, name) in &by_age[..excess] {
                self.vms.remove(name);
            }
        }
        // Each kind has its own bound, so that a huge burst that never comes back does not thin what does.
        let max_keys = Self::max_keys(present);
        ContentSample::fit(self.vms.values_mut().filter_map(VmHistory::open_sample), max_keys);
        for (came_back, max_keys) in [(false, max_keys), (true, pattern::KEPT_SAMPLES * max_keys)] {
            let samples = self.vms.values_mut().flat_map(|vm| vm.pattern_samples(came_back));
            ContentSample::fit(samples, max_keys);
        }
    }
}

fn whole_seconds(length: Duration) -> u64 {
    (length.as_secs_f64().round() as u64).max(1)
}
