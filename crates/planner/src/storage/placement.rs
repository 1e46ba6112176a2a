//! Where the disks lie at some point of a plan, the steps that led there, and where a disk may go next.

use std::collections::{BTreeSet, HashMap};

use model::{Plan, RuleKind};

use super::facts::{Demand, StorageFacts};
use crate::reasons::{DatastoreRefusal, DiskImmobility};
use crate::resources::{DATASTORE_RESOURCES, DatastoreResource};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    FirstPlacement,
    Maintenance,
    Rule(RuleKind),
    /// Brings this datastore within its limit.
    Relief(DatastoreResource, usize),
    /// The other half of a swap that relieves this datastore.
    MakingRoom(usize),
    /// To a third datastore, because the target is still full.
    Detour,
    FirstDisk,
    Balance,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Step {
    pub(crate) disk: usize,
    pub(crate) from: Option<usize>,
    pub(crate) to: usize,
    pub(crate) purpose: Purpose,
}

#[derive(Clone)]
pub(crate) struct DiskPlacement<'a> {
    pub(crate) facts: &'a StorageFacts<'a>,
    datastores_of: Vec<Option<usize>>,
    contents: Vec<BTreeSet<usize>>,
    used: Vec<Demand>,
    steps: Vec<Step>,
    max_steps: usize,
}

impl<'a> DiskPlacement<'a> {
    pub(crate) fn current(facts: &'a StorageFacts<'a>, max_steps: usize) -> Self {
        let other = |store: &model::Datastore| Demand {
            space: store.other_used.get().into(),
            ..Demand::default()
        };
        let mut placement = Self {
            facts,
            datastores_of: vec![None; facts.disks.len()],
            contents: vec![BTreeSet::new(); facts.stores.len()],
            used: facts.snapshot.datastores.iter().map(other).collect(),
            steps: Vec::new(),
            max_steps,
        };
        for (disk, facts) in facts.disks.iter().enumerate() {
            placement.put(disk, facts.origin);
        }
        placement
    }

    pub(crate) fn after_plan(mut self, plan: &Plan) -> Self {
        let snapshot = self.facts.snapshot;
        let targets: HashMap<_, _> =
            plan.disk_moves.iter().map(|step| (&step.disk, &step.to)).collect();
        for (disk, facts) in snapshot.disks.iter().enumerate() {
            if let Some(&target) = targets.get(&facts.name) {
                self.put(disk, snapshot.datastores.iter().position(|store| store.name == *target));
            }
        }
        self
    }

    fn put(&mut self, disk: usize, place: Option<usize>) {
        let demand = self.facts.disks[disk].demand;
        if let Some(source) = std::mem::replace(&mut self.datastores_of[disk], place) {
            self.contents[source].remove(&disk);
            self.used[source].add(demand, -1);
        }
        if let Some(target) = place {
            self.contents[target].insert(disk);
            self.used[target].add(demand, 1);
        }
    }

    /// Moves those of the disks that are not there yet.
    pub(crate) fn shift(&mut self, disks: &[usize], to: usize, purpose: Purpose) {
        for &disk in disks {
            let from = self.datastores_of[disk];
            if from != Some(to) {
                let purpose = if from.is_none() { Purpose::FirstPlacement } else { purpose };
                self.steps.push(Step { disk, from, to, purpose });
                self.put(disk, Some(to));
            }
        }
    }

    /// Takes back all steps but the first `kept`.
    pub(crate) fn rewind(&mut self, kept: usize) -> Vec<Step> {
        let undone = self.steps.split_off(kept);
        for step in undone.iter().rev() {
            self.put(step.disk, step.from);
        }
        undone
    }

    pub(crate) fn replay(&mut self, steps: &[Step]) {
        for step in steps.iter() {
            self.shift(&[step.disk], step.to, step.purpose);
        }
    }

    pub(crate) fn steps(&self) -> &[Step] {
        &self.steps
    }

    pub(crate) fn steps_left(&self) -> usize {
        self.max_steps.saturating_sub(self.steps.len())
    }

    pub(crate) fn datastore_of(&self, disk: usize) -> Option<usize> {
        self.datastores_of[disk]
    }

    pub(crate) fn disks_on(&self, store: usize) -> impl Iterator<Item = usize> {
        self.contents[store].iter().copied()
    }

    pub(crate) fn used(&self, store: usize) -> Demand {
        self.used[store]
    }

