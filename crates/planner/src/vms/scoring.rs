//! A placement that keeps its net benefit, SMIO's Φ, up to date with every move, and can be rolled back.

use foldhash::HashMap;

use super::cluster::reads::{HostReads, is_widespread};
use super::placement::{Purpose, Step, VmPlacement};

/// Up to so many pairs of a host and a block set, all counts are kept in plain arrays, which then take 64 MiB.
const MAX_SLOTS: usize = 1 << 24;

#[derive(Clone)]
pub(crate) struct ScoredPlacement<'s, 'a> {
    pub(crate) placement: VmPlacement<'a>,
    /// Moves are paid for from here, so a VM that goes back gets its cost back.
    start: &'s VmPlacement<'a>,
    readers: Vec<Readers>,
    sums: Vec<HostReads>,
    saved: f64,
    cost: f64,
    /// Each move, as the VM and the host that it left.
    journal: Vec<(usize, usize)>,
}

/// How many of one host's VMs read each block set.
#[derive(Clone)]
struct Readers {
    /// For the widespread block sets, or for all if there are few.
    first: Vec<u32>,
    others: HashMap<u32, u32>,
}

impl Readers {
    fn of(&self, block_set: usize) -> u32 {
        self.first
            .get(block_set)
            .or_else(|| self.others.get(&(block_set as u32)))
            .copied()
            .unwrap_or(0)
    }

    /// Returns the new count.
    fn change(&mut self, block_set: usize, arrives: bool) -> u32 {
        let count = if arrives { self.of(block_set) + 1 } else { self.of(block_set) - 1 };
        match self.first.get_mut(block_set) {
            Some(slot) => *slot = count,
            None if count == 0 => {
                self.others.remove(&(block_set as u32));
            }
            None => {
                self.others.insert(block_set as u32, count);
            }
        }
        count
    }
}

/// A state to roll back to.
#[derive(Clone, Copy)]
pub(crate) struct Checkpoint {
    journal_length: usize,
    saved: f64,
    cost: f64,
}

impl<'s, 'a> ScoredPlacement<'s, 'a> {
    pub(crate) fn new(start: &'s VmPlacement<'a>) -> Self {
        let hosts = start.cluster.hosts.len();
        let block_sets = &start.cluster.block_sets;
        let are_few = hosts * block_sets.len() <= MAX_SLOTS;
        let slots = block_sets
            .partition_point(|block_set| are_few || is_widespread(block_set.readers, hosts));
        let none = |_| Readers { first: vec![0; slots], others: HashMap::default() };
        let readers = (0..hosts).map(none).collect();
        let sums = vec![HostReads::default(); hosts];
        let mut scored = Self {
            placement: start.clone(),
            start,
            readers,
            sums,
            saved: 0.0,
            cost: 0.0,
            journal: Vec::new(),
        };
        for host in 0..hosts {
            for &vm in start.residents(host) {
                scored.count(vm, host, true);
            }
        }
        scored
    }

    pub(crate) fn saved(&self) -> f64 {
        self.saved
    }

    pub(crate) fn benefit(&self) -> f64 {
        self.saved - self.cost
    }

    pub(crate) fn origin(&self, vm: usize) -> Option<usize> {
        self.start.host_of(vm)
    }

    /// For a step that the placement does not show, such as a detour.
    pub(crate) fn charge(&mut self, cost: f64) {
        self.cost += cost;
    }

    /// Returns by how much the host's traffic has grown.
    fn count(&mut self, vm: usize, host: usize, arrives: bool) -> f64 {
        let cluster = self.placement.cluster;
        let sign = if arrives { 1.0 } else { -1.0 };
        let facts = &cluster.snapshot.hosts[host];
        let sums = &mut self.sums[host];
        let readers = &mut self.readers[host];
        let before = sums.traffic(cluster, facts);
        sums.count_vm(cluster, facts.cache, vm, sign);
        for &block_set in &cluster.vms[vm].reads.under(facts.cache).block_sets {
            // A block set counts on a host from when its first reader arrives until its last one leaves.
            let readers_now = readers.change(block_set, arrives);
            if readers_now == u32::from(arrives) {
                sums.count_block_set(cluster.block_sets[block_set], sign);
            }
        }
        sums.traffic(cluster, facts) - before
    }

