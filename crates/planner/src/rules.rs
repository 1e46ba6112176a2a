//! What the stages for VMs, disks and quotas all derive from the snapshot's rules.

use std::collections::HashSet;

use model::{RuleKind, Snapshot};

/// The positions of the VMs that a rule says to leave alone.
pub(crate) fn ignored_vms(snapshot: &Snapshot) -> HashSet<usize> {
    let rules = snapshot.rules.iter().zip(snapshot.rule_members());
    rules.filter(|(rule, _)| rule.kind == RuleKind::Ignore).flat_map(|(_, vms)| vms).collect()
}

/// Splits `0..items` into the sets that `links` connect, each in ascending order, by union-find.
pub(crate) fn connected<'l>(
    items: usize,
    links: impl Iterator<Item = &'l [usize]>,
) -> Vec<Vec<usize>> {
    fn root(parents: &mut [usize], mut item: usize) -> usize {
        while parents[item] != item {
            parents[item] = parents[parents[item]];
            item = parents[item];
        }
        item
    }
    let mut parents: Vec<usize> = (0..items).collect();
    for pair in links.flat_map(|link| link.windows(2)) {
        let first = root(&mut parents, pair[0]);
        let second = root(&mut parents, pair[1]);
        parents[first.max(second)] = first.min(second);
    }
    let mut sets = vec![Vec::new(); items];
    for item in 0..items {
        sets[root(&mut parents, item)].push(item);
    }
    sets.retain(|set| !set.is_empty());
    sets
}
