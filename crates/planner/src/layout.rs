//! One assignment of VMs to hosts, and what fits into it.

use std::collections::HashMap;

use crate::cluster::{Cluster, Load};

/// Why a host cannot take a VM.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Refusal {
    Memory,
    Vcpus,
    CpuUse,
    Apart,
    Pinned,
    /// It does not provide the need of this number.
    Lacks(usize),
    NotOnline,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    FirstPlacement,
    Maintenance,
    Sharing,
    /// To a third host, so that two full ones can trade.
    Waiting,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Step {
    pub(crate) vm: usize,
    pub(crate) from: Option<usize>,
    pub(crate) to: usize,
    pub(crate) purpose: Purpose,
}

#[derive(Clone)]
pub(crate) struct Layout<'a> {
    pub(crate) cluster: &'a Cluster<'a>,
    hosts_of: Vec<Option<usize>>,
    residents: Vec<Vec<usize>>,
    used: Vec<Load>,
    /// How many VMs of an apart rule a host has.
    apart: HashMap<(usize, usize), u32>,
}

impl<'a> Layout<'a> {
    pub(crate) fn current(cluster: &'a Cluster<'a>) -> Self {
        let mut layout = Self {
            cluster,
            hosts_of: vec![None; cluster.vms.len()],
            residents: vec![Vec::new(); cluster.hosts.len()],
            used: vec![Load::default(); cluster.hosts.len()],
            apart: HashMap::new(),
        };
        for (vm, facts) in cluster.vms.iter().enumerate() {
            layout.put(vm, facts.origin);
        }
        layout
    }

    pub(crate) fn host_of(&self, vm: usize) -> Option<usize> {
        self.hosts_of[vm]
    }

    pub(crate) fn residents(&self, host: usize) -> &[usize] {
        &self.residents[host]
    }

    pub(crate) fn used(&self, host: usize) -> Load {
        self.used[host]
    }

    /// The one host that has all of `vms`.
    pub(crate) fn common_host(&self, vms: &[usize]) -> Option<usize> {
        self.hosts_of[*vms.first()?]
            .filter(|&host| vms.iter().all(|&vm| self.hosts_of[vm] == Some(host)))
    }

    /// Puts the VM there, whether or not it fits.
    pub(crate) fn put(&mut self, vm: usize, host: Option<usize>) {
        let facts = &self.cluster.vms[vm];
        if let Some(old) = std::mem::replace(&mut self.hosts_of[vm], host) {
            self.residents[old].retain(|&resident| resident != vm);
            self.used[old] = self.used[old].minus(facts.demand);
            facts
                .apart_rules
                .iter()
                .for_each(|&rule| *self.apart.entry((rule, old)).or_default() -= 1);
        }
        if let Some(new) = host {
            self.residents[new].push(vm);
            self.used[new] = self.used[new].plus(facts.demand);
            facts
                .apart_rules
                .iter()
                .for_each(|&rule| *self.apart.entry((rule, new)).or_default() += 1);
        }
    }

    pub(crate) fn step(&mut self, vm: usize, to: usize, purpose: Purpose) -> Step {
        let from = self.hosts_of[vm];
        self.put(vm, Some(to));
        Step { vm, from, to, purpose }
    }

    /// Why the host cannot take those of `vms` that are not on it yet.
    pub(crate) fn refusal(&self, vms: &[usize], host: usize) -> Option<Refusal> {
        if !self.cluster.hosts[host].online {
            return Some(Refusal::NotOnline);
        }
        let mut demand = Load::default();
        let mut rules_met = Vec::new();
        for facts in vms
            .iter()
            .filter(|&&vm| self.hosts_of[vm] != Some(host))
            .map(|&vm| &self.cluster.vms[vm])
        {
            if facts.pinned_to.as_ref().is_some_and(|allowed| !allowed.contains(&host)) {
                return Some(Refusal::Pinned);
            }
            if let Some(&need) =
                facts.needs.iter().find(|need| !self.cluster.hosts[host].provides.contains(need))
            {
                return Some(Refusal::Lacks(need));
            }
            for &rule in &facts.apart_rules {
                if rules_met.contains(&rule)
                    || self.apart.get(&(rule, host)).is_some_and(|&present| present > 0)
                {
                    return Some(Refusal::Apart);
                }
                rules_met.push(rule);
            }
            demand = demand.plus(facts.demand);
        }
        let lacking = demand.first_lacking(self.used[host], self.cluster.hosts[host].limit)?;
        Some([Refusal::Memory, Refusal::Vcpus, Refusal::CpuUse][lacking])
    }

    pub(crate) fn hosts_with_room(&self, vms: &[usize]) -> impl Iterator<Item = usize> {
        (0..self.used.len()).filter(|&host| self.refusal(vms, host).is_none())
    }
}
