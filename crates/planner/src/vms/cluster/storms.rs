//! The storms that come back, as a part of the traffic that the planner lowers.
//!
//! A move must pay for itself over the storms within the horizon. To weigh them against steady sharing and the cost of
//! a move, which are both per epoch, their reads are spread over the epochs in which a move must pay.

use std::collections::BTreeMap;

use model::sharing::Class;
use model::{Algorithm, BLOCK_SIZE, Bytes, Policy, SharingClass, Snapshot, Storm, VmName};

use super::storm_cache::StormCacheModel;
use crate::reasons::StormHold;

const DAY_SECONDS: f64 = 86_400.0;
/// Two bursts minutes apart do not promise a week of them. Each time that a storm has recurred, at most so many
/// more are expected.
const STORMS_PER_RETURN: f64 = 20.0;
/// A crowded cache often saves a third less than forecast, and a move must pay even then.
const SAFETY_FACTOR: f64 = 2.0 / 3.0;
/// A storm is under way once this share of its VMs are in a burst.
const MIN_BURSTING_SHARE: f64 = 0.25;
/// Even a stopped VM's move must save this much over its storms, and this share of what it reads in them. Nobody could
/// measure less.
const MIN_SAVING: Bytes = Bytes::mib(4);
const MIN_SHARE_SAVED: f64 = 0.005;

/// One of the snapshot's storms that comes back.
pub(crate) struct Recurring<'a> {
    pub(crate) storm: &'a Storm,
    pub(crate) classes: Vec<Class>,
    /// In ascending order.
    pub(crate) vms: Vec<usize>,
    /// What one of its blocks counts, beside one that is read in every epoch.
    pub(crate) weight: f64,
}

#[derive(Default)]
pub(crate) struct Storms<'a> {
    pub(crate) recurring: Vec<Recurring<'a>>,
    /// The classes of all of them, taken as one.
    pub(crate) footprint: Vec<Class>,
    pub(crate) cache_model: StormCacheModel,
    /// For some VMs, how many of the blocks that they have read are in their host's cache.
    pub(crate) cached_blocks: BTreeMap<usize, f64>,
    /// In ascending order.
    pub(crate) bursting: Vec<usize>,
    pub(crate) awaiting_stop: Vec<usize>,
    pub(crate) placed: Vec<usize>,
}

impl<'a> Storms<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot) -> Self {
        let policy = &snapshot.policy;
        let Some(history) =
            snapshot.history.as_ref().filter(|_| policy.algorithm == Algorithm::Search)
        else {
            return Self::default();
        };
        let counts = |storm: &&Storm| storm.comes_back() && policy.storm_horizon_days > 0.0;
        let recurring = history.storms.iter().filter(counts).map(|storm| {
            let classes = classes(snapshot, &storm.sharing);
            let weight = storms_ahead(policy, storm) * per_epoch(policy);
            Recurring { storm, vms: readers(&classes), classes, weight }
        });
        let recurring: Vec<Recurring> = recurring.filter(|storm| !storm.vms.is_empty()).collect();
        let footprint = if history.footprint.is_empty() || recurring.is_empty() {
            recurring.iter().flat_map(|storm| storm.classes.iter().cloned()).collect()
        } else {
            classes(snapshot, &history.footprint)
        };
        let numbers = snapshot.vm_numbers();
        let held = history.held.iter().filter_map(|holding| {
            Some((*numbers.get(&holding.vm)? as usize, holding.size.blocks().get() as f64))
        });
        Self {
            cached_blocks: held.collect(),
            recurring,
            footprint,
            cache_model: StormCacheModel::default(),
            bursting: numbered(snapshot, &history.bursting),
            awaiting_stop: numbered(snapshot, &history.awaiting_stop),
            placed: numbered(snapshot, &history.placed),
        }
    }

    pub(crate) fn is_bursting(&self, vm: usize) -> bool {
        self.bursting.binary_search(&vm).is_ok()
    }

    /// For each of so many VMs, the weight of its most frequent storm, or 0.
    pub(crate) fn weights(&self, vms: usize) -> Vec<f64> {
        let mut weights = vec![0.0_f64; vms];
        for storm in &self.recurring {
            for &vm in &storm.vms {
                weights[vm] = weights[vm].max(storm.weight);
            }
        }
        weights
    }

    pub(crate) fn holds(&self, vms: usize) -> Vec<Option<StormHold>> {
        let mut holds = vec![None; vms];
        for &vm in &self.awaiting_stop {
            holds[vm] = Some(StormHold::AwaitingStop);
        }
        for &vm in &self.placed {
            holds[vm] = Some(StormHold::PlacedForStorms);
        }
        let under_way = self.recurring.iter().filter(|storm| {
            let bursting = storm.vms.iter().filter(|&&vm| self.is_bursting(vm)).count();
            bursting as f64 >= MIN_BURSTING_SHARE * storm.vms.len() as f64
        });
        for &vm in under_way.flat_map(|storm| &storm.vms).chain(&self.bursting) {
            holds[vm] = Some(StormHold::BurstUnderWay);
        }
        holds
    }

    /// The footprint with counts that compare to those of steady classes. It guides the search to VMs that read alike.
    pub(crate) fn weighted_footprint(&self, weights: &[f64]) -> impl Iterator<Item = Class> {
        self.footprint.iter().map(|class| {
            let total: f64 = class.readers.iter().map(|&vm| weights[vm as usize]).sum();
            let count = class.count as f64 * total / class.readers.len() as f64;
            Class {
                readers: class.readers.clone(),
                count: (count.ceil() as u64).clamp(1, MAX_COUNT),
            }
        })
    }
}

/// A weighted class counts as at most 1 PiB, so that no sum of them overflows.
const MAX_COUNT: u64 = 1 << 38;

/// What a byte that is saved once counts in each epoch. Then it cancels a byte of memory that is copied once.
pub(crate) fn per_epoch(policy: &Policy) -> f64 {
    policy.migration_weight.clamp(1e-3, 1.0)
}

/// In bytes per epoch, for a VM that reads so many blocks in storms, each times its storm's weight.
pub(crate) fn min_move_cost(policy: &Policy, storm_blocks: f64) -> f64 {
    let fixed = per_epoch(policy) * MIN_SAVING.get() as f64;
    fixed.max(MIN_SHARE_SAVED * storm_blocks * BLOCK_SIZE as f64)
}

/// Over how many of its storms a move may pay for itself.
fn storms_ahead(policy: &Policy, storm: &Storm) -> f64 {
    let every = storm.every_seconds.unwrap_or(u64::MAX).max(1) as f64;
    let within_horizon = policy.storm_horizon_days * DAY_SECONDS / every;
    let credible = STORMS_PER_RETURN * f64::from(storm.times_seen - 1);
    SAFETY_FACTOR * within_horizon.min(credible)
}

fn classes(snapshot: &Snapshot, sharing: &[SharingClass]) -> Vec<Class> {
    snapshot.storm_classes(sharing).classes
}

pub(crate) fn readers(classes: &[Class]) -> Vec<usize> {
    let mut vms: Vec<usize> =
        classes.iter().flat_map(|class| &class.readers).map(|&vm| vm as usize).collect();
    vms.sort_unstable();
    vms.dedup();
    vms
}

fn numbered(snapshot: &Snapshot, names: &[VmName]) -> Vec<usize> {
    let numbers = snapshot.vm_numbers();
    let mut vms: Vec<usize> =
        names.iter().filter_map(|name| numbers.get(name)).map(|&vm| vm as usize).collect();
    vms.sort_unstable();
    vms
}