    /// Below zero where the datastore is past its limit.
    pub(crate) fn spare(&self, store: usize, resource: DatastoreResource) -> i128 {
        self.facts.stores[store].limit[resource] - self.used[store][resource]
    }

    /// BASIL's N.
    pub(crate) fn latency(&self, store: usize) -> Option<f64> {
        Some(self.used[store].load / self.facts.performance(store)?)
    }

    /// Why the disk cannot move now. Only an ignore rule stops a first placement.
    pub(crate) fn hold(&self, disk: usize) -> Option<&'a DiskImmobility> {
        let facts = &self.facts.disks[disk];
        let rules = &self.facts.snapshot.disk_rules;
        let is_ignored = || facts.rules.iter().any(|&rule| rules[rule].kind == RuleKind::Ignore);
        facts.hold.as_ref().filter(|_| self.datastores_of[disk].is_some() || is_ignored())
    }

    /// The units that lie wholly on the datastore and can leave it.
    pub(crate) fn movable_units(&self, store: usize) -> Vec<&'a [usize]> {
        let facts = self.facts;
        let is_free = |&disk: &usize| {
            self.datastores_of[disk] == Some(store) && facts.disks[disk].hold.is_none()
        };
        let units = self
            .disks_on(store)
            .filter(|&disk| facts.unit_of(disk)[0] == disk)
            .map(|disk| facts.unit_of(disk));
        units.filter(|unit| unit.iter().all(is_free)).collect()
    }

    /// Whether a move that nothing forces may go this way. None takes a disk out from behind the cache.
    pub(crate) fn is_open_route(&self, from: usize, to: usize) -> bool {
        let stores = &self.facts.snapshot.datastores;
        from != to && stores[from].cached == stores[to].cached
    }

    /// Why the disks cannot come to the datastore, with its space and bandwidth left aside.
    pub(crate) fn fixed_refusal(&self, disks: &[usize], store: usize) -> Option<DatastoreRefusal> {
        let facts = self.facts;
        let snapshot = self.facts.snapshot;
        let target = &snapshot.datastores[store];
        if !facts.is_online(store) {
            return Some(DatastoreRefusal::NotOnline);
        }
        let by_rule = |disk: usize, number: usize| {
            let rule = &snapshot.disk_rules[number];
            let meets = |&other: &usize| {
                other != disk
                    && (self.datastores_of[other] == Some(store) || disks.contains(&other))
            };
            match rule.kind {
                RuleKind::Pin if !rule.datastores.contains(&target.name) => {
                    Some(DatastoreRefusal::Pinned)
                }
                RuleKind::Apart if facts.rules[number].iter().any(meets) => {
                    Some(DatastoreRefusal::Apart)
                }
                _ => None,
            }
        };
        self.arriving(disks, store).find_map(|disk| {
            let reach = facts.disks[disk].host.zip(facts.stores[store].hosts.as_ref());
            if target.closed.is_some() {
                Some(DatastoreRefusal::Closed)
            } else if reach.is_some_and(|(host, hosts)| !hosts.contains(host)) {
                Some(DatastoreRefusal::OutOfReach)
            } else if target.cached
                && self.datastores_of[disk].is_some_and(|from| !snapshot.datastores[from].cached)
            {
                Some(DatastoreRefusal::BehindCache)
            } else {
                facts.disks[disk].rules.iter().find_map(|&rule| by_rule(disk, rule))
            }
        })
    }

    pub(crate) fn arriving(&self, disks: &[usize], store: usize) -> impl Iterator<Item = usize> {
        disks.iter().copied().filter(move |&disk| self.datastores_of[disk] != Some(store))
    }

    pub(crate) fn lacks(&self, disks: &[usize], store: usize, resource: DatastoreResource) -> bool {
        let needed = self.facts.demand(self.arriving(disks, store))[resource];
        needed > self.spare(store, resource).max(0)
    }

    pub(crate) fn refusal(&self, disks: &[usize], store: usize) -> Option<DatastoreRefusal> {
        let mut resources = DATASTORE_RESOURCES.into_iter();
        self.fixed_refusal(disks, store).or_else(|| {
            resources
                .find(|&resource| self.lacks(disks, store, resource))
                .map(DatastoreRefusal::Full)
        })
    }

    /// Whether the disks can come now, within the steps that the plan has left.
    pub(crate) fn admits(&self, disks: &[usize], store: usize) -> bool {
        self.arriving(disks, store).count() <= self.steps_left()
            && self.refusal(disks, store).is_none()
    }
}
