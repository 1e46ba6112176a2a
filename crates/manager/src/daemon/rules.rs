//! Gathers the rules of kindred.toml and of the VMs' own metadata.

use std::collections::BTreeMap;

use model::inventory::Domain;
use model::{Rule, RuleKind, Vm, VmName};

/// The rules for these VMs, and the names in `configured` that are of no VM.
pub(super) fn gather(
    configured: &[Rule],
    vms: &[Vm],
    domains: &[Domain],
) -> (Vec<Rule>, Vec<VmName>) {
    let (mut rules, mut unknown) = (Vec::new(), Vec::new());
    let known: std::collections::BTreeSet<&VmName> = vms.iter().map(|vm| &vm.name).collect();
    // VMs that share a name were given longer ones, and a rule for the old name holds for each of them.
    let names = vms.iter().zip(domains).map(|(vm, domain)| (&vm.name, &domain.name));
    let renamed: Vec<(&VmName, &VmName)> = names.filter(|(now, was)| now != was).collect();
    for mut rule in configured.iter().cloned() {
        let meant = renamed.iter().filter(|(_, was)| rule.vms.iter().any(|word| word.matches(was)));
        let meant: Vec<VmName> = meant.map(|&(now, _)| now.clone()).collect();
        rule.vms.retain(|name| renamed.iter().all(|&(_, was)| was != name));
        rule.vms.extend(meant);
        // A rule outlives its VMs, and still holds for the rest.
        unknown.extend(rule.vms.extract_if(.., |name| !name.is_pattern() && !known.contains(name)));
        rule.vms.sort();
        rule.vms.dedup();
        rules.push(rule);
    }
    // A label means something only within its tenant.
    let mut labelled: BTreeMap<_, Vec<VmName>> = BTreeMap::new();
    for (vm, domain) in vms.iter().zip(domains) {
        for (kind, words) in &domain.rules {
            match kind {
                RuleKind::Apart | RuleKind::Together => {
                    words.iter().for_each(|label| {
                        labelled
                            .entry((*kind, &vm.tenant, label))
                            .or_default()
                            .push(vm.name.clone())
                    });
                }
                RuleKind::Pin | RuleKind::Ignore => {
                    let hosts = words
                        .iter()
                        .filter(|_| *kind == RuleKind::Pin)
                        .filter_map(|host| host.parse().ok())
                        .collect();
                    rules.push(Rule { kind: *kind, vms: vec![vm.name.clone()], hosts });
                }
            }
        }
    }
    rules.extend(
        labelled
            .into_iter()
            .map(|((kind, ..), mut vms)| (vms.dedup(), Rule { kind, vms, hosts: Vec::new() }).1),
    );
    (rules, unknown)
}

#[cfg(test)]
mod tests {
    use model::inventory::Activity;

    use super::*;
    use crate::daemon::survey::tests::sighting;

    #[test]
    fn a_rule_follows_a_vm_that_was_renamed_for_its_twin() {
        let seen =
            sighting("h1", &[(1, "web1", Activity::Running), (2, "web2", Activity::Running)]);
        let domains = &seen.inventory.as_ref().unwrap().domains;
        let names: [VmName; 2] = ["web1 (1)", "web2"].map(|name| name.parse().unwrap());
        let vms = names.clone().map(|name| Vm::new(name, None, domains[0].memory, 1));
        let configured = domains.iter().map(|domain| domain.name.clone()).collect();
        let rule = Rule { kind: RuleKind::Apart, vms: configured, hosts: Vec::new() };
        let (rules, unknown) = gather(&[rule], &vms, domains);
        assert_eq!(rules[0].vms, names);
        assert!(unknown.is_empty());
        let rule =
            Rule { kind: RuleKind::Ignore, vms: vec!["*b?".parse().unwrap()], hosts: Vec::new() };
        assert!(gather(&[rule], &vms, domains).0[0].vms.contains(&names[0]));
    }
}
