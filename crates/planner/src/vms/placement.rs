//! One assignment of VMs to hosts, and what fits into it.

use foldhash::HashMap;
use model::Plan;

use super::cluster::Cluster;
use crate::reasons::HostRefusal;
use crate::resources::{HostResource, Load};

/// Why a stage makes a step.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    FirstPlacement,
    Maintenance,
    Pin,
    Apart,
    Together,
    Overload(HostResource),
    /// For the VM of this number, which must move.
    RoomFor(usize),
    Failover,
    Sharing,
    /// With the rest of its group, for what that saves from cold caches.
    Following,
    Balance,
    /// To a third host, so that two full ones can trade.
    Detour,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Step {
    pub(crate) vm: usize,
    pub(crate) from: Option<usize>,
    pub(crate) to: usize,
    pub(crate) purpose: Purpose,
}

/// Its answers depend only on where the VMs are, and not on the steps that led there.
#[derive(Clone)]
pub(crate) struct VmPlacement<'a> {
    pub(crate) cluster: &'a Cluster<'a>,
    hosts_of: Vec<Option<usize>>,
    /// In ascending order.
    residents: Vec<Vec<usize>>,
    used: Vec<Load>,
    /// For an apart rule and a host, how many of the rule's VMs the host has.
    apart: HashMap<(usize, usize), u32>,
}

impl<'a> VmPlacement<'a> {
    pub(crate) fn current(cluster: &'a Cluster<'a>) -> Self {
        let mut placement = Self {
            cluster,
            hosts_of: vec![None; cluster.vms.len()],
            residents: vec![Vec::new(); cluster.hosts.len()],
            used: vec![Load::default(); cluster.hosts.len()],
            apart: HashMap::default(),
        };
        for (vm, facts) in cluster.vms.iter().enumerate() {
            placement.put(vm, facts.origin);
            if let Some(host) = facts.moving_to {
                placement.count_in(vm, host);
            }
        }
        placement
    }

    pub(crate) fn after_plan(&self, plan: &Plan) -> Self {
        let mut placement = self.clone();
        let snapshot = self.cluster.snapshot;
        let vms = snapshot.vm_numbers();
        let hosts = snapshot.host_numbers();
        for (step, &vm) in plan.moves.iter().filter_map(|step| Some((step, vms.get(&step.vm)?))) {
            placement.put(vm as usize, hosts.get(&step.to).copied());
        }
        placement
    }

    pub(crate) fn host_of(&self, vm: usize) -> Option<usize> {
        self.hosts_of[vm]
    }

    pub(crate) fn residents(&self, host: usize) -> &[usize] {
        &self.residents[host]
    }

