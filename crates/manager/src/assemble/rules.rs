//! Gathers the rules of kindred.toml and of the VMs' own metadata. A rule outlives its VMs and disks, and still holds
//! for the rest.

use std::collections::{BTreeMap, HashSet};

use model::inventory::Domain;
use model::{Disk, DiskName, DiskRule, Rule, RuleKind, Vm, VmName};

/// Gives the rules for these VMs, and the names in `configured` that no VM has.
pub(super) fn for_vms(
    configured: &[Rule],
    vms: &[Vm],
    domains: &[Domain],
) -> (Vec<Rule>, Vec<VmName>) {
    let known: HashSet<&VmName> = vms.iter().map(|vm| &vm.name).collect();
    // VMs that share a name were given longer ones, and a rule for the old name holds for each of them.
    let names = vms.iter().zip(domains).map(|(vm, domain)| (&vm.name, &domain.name));
    let renamed: Vec<(&VmName, &VmName)> = names.filter(|(new, old)| new != old).collect();
    let mut rules = configured.to_vec();
    let mut unknown = Vec::new();
    for rule in &mut rules {
        let meant = renamed.iter().filter(|(_, old)| rule.vms.iter().any(|word| word.matches(old)));
        let meant: Vec<VmName> = meant.map(|&(new, _)| new.clone()).collect();
        rule.vms.retain(|name| renamed.iter().all(|&(_, old)| old != name));
        rule.vms.extend(meant);
        unknown.extend(rule.vms.extract_if(.., |name| !name.is_pattern() && !known.contains(name)));
        rule.vms.sort();
        rule.vms.dedup();
    }
    rules.extend(from_metadata(vms, domains));
    (rules, unknown)
}

fn from_metadata(vms: &[Vm], domains: &[Domain]) -> Vec<Rule> {
    let mut rules = Vec::new();
    // A label means something only within its tenant.
    let mut labelled: BTreeMap<_, Vec<VmName>> = BTreeMap::new();
    for (vm, domain) in vms.iter().zip(domains) {
        for &(kind, ref words) in &domain.rules {
            let for_this_vm = |hosts| Rule { kind, vms: vec![vm.name.clone()], hosts };
            match kind {
                RuleKind::Apart | RuleKind::Together => {
                    for label in words {
                        let group = labelled.entry((kind, &vm.tenant, label)).or_default();
                        group.push(vm.name.clone());
                    }
                }
                RuleKind::Pin => {
                    let hosts = words.iter().filter_map(|host| host.parse().ok());
                    rules.push(for_this_vm(hosts.collect()));
                }
                RuleKind::Ignore => rules.push(for_this_vm(Vec::new())),
            }
        }
    }
    for ((kind, ..), mut vms) in labelled {
        vms.dedup();
        rules.push(Rule { kind, vms, hosts: Vec::new() });
    }
    rules
}

/// Gives the rules for these disks, and the names in `configured` that no disk has.
pub(super) fn for_disks(configured: &[DiskRule], disks: &[Disk]) -> (Vec<DiskRule>, Vec<DiskName>) {
    let known: HashSet<_> = disks.iter().map(|disk| &disk.name).collect();
    let mut rules = configured.to_vec();
    let mut unknown = Vec::new();
    for rule in &mut rules {
        let is_unknown = |name: &mut DiskName| !name.is_pattern() && !known.contains(name);
        unknown.extend(rule.disks.extract_if(.., is_unknown));
        rule.disks.sort();
        rule.disks.dedup();
    }
    (rules, unknown)
}

#[cfg(test)]
mod tests {
    use model::inventory::Activity::Running;

    use super::*;
    use crate::records::examples::host;

    #[test]
    fn a_rule_follows_a_vm_that_was_renamed_for_its_twin() {
        let host = host("h1", &[(1, "web1", Running), (2, "web2", Running)]);
        let domains = host.domains();
        let names: [VmName; 2] = ["web1 (1)", "web2"].map(|name| name.parse().unwrap());
        let vms = names.clone().map(|name| Vm::new(name, None, domains[0].memory, 1));
        let configured = domains.iter().map(|domain| domain.name.clone()).collect();
        let rule = Rule { kind: RuleKind::Apart, vms: configured, hosts: Vec::new() };
        let (rules, unknown) = for_vms(&[rule], &vms, domains);
        assert_eq!(rules[0].vms, names);
        assert!(unknown.is_empty());
        let rule =
            Rule { kind: RuleKind::Ignore, vms: vec!["*b?".parse().unwrap()], hosts: Vec::new() };
        assert!(for_vms(&[rule], &vms, domains).0[0].vms.contains(&names[0]));
    }
}
