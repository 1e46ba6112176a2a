//! Searches for the fixed placement that reads least from storage.
//!
//! It uses nothing of the planner. It knows the whole week and each VM's group, and judges a host by replaying the
//! week through its cache. VMs of one group count as interchangeable, so a host is described by how many of each it has.

use anyhow::Result;
use foldhash::HashMap;
use model::Bytes;

use super::host_cache::{CacheSetup, fetched_by_host, storage_reads};
use super::timeline::{Daily, Timeline};

/// For each group, how many of its VMs a host has.
type Mix = Vec<usize>;

/// The storage reads of the placement that reads least from `first_day` on.
pub(super) fn best_reads(
    timeline: &Timeline,
    setup: CacheSetup,
    first_day: usize,
) -> Result<Daily> {
    let mut members = vec![Vec::new(); timeline.scenario.groups.len()];
    for (vm, guest) in timeline.guests.iter().enumerate() {
        members[guest.group].push(vm);
    }
    let mut search = Search { timeline, setup, first_day, members, costs: HashMap::default() };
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

struct Search<'a> {
    timeline: &'a Timeline<'a>,
    setup: CacheSetup,
    first_day: usize,
    /// The VMs of each group.
    members: Vec<Vec<usize>>,
    costs: HashMap<Mix, Bytes>,
}

impl Search<'_> {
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
            for giver in 0..hosts.len() {
                for taker in (0..hosts.len()).filter(|&taker| taker != giver) {
                    if let Some(pair) = self.best_trade(&hosts[giver], &hosts[taker])? {
                        (hosts[giver], hosts[taker]) = pair;
                        has_improved = true;
                    }
                }
            }
        }
        Ok(hosts)
    }

    fn best_trade(&mut self, giver: &Mix, taker: &Mix) -> Result<Option<(Mix, Mix)>> {
        let mut lowest = self.cost(giver)? + self.cost(taker)?;
        let mut best = None;
        for trade in trades(giver, taker, self.timeline.scenario.slots_per_host()) {
            let cost = self.cost(&trade.0)? + self.cost(&trade.1)?;
            if cost < lowest {
                lowest = cost;
                best = Some(trade);
            }
        }
        Ok(best)
    }

    fn cost(&mut self, mix: &Mix) -> Result<Bytes> {
        if let Some(&cost) = self.costs.get(mix) {
            return Ok(cost);
        }
        let firsts = self.members.iter().zip(mix).flat_map(|(members, &count)| &members[..count]);
        let residents: Vec<usize> = firsts.copied().collect();
        let cost = fetched_by_host(self.timeline, self.setup, &residents)?.since(self.first_day);
        self.costs.insert(mix.clone(), cost);
        Ok(cost)
    }

    /// Each VM's host.
    fn placement(&self, hosts: &[Mix]) -> Vec<usize> {
        let mut placement = vec![0; self.timeline.guests.len()];
        for (group, members) in self.members.iter().enumerate() {
            let slots = hosts
                .iter()
                .enumerate()
                .flat_map(|(host, mix)| std::iter::repeat_n(host, mix[group]));
            for (&vm, host) in members.iter().zip(slots) {
                placement[vm] = host;
            }
        }
        placement
    }
}

/// The two hosts after the giver has sent one VM of a group, or as many as can go. They take the taker's free slots,
/// or the slots of another group's VMs, which go the other way.
fn trades(giver: &Mix, taker: &Mix, slots: usize) -> Vec<(Mix, Mix)> {
    let free_slots = slots - taker.iter().sum::<usize>();
    let mut trades = Vec::new();
    for sent in (0..giver.len()).filter(|&group| giver[group] > 0) {
        let others = (0..taker.len()).filter(|&group| group != sent && taker[group] > 0);
        for returned in others.map(Some).chain([None]) {
            let room = free_slots + returned.map_or(0, |group| taker[group]);
            let most = giver[sent].min(room);
            for count in [most.min(1), most] {
                let (mut giver, mut taker) = (giver.clone(), taker.clone());
                giver[sent] -= count;
                taker[sent] += count;
                if let Some(group) = returned {
                    let count = count.min(taker[group]);
                    taker[group] -= count;
                    giver[group] += count;
                }
                trades.push((giver, taker));
            }
        }
    }
    trades
}
