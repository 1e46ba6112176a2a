//! Searches for the fixed placement that reads least from storage.
//!
//! It uses nothing of the planner. It knows the whole week and each VM's group, and judges a host by replaying the
//! week through its cache. VMs of one group count as interchangeable, so a host is described by how many of each it has.

use anyhow::Result;
use foldhash::HashMap;
use model::Bytes;

use super::host_cache::{CacheSetup, fetched_by_host, reads_with_moves, storage_reads};
use super::scenario::{Routine, VmGroup};
use super::timeline::{DAY, Daily, Timeline};

/// For each group, how many of its VMs a host has.
type Mix = Vec<usize>;

/// A burst that has not come back must move nothing, so no VM moves before this day.
const FIRST_DAY_TO_MOVE: usize = 2;

/// The storage reads of the placement that reads least from `first_day` on.
pub(super) fn best_reads(
    timeline: &Timeline,
    setup: CacheSetup,
    first_day: usize,
) -> Result<Daily> {
    let free_moves = vec![Bytes::ZERO; timeline.scenario.groups.len()];
    let mut search = Search::new(timeline, setup, first_day, free_moves);
    let mut best = storage_reads(timeline, setup, &timeline.first_placement())?;
    for start in search.starts() {
        let hosts = search.descend(start)?;
        let reads = storage_reads(timeline, setup, &search.placement(&hosts))?;
        if reads.since(first_day) < best.since(first_day) {
            best = reads;
        }
    }
    Ok(best)
}

/// The least traffic of the week under Kindred's rules: it begins on the first placement, VMs move once their storm has
/// come back, and the memory of those that are never stopped is copied.
pub(super) fn least_within_reach(timeline: &Timeline, setup: CacheSetup) -> Result<Bytes> {
    let time = FIRST_DAY_TO_MOVE as u32 * DAY;
    let memory = timeline.scenario.vm_memory(timeline.recordings);
    let move_cost = |group: &VmGroup| match group.routine {
        Routine::Stopped => Bytes::ZERO,
        Routine::Rebooted | Routine::KeptRunning => memory,
    };
    let move_costs = timeline.scenario.groups.iter().map(move_cost).collect();
    let mut search = Search::new(timeline, setup, FIRST_DAY_TO_MOVE, move_costs);
    let mut starts: Vec<Vec<Mix>> =
        search.starts().into_iter().map(|mixes| search.nearest_to_first(mixes)).collect();
    starts.push(search.first.clone());
    let mut least = storage_reads(timeline, setup, &timeline.first_placement())?.since(0);
    for start in starts {
        let hosts = search.descend(start)?;
        let reads = reads_with_moves(timeline, setup, time, &search.placement(&hosts))?;
        let copied = hosts.iter().enumerate().map(|(host, mix)| search.copied_to(host, mix));
        least = least.min(reads.since(0) + copied.sum());
    }
    Ok(least)
}

struct Search<'a> {
    timeline: &'a Timeline<'a>,
    setup: CacheSetup,
    first_day: usize,
    /// The VMs of each group.
    members: Vec<Vec<usize>>,
    /// The cost of moving one VM of each group.
    move_costs: Vec<Bytes>,
    /// The hosts as the week begins.
    first: Vec<Mix>,
    reads: HashMap<Mix, Bytes>,
}

impl<'a> Search<'a> {
    fn new(
        timeline: &'a Timeline<'a>,
        setup: CacheSetup,
        first_day: usize,
        move_costs: Vec<Bytes>,
    ) -> Self {
        let groups = timeline.scenario.groups.len();
        let mut members = vec![Vec::new(); groups];
        let mut first = vec![vec![0; groups]; timeline.scenario.hosts];
        for (vm, guest) in timeline.guests.iter().enumerate() {
            members[guest.group].push(vm);
            first[guest.first_host][guest.group] += 1;
        }
        Self { timeline, setup, first_day, members, move_costs, first, reads: HashMap::default() }
    }

    /// Gives each host in turn the mix for which it has to take in least.
    fn nearest_to_first(&self, mut mixes: Vec<Mix>) -> Vec<Mix> {
        let mut hosts = Vec::new();
        for host in 0..mixes.len() {
            mixes.sort_by_key(|mix| self.copied_to(host, mix));
            hosts.push(mixes.remove(0));
        }
        hosts
    }

    fn copied_to(&self, host: usize, mix: &Mix) -> Bytes {
        let arrivals = mix.iter().zip(&self.first[host]).map(|(now, was)| now.saturating_sub(*was));
        arrivals.zip(&self.move_costs).map(|(count, cost)| cost.scaled(count as f64)).sum()
    }