    fn shift(&mut self, vm: usize, from: usize, to: usize) {
        let cluster = self.placement.cluster;
        self.saved -= self.count(vm, from, false) + self.count(vm, to, true);
        self.cost += cluster.move_cost(vm, self.origin(vm), to)
            - cluster.move_cost(vm, self.origin(vm), from);
        self.placement.put(vm, Some(to));
    }

    /// Moves the VMs, whether or not they fit.
    pub(crate) fn relocate(&mut self, vms: &[usize], to: usize) {
        for &vm in vms {
            if let Some(from) = self.placement.host_of(vm)
                && from != to
            {
                self.shift(vm, from, to);
                self.journal.push((vm, from));
            }
        }
    }

    /// Like [`relocate`](Self::relocate), for VMs that are all on other hosts. Returns the steps.
    pub(crate) fn step(&mut self, vms: &[usize], to: usize, purpose: Purpose) -> Vec<Step> {
        let steps =
            vms.iter().map(|&vm| Step { vm, from: self.placement.host_of(vm), to, purpose });
        let steps = steps.collect();
        self.relocate(vms, to);
        steps
    }

    /// How much [`relocate`](Self::relocate) would add to the benefit.
    pub(crate) fn gain(&mut self, vms: &[usize], to: usize) -> f64 {
        let (&[vm], Some(from)) = (vms, self.placement.host_of(vms[0]).filter(|&from| from != to))
        else {
            let checkpoint = self.checkpoint();
            let before = self.benefit();
            self.relocate(vms, to);
            let gain = self.benefit() - before;
            self.roll_back(checkpoint);
            return gain;
        };
        let cluster = self.placement.cluster;
        let growth = |host: usize, sign: f64| {
            let facts = &cluster.snapshot.hosts[host];
            let mut sums = self.sums[host];
            sums.count_vm(cluster, facts.cache, vm, sign);
            for &block_set in &cluster.vms[vm].reads.under(facts.cache).block_sets {
                if self.readers[host].of(block_set) == u32::from(sign < 0.0) {
                    sums.count_block_set(cluster.block_sets[block_set], sign);
                }
            }
            sums.traffic(cluster, facts) - self.sums[host].traffic(cluster, facts)
        };
        cluster.move_cost(vm, self.origin(vm), from)
            - cluster.move_cost(vm, self.origin(vm), to)
            - growth(from, -1.0)
            - growth(to, 1.0)
    }

    /// The VM's blocks, each times the VMs on the host that read it. Unlike traffic, it grows with every one of them.
    pub(crate) fn affinity(&self, vm: usize, host: usize) -> f64 {
        let cluster = self.placement.cluster;
        let block_sets =
            cluster.vms[vm].reads.under(cluster.snapshot.hosts[host].cache).block_sets.iter();
        let blocks = |block_set: usize| {
            cluster.block_sets[block_set].blocks + cluster.block_sets[block_set].storm_blocks
        };
        block_sets
            .map(|&block_set| blocks(block_set) * f64::from(self.readers[host].of(block_set)))
            .sum()
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        Checkpoint { journal_length: self.journal.len(), saved: self.saved, cost: self.cost }
    }

    pub(crate) fn roll_back(&mut self, checkpoint: Checkpoint) {
        for (vm, to) in self.journal.split_off(checkpoint.journal_length).into_iter().rev() {
            if let Some(from) = self.placement.host_of(vm) {
                self.shift(vm, from, to);
            }
        }
        self.saved = checkpoint.saved;
        self.cost = checkpoint.cost;
    }
}
