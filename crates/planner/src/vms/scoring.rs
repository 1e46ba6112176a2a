//! A layout that knows its own net benefit, SMIO's Φ, after every move, and can go back.

use foldhash::HashMap;

use super::cluster::reads::{HostReads, is_widespread};
use super::placement::{Purpose, Step, VmPlacement};

/// Up to so many pairs of a host and an item, which take 64 MiB, each has a slot and none is hashed.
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
    journal: Vec<(usize, usize)>,
}

/// How many of one host's VMs read each item.
#[derive(Clone)]
struct Readers {
    /// Those that most hosts read, or all if they are few.
    first: Vec<u32>,
    others: HashMap<u32, u32>,
}

impl Readers {
    fn of(&self, item: usize) -> u32 {
        self.first.get(item).or_else(|| self.others.get(&(item as u32))).copied().unwrap_or(0)
    }

    /// Returns the new count.
    fn change(&mut self, item: usize, arrives: bool) -> u32 {
        let count = if arrives { self.of(item) + 1 } else { self.of(item) - 1 };
        match self.first.get_mut(item) {
            Some(slot) => *slot = count,
            None if count == 0 => _ = self.others.remove(&(item as u32)),
            None => _ = self.others.insert(item as u32, count),
        }
        count
    }
}

/// A state to go back to.
#[derive(Clone, Copy)]
pub(crate) struct Checkpoint(usize, f64, f64);

impl<'s, 'a> ScoredPlacement<'s, 'a> {
    pub(crate) fn new(start: &'s VmPlacement<'a>) -> Self {
        let (hosts, items) = (start.cluster.hosts.len(), &start.cluster.items);
        let are_few = hosts * items.len() <= MAX_SLOTS;
        let slots = items.partition_point(|item| are_few || is_widespread(item.readers, hosts));
        let none = |_| Readers { first: vec![0; slots], others: HashMap::default() };
        let (readers, sums) = ((0..hosts).map(none).collect(), vec![HostReads::default(); hosts]);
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
            start.residents(host).iter().for_each(|&vm| _ = scored.count(vm, host, true));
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

    /// For a step that the layout does not show, such as a detour.
    pub(crate) fn charge(&mut self, cost: f64) {
        self.cost += cost;
    }

    /// Returns by how much the host's traffic has grown.
    fn count(&mut self, vm: usize, host: usize, arrives: bool) -> f64 {
        let (cluster, sign) = (self.placement.cluster, if arrives { 1.0 } else { -1.0 });
        let (facts, sums, readers) =
            (&cluster.snapshot.hosts[host], &mut self.sums[host], &mut self.readers[host]);
        let before = sums.traffic(cluster, facts);
        sums.count_vm(cluster, facts.cache, vm, sign);
        for &item in &cluster.vms[vm].reads.under(facts.cache).items {
            if readers.change(item, arrives) == u32::from(arrives) {
                sums.count_item(cluster.items[item], sign);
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

    /// Whether or not they fit.
    pub(crate) fn relocate(&mut self, vms: &[usize], to: usize) {
        for (vm, from) in vms
            .iter()
            .filter_map(|&vm| Some((vm, self.placement.host_of(vm)?)))
            .filter(|&(_, from)| from != to)
            .collect::<Vec<_>>()
        {
            self.shift(vm, from, to);
            self.journal.push((vm, from));
        }
    }

    /// The same, for VMs that are all elsewhere.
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
            let (checkpoint, before) = (self.checkpoint(), self.benefit());
            self.relocate(vms, to);
            let gain = self.benefit() - before;
            self.roll_back(checkpoint);
            return gain;
        };
        let cluster = self.placement.cluster;
        let growth = |host: usize, sign: f64| {
            let (facts, mut sums) = (&cluster.snapshot.hosts[host], self.sums[host]);
            sums.count_vm(cluster, facts.cache, vm, sign);
            for &item in &cluster.vms[vm].reads.under(facts.cache).items {
                if self.readers[host].of(item) == u32::from(sign < 0.0) {
                    sums.count_item(cluster.items[item], sign);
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
    pub(crate) fn attachment(&self, vm: usize, host: usize) -> f64 {
        let cluster = self.placement.cluster;
        let items = cluster.vms[vm].reads.under(cluster.snapshot.hosts[host].cache).items.iter();
        let blocks = |item: usize| cluster.items[item].blocks + cluster.items[item].storm_blocks;
        items.map(|&item| blocks(item) * f64::from(self.readers[host].of(item))).sum()
    }

    pub(crate) fn checkpoint(&self) -> Checkpoint {
        Checkpoint(self.journal.len(), self.saved, self.cost)
    }

    pub(crate) fn roll_back(&mut self, Checkpoint(length, saved, cost): Checkpoint) {
        for (vm, to) in self.journal.split_off(length).into_iter().rev() {
            self.placement.host_of(vm).iter().for_each(|&from| self.shift(vm, from, to));
        }
        (self.saved, self.cost) = (saved, cost);
    }
}