    /// Hosts filled group after group, beginning with each group in turn: evenly, and to the brim.
    fn starts(&self) -> Vec<Vec<Mix>> {
        let scenario = self.timeline.scenario;
        let groups = self.members.len();
        let mut starts = Vec::new();
        for first_group in 0..groups {
            for per_host in [scenario.slots_per_host() - 1, scenario.slots_per_host()] {
                let order = (0..groups).map(|offset| (first_group + offset) % groups);
                let vms = order.flat_map(|group| self.members[group].iter().map(move |_| group));
                let mut hosts = vec![vec![0; groups]; scenario.hosts];
                for (place, group) in vms.enumerate() {
                    hosts[place / per_host][group] += 1;
                }
                hosts.sort();
                starts.push(hosts);
            }
        }
        starts.sort();
        starts.dedup();
        starts
    }

    /// Trades VMs between pairs of hosts until no trade lowers the reads.
    fn descend(&mut self, mut hosts: Vec<Mix>) -> Result<Vec<Mix>> {
        let mut has_improved = true;
        while has_improved {
            has_improved = false;
            for source in 0..hosts.len() {
                for target in (0..hosts.len()).filter(|&target| target != source) {
                    if let Some(pair) = self.best_trade(&hosts, source, target)? {
                        (hosts[source], hosts[target]) = pair;
                        has_improved = true;
                    }
                }
            }
        }
        Ok(hosts)
    }

    fn best_trade(
        &mut self,
        hosts: &[Mix],
        source: usize,
        target: usize,
    ) -> Result<Option<(Mix, Mix)>> {
        let mut lowest = self.cost(source, &hosts[source])? + self.cost(target, &hosts[target])?;
        let mut best = None;
        for trade in trades(&hosts[source], &hosts[target], self.timeline.scenario.slots_per_host())
        {
            let cost = self.cost(source, &trade.0)? + self.cost(target, &trade.1)?;
            if cost < lowest {
                lowest = cost;
                best = Some(trade);
            }
        }
        Ok(best)
    }

    fn cost(&mut self, host: usize, mix: &Mix) -> Result<Bytes> {
        Ok(self.reads_of(mix)? + self.copied_to(host, mix))
    }

    fn reads_of(&mut self, mix: &Mix) -> Result<Bytes> {
        if let Some(&reads) = self.reads.get(mix) {
            return Ok(reads);
        }
        let firsts = self.members.iter().zip(mix).flat_map(|(members, &count)| &members[..count]);
        let residents: Vec<usize> = firsts.copied().collect();
        let reads = fetched_by_host(self.timeline, self.setup, &residents)?.since(self.first_day);
        self.reads.insert(mix.clone(), reads);
        Ok(reads)
    }

    /// Each VM's host. As many as can stay where they began.
    fn placement(&self, hosts: &[Mix]) -> Vec<usize> {
        let mut placement = self.timeline.first_placement();
        for (group, members) in self.members.iter().enumerate() {
            let mut free: Vec<usize> = hosts.iter().map(|mix| mix[group]).collect();
            let mut leaving = Vec::new();
            for &vm in members {
                match &mut free[placement[vm]] {
                    0 => leaving.push(vm),
                    slots => *slots -= 1,
                }
            }
            let slots =
                free.iter().enumerate().flat_map(|(host, &slots)| std::iter::repeat_n(host, slots));
            for (vm, host) in leaving.into_iter().zip(slots) {
                placement[vm] = host;
            }
        }
        placement
    }
}

/// The two hosts after the giver has sent one VM of a group, or as many as can go. They take the taker's free slots,
/// or the slots of another group's VMs, which go the other way.
fn trades(source: &Mix, target: &Mix, slots: usize) -> Vec<(Mix, Mix)> {
    let free_slots = slots - target.iter().sum::<usize>();
    let mut trades = Vec::new();
    for sent in (0..source.len()).filter(|&group| source[group] > 0) {
        let others = (0..target.len()).filter(|&group| group != sent && target[group] > 0);
        for returned in others.map(Some).chain([None]) {
            let room = free_slots + returned.map_or(0, |group| target[group]);
            let most = source[sent].min(room);
            for count in [most.min(1), most] {
                let mut source = source.clone();
                let mut target = target.clone();
                source[sent] -= count;
                target[sent] += count;
                if let Some(group) = returned {
                    let count = count.min(target[group]);
                    target[group] -= count;
                    source[group] += count;
                }
                trades.push((source, target));
            }
        }
    }
    trades
}
