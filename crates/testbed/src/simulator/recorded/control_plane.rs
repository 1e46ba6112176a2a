//! Does in one place what caches, nodes and the manager do in an epoch, with the product's own parts and defaults.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use dom0_node::index::SharingIndex;
use dom0_node::novelty::Novelty;
use model::history::{EpochReads, History, VmReads};
use model::sampling::{ContentSample, Key, Level};
use model::sharing::Classes;
use model::{Blocks, Bytes, CacheResidency, Host, Plan, SharingClass, Snapshot, Vm, VmState};

use super::host_cache::HostCache;
use super::timeline::{HOUR, Read, Timeline};

/// The defaults of `epoch_seconds` and `rest_seconds`, in milliseconds.
pub(super) const EPOCH: u32 = 90_000;
const COOLDOWN: u32 = 1_800_000;
const MAX_TIME_BETWEEN_PLANS: u32 = 6 * HOUR;
const EARLIER_EPOCHS: usize = 2;
const RATE: Level = Level::DEFAULT;
/// Enough that only memory limits what a host takes.
const CPUS_PER_HOST: u32 = 1000;

/// What happened in one epoch.
pub(super) struct EpochEvents<'a> {
    pub(super) ends: u32,
    pub(super) reads: &'a [Read],
    /// The bytes that each host's cache fetched.
    pub(super) fetched: &'a [Bytes],
    /// Each VM's host.
    pub(super) placement: &'a [usize],
}

pub(super) struct ControlPlane<'a> {
    timeline: &'a Timeline<'a>,
    /// VMs and hosts are named by their numbers.
    snapshot: Snapshot,
    history: History,
    /// A node forgets this when the VM stops or leaves.
    novelty: Vec<Option<Novelty>>,
    cooldown_ends: Vec<u32>,
    /// The last snapshot that was planned, without its history, if that gave no move.
    settled: Option<Snapshot>,
}

impl<'a> ControlPlane<'a> {
    pub(super) fn new(timeline: &'a Timeline, cache_size: Bytes) -> Result<Self> {
        let scenario = timeline.scenario;
        let vm_memory = scenario.vm_memory(timeline.recordings);
        let host_memory = vm_memory.scaled(scenario.slots_per_host() as f64);
        let mut snapshot = Snapshot::new(Vec::new(), Vec::new());
        for number in 0..scenario.hosts {
            let host = Host::new(number.to_string().parse()?, host_memory, CPUS_PER_HOST);
            snapshot.hosts.push(Host { cache_size: Some(cache_size), ..host });
        }
        for number in 0..timeline.guests.len() {
            snapshot.vms.push(Vm::new(number.to_string().parse()?, None, vm_memory, 1));
        }
        Ok(Self {
            timeline,
            snapshot,
            history: History::default(),
            novelty: timeline.guests.iter().map(|_| None).collect(),
            cooldown_ends: vec![0; timeline.guests.len()],
            settled: None,
        })
    }

    /// Measures the epoch and plans. The caller carries out every plan at once, as automatic mode does.
    pub(super) fn close(&mut self, epoch: &EpochEvents, caches: &[HostCache]) -> Result<Plan> {
        let samples = self.samples(epoch.reads);
        self.update_inventory(epoch);
        self.update_sharing(&samples);
        self.update_novelty(epoch, &samples);
        let has_storm_ended = self.update_history(epoch, &samples);

        // Most epochs of a week differ from the one before only in the age of the storms.
        let is_unchanged = !has_storm_ended && self.settled.as_ref() == Some(&self.snapshot);
        if is_unchanged && !epoch.ends.is_multiple_of(MAX_TIME_BETWEEN_PLANS) {
            return Ok(Plan::default());
        }
        let mut snapshot = self.snapshot.clone();
        self.history.add_to(&mut snapshot);
        if let Some(history) = &mut snapshot.history {
            history.set_held(snapshot.vms.iter().enumerate().filter_map(|(number, vm)| {
                let size = caches[epoch.placement[number]].held_for(number)?;
                Some(CacheResidency { vm: vm.name.clone(), size })
            }));
        }
        snapshot.validate()?;
        let plan = planner::plan(&snapshot)?;
        self.settled = plan.moves.is_empty().then(|| self.snapshot.clone());
        self.history.note_plan(&plan);
        for step in &plan.moves {
            let vm: usize = step.vm.as_str().parse()?;
            self.cooldown_ends[vm] = epoch.ends + COOLDOWN;
            self.novelty[vm] = None;
        }
        Ok(plan)
    }