    /// The units that lie wholly on the host.
    pub(crate) fn units_on(&self, host: usize) -> impl Iterator<Item = &'a [usize]> {
        let units = self.residents[host].iter().map(|&vm| (vm, self.cluster.unit_of(vm)));
        units
            .filter(move |&(vm, unit)| unit[0] == vm && self.common_host(unit) == Some(host))
            .map(|(_, unit)| unit)
    }

    /// Its VMs, unit by unit. Of a unit that is split, the part that is here.
    pub(crate) fn groups_on(&self, host: usize) -> Vec<Vec<usize>> {
        let mut vms = self.residents[host].clone();
        let unit = |vm: &usize| self.cluster.vms[*vm].unit;
        vms.sort_by_key(unit);
        vms.chunk_by(|a, b| unit(a) == unit(b)).map(<[usize]>::to_vec).collect()
    }

    pub(crate) fn used(&self, host: usize) -> Load {
        self.used[host]
    }

    pub(crate) fn free(&self, host: usize) -> Load {
        self.cluster.hosts[host].limit.minus(self.used[host])
    }

    pub(crate) fn excess(&self, host: usize) -> Load {
        self.used[host].minus(self.cluster.hosts[host].limit)
    }

    pub(crate) fn online_hosts(&self) -> impl Iterator<Item = usize> + use<'a> {
        let hosts = &self.cluster.hosts;
        (0..hosts.len()).filter(|&host| hosts[host].online)
    }

    /// The one host that has all of `vms`.
    pub(crate) fn common_host(&self, vms: &[usize]) -> Option<usize> {
        self.hosts_of[*vms.first()?]
            .filter(|&host| vms.iter().all(|&vm| self.hosts_of[vm] == Some(host)))
    }

    /// Whether the VM shares its host with one that it must stay apart from.
    pub(crate) fn is_in_conflict(&self, vm: usize) -> bool {
        let mut rules = self.cluster.vms[vm].apart_rules.iter();
        self.hosts_of[vm].is_some_and(|host| rules.any(|&rule| self.apart[&(rule, host)] > 1))
    }

    fn count_in(&mut self, vm: usize, host: usize) {
        let facts = &self.cluster.vms[vm];
        self.used[host] = self.used[host].plus(facts.demand);
        for &rule in &facts.apart_rules {
            *self.apart.entry((rule, host)).or_default() += 1;
        }
    }

    /// Puts the VM there, whether or not it fits.
    pub(crate) fn put(&mut self, vm: usize, host: Option<usize>) {
        let facts = &self.cluster.vms[vm];
        if let Some(old) = std::mem::replace(&mut self.hosts_of[vm], host) {
            let place = self.residents[old].partition_point(|&resident| resident < vm);
            self.residents[old].remove(place);
            self.used[old] = self.used[old].minus(facts.demand);
            for &rule in &facts.apart_rules {
                *self.apart.entry((rule, old)).or_default() -= 1;
            }
        }
        if let Some(new) = host {
            let place = self.residents[new].partition_point(|&resident| resident < vm);
            self.residents[new].insert(place, vm);
            self.count_in(vm, new);
        }
    }

    /// Moves those of `vms` that are not there yet.
    pub(crate) fn step(&mut self, vms: &[usize], to: usize, purpose: Purpose) -> Vec<Step> {
        let steps = vms.iter().map(|&vm| Step { vm, from: self.hosts_of[vm], to, purpose });
        let steps: Vec<Step> = steps.filter(|step| step.from != Some(to)).collect();
        for step in steps.iter() {
            self.put(step.vm, Some(to));
        }
        steps
    }

    pub(crate) fn undo(&mut self, steps: &[Step]) {
        for step in steps.iter().rev() {
            self.put(step.vm, step.from);
        }
    }

    /// Why the host cannot take those of `vms` that are not on it yet. What no move could change comes first.
    pub(crate) fn refusal(&self, vms: &[usize], host: usize) -> Option<HostRefusal<usize>> {
        let host_facts = &self.cluster.hosts[host];
        if !host_facts.online {
            return Some(HostRefusal::NotOnline);
        }
        let mut demand = Load::default();
        let mut rules_met = Vec::new();
        let mut conflict = false;
        for &vm in vms.iter().filter(|&&vm| self.hosts_of[vm] != Some(host)) {
            let facts = &self.cluster.vms[vm];
            if facts.pinned_to.as_ref().is_some_and(|allowed| !allowed.contains(&host)) {
                return Some(HostRefusal::Pinned);
            }
            if let Some(requirement) = self.cluster.requirements.first_unmet(vm, host) {
                return Some(HostRefusal::Lacks(requirement));
            }
            for &rule in &facts.apart_rules {
                conflict |= rules_met.contains(&rule)
                    || self.apart.get(&(rule, host)).is_some_and(|&present| present > 0);
                if vms.len() > 1 {
                    rules_met.push(rule);
                }
            }
            demand = demand.plus(facts.demand);
        }
        conflict.then_some(HostRefusal::Apart).or_else(|| {
            demand.first_lacking(self.used[host], host_facts.limit).map(HostRefusal::Full)
        })
    }

    pub(crate) fn fits(&self, vms: &[usize], host: usize) -> bool {
        self.refusal(vms, host).is_none()
    }

    /// Whether moving other VMs away could make them fit.
    pub(crate) fn could_fit(&self, vms: &[usize], host: usize) -> bool {
        let is_small_enough = || {
            self.cluster
                .demand(vms)
                .first_lacking(Load::default(), self.cluster.hosts[host].limit)
                .is_none()
        };
        matches!(self.refusal(vms, host), None | Some(HostRefusal::Full(_) | HostRefusal::Apart))
            && is_small_enough()
    }

    /// Whether taking `other` off the host would help `vms` to fit there.
    pub(crate) fn is_in_the_way(&self, other: &[usize], vms: &[usize], host: usize) -> bool {
        let rules = |vms: &[usize]| {
            vms.iter().flat_map(|&vm| self.cluster.vms[vm].apart_rules.clone()).collect::<Vec<_>>()
        };
        match self.refusal(vms, host) {
            Some(HostRefusal::Full(resource)) => self.cluster.demand(other)[resource] > 0,
            Some(HostRefusal::Apart) => rules(other).iter().any(|rule| rules(vms).contains(rule)),
            _ => false,
        }
    }

    pub(crate) fn hosts_with_room(&self, vms: &[usize]) -> impl Iterator<Item = usize> {
        (0..self.used.len()).filter(|&host| self.fits(vms, host))
    }

    /// Another host with room, in the same rack as `host` if there is one.
    pub(crate) fn nearest_with_room(&self, vms: &[usize], host: usize) -> Option<usize> {
        let others = || (host + 1..self.used.len()).chain(0..host);
        let near = others()
            .filter(|&other| self.cluster.distance(host, other) < 2.0)
            .find(|&other| self.fits(vms, other));
        near.or_else(|| others().find(|&other| self.fits(vms, other)))
    }
}
