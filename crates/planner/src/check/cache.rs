//! Judges a plan's changes of the cache.

use std::collections::HashSet;

use model::{CacheChange, HostState, Plan, RuleKind, Snapshot};

use super::violation::{CacheViolation, Violation};

pub(super) fn check(snapshot: &Snapshot, plan: &Plan) -> Result<(), Violation> {
    if plan.cache_changes.is_empty() {
        return Ok(());
    }
    let numbers = snapshot.vm_numbers();
    let rules = snapshot.rules.iter().zip(snapshot.rule_members());
    let ignoring = rules.filter(|(rule, _)| rule.kind == RuleKind::Ignore);
    let ignored: HashSet<usize> = ignoring.flat_map(|(_, members)| members).collect();
    let max_steps = snapshot.policy.max_moves.map_or(usize::MAX, |max| max as usize);
    let mut changed = HashSet::new();
    for CacheChange { vm: name, action, .. } in &plan.cache_changes {
        let refuse = |cause| Err(Violation::Cache { vm: name.clone(), cause });
        let Some(number) = numbers.get(name).map(|&number| number as usize) else {
            return refuse(CacheViolation::UnknownVm);
        };
        let vm = &snapshot.vms[number];
        let host = snapshot.hosts.iter().find(|host| Some(&host.name) == vm.host.as_ref());
        if vm.cache_action != Some(*action) || ignored.contains(&number) || !changed.insert(number)
        {
            return refuse(CacheViolation::NotAllowed);
        }
        if host.is_none_or(|host| host.state == HostState::Offline) {
            return refuse(CacheViolation::HostOffline);
        }
        if changed.len() > max_steps {
            return refuse(CacheViolation::MaxMoves);
        }
    }
    Ok(())
}