    /// What each VM's reads give at the default rate.
    fn samples(&self, reads: &[Read]) -> Vec<Vec<Key>> {
        let mut samples = vec![Vec::new(); self.timeline.guests.len()];
        for read in reads {
            let key = self.timeline.recordings.blocks[read.block as usize].key;
            if key.is_sampled_at(RATE) {
                samples[usize::from(read.vm)].push(key);
            }
        }
        samples
    }

    fn update_inventory(&mut self, epoch: &EpochEvents) {
        let Snapshot { hosts, vms, .. } = &mut self.snapshot;
        for (host, &fetched) in hosts.iter_mut().zip(epoch.fetched) {
            host.fetched = Some(fetched);
        }
        for (number, vm) in vms.iter_mut().enumerate() {
            let is_running = self.timeline.guests[number].is_running(epoch.ends);
            vm.state = if is_running { VmState::Running } else { VmState::Stopped };
            vm.host = Some(hosts[epoch.placement[number]].name.clone());
            vm.resting = epoch.ends < self.cooldown_ends[number];
        }
    }

    fn update_sharing(&mut self, samples: &[Vec<Key>]) {
        let mut index = SharingIndex::default();
        for (vm, keys) in (0..).zip(samples) {
            keys.iter().for_each(|&key| index.insert(vm, key));
        }
        let snapshot = &mut self.snapshot;
        let mut sharing = Vec::new();
        for class in Classes::from(index.classes(RATE, Some)).classes {
            let names = class.readers.iter().map(|&vm| snapshot.vms[vm as usize].name.clone());
            let blocks = Blocks::new(class.count * RATE.one_in());
            sharing.push(SharingClass { vms: names.collect(), blocks });
        }
        let previous = std::mem::replace(&mut snapshot.sharing, sharing);
        snapshot.earlier_sharing.insert(0, previous);
        snapshot.earlier_sharing.truncate(EARLIER_EPOCHS);
    }

    fn update_novelty(&mut self, epoch: &EpochEvents, samples: &[Vec<Key>]) {
        let number = u64::from(epoch.ends / EPOCH);
        let vms = self.snapshot.vms.iter_mut().zip(&mut self.novelty);
        for ((vm, novelty), keys) in vms.zip(samples) {
            if vm.state == VmState::Stopped {
                *novelty = None;
                vm.fresh_percent = 0.0;
                continue;
            }
            let novelty = novelty.get_or_insert_with(|| Novelty::new(number));
            novelty.note(number, keys);
            vm.fresh_percent = novelty.close(number).into();
        }
    }

    /// Returns whether a storm has ended.
    fn update_history(&mut self, epoch: &EpochEvents, samples: &[Vec<Key>]) -> bool {
        let mut vms = BTreeMap::new();
        for (vm, keys) in self.snapshot.vms.iter().zip(samples) {
            if vm.state == VmState::Running {
                let mut sample = ContentSample::new(RATE);
                keys.iter().for_each(|&key| sample.insert(key));
                vms.insert(vm.name.clone(), VmReads::from(sample));
            }
        }
        let reads = EpochReads {
            number: u64::from(epoch.ends / EPOCH),
            ended_at: u64::from(epoch.ends / 1000),
            length: Duration::from_millis(EPOCH.into()),
            vms,
        };
        self.history.record(&self.snapshot, reads).is_some()
    }
}
