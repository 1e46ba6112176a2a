//! Plans which VMs' disks go behind the cache, are refreshed there, or leave it.

use std::collections::HashSet;

use model::{
    Blocks, Bytes, CacheAction, CacheChange, CacheKind, Code, HostState, Plan, Sentence, Snapshot,
};

use super::draft;
use super::explain::missing_caches::{steady_traffic, storm_traffic};
use crate::max_steps;
use crate::reasons::{CacheReason, CacheSaving, Note};
use crate::rules::ignored_vms;

/// No disk is attached for less. Idle guests read as much.
const MIN_SAVING: Bytes = Bytes::mib(1);

/// Adds the changes to a plan that moves nothing.
pub(crate) fn extend(snapshot: &Snapshot, plan: &mut Plan) {
    if plan.step_count() > 0 || snapshot.vms.iter().all(|vm| vm.cache_action.is_none()) {
        return;
    }
    let mut reasons = Vec::new();
    let mut to_attach = Vec::new();
    let shared = shared_bytes(snapshot);
    for (vm, action, has_cache) in candidates(snapshot) {
        match action {
            CacheAction::Detach => reasons.push((vm, action, CacheReason::Excluded)),
            CacheAction::Refresh => reasons.push((vm, action, CacheReason::OverlayGrown)),
            _ if has_cache && shared[vm] >= MIN_SAVING => to_attach.push((vm, action)),
            _ => {}
        }
    }
    reasons.truncate(max_steps(snapshot));
    to_attach.sort_by_key(|&(vm, _)| std::cmp::Reverse(shared[vm]));
    to_attach.truncate(max_steps(snapshot) - reasons.len());

    let attached: Vec<usize> = to_attach.iter().map(|&(vm, _)| vm).collect();
    if let Some((at_once, in_the_end)) = savings(snapshot, &attached) {
        let all_shared: Bytes = attached.iter().map(|&vm| shared[vm]).sum();
        for (vm, action) in to_attach {
            let share = shared[vm].get() as f64 / all_shared.get() as f64;
            let saving = CacheSaving {
                per_epoch: in_the_end.per_epoch.scaled(share),
                in_storms: in_the_end.in_storms.scaled(share),
                ..in_the_end
            };
            reasons.push((vm, action, CacheReason::SharesReads { shared: shared[vm], saving }));
        }
        plan.saved_bytes_per_epoch = at_once.per_epoch;
        plan.add_note(Sentence::of(&Note::AttachingSaves { at_once, in_the_end }));
    }
    reasons.sort_by_key(|&(vm, ..)| vm);
    let change = |(vm, action, reason): (usize, CacheAction, CacheReason)| CacheChange {
        vm: snapshot.vms[vm].name.clone(),
        action,
        reason: reason.to_string(),
        code: Code::of(&reason),
    };
    plan.cache_changes = reasons.into_iter().map(change).collect();
}

/// The VMs that a plan may change, each with whether its host has a content cache.
fn candidates(snapshot: &Snapshot) -> Vec<(usize, CacheAction, bool)> {
    let ignored: HashSet<usize> = ignored_vms(snapshot).into_iter().collect();
    let host_numbers = snapshot.host_numbers();
    let vms = snapshot.vms.iter().enumerate().filter(|(number, _)| !ignored.contains(number));
    let candidates = vms.filter_map(|(number, vm)| {
        let host = &snapshot.hosts[*host_numbers.get(vm.host.as_ref()?)?];
        let is_steady = host.state == HostState::Online && vm.moving_to.is_none();
        is_steady.then_some((number, vm.cache_action?, host.cache == CacheKind::Content))
    });
    candidates.collect()
}

/// For each VM, how much of what it reads in an epoch and in its recurring storms another VM reads too.
fn shared_bytes(snapshot: &Snapshot) -> Vec<Bytes> {
    let storms = snapshot.history.iter().flat_map(|history| &history.storms);
    let in_storms = storms.flat_map(|storm| snapshot.storm_classes(&storm.sharing).classes);
    let mut shared = vec![Bytes::ZERO; snapshot.vms.len()];
    let classes = snapshot.classes().classes.into_iter().chain(in_storms);
    for class in classes.filter(|class| class.readers.len() > 1) {
        for &vm in &class.readers {
            shared[vm as usize] += Blocks::new(class.count).bytes();
        }
    }
    shared
}

/// What attaching these VMs saves where they are, and with the moves that then pay. `None` if that is not worth it.
fn savings(snapshot: &Snapshot, attached: &[usize]) -> Option<(CacheSaving, CacheSaving)> {
    attached.first()?;
    // What the caches were seen to fetch says nothing about reads that bypass them.
    let mut changed = snapshot.clone();
    for host in &mut changed.hosts {
        host.fetched = None;
    }
    let today = draft(&changed);
    for &vm in attached {
        changed.vms[vm].cached = true;
    }
    let after = draft(&changed);
    let unmoved_storms: Bytes =
        after.storms.iter().map(|storm| storm.later_bytes + storm.saved_bytes).sum();
    let at_once = CacheSaving {
        per_epoch: steady_traffic(&today) - after.fetched_bytes_per_epoch,
        in_storms: storm_traffic(&today) - unmoved_storms,
        storms: today.storms.len(),
        moves: 0,
    };
    let in_the_end = CacheSaving {
        per_epoch: steady_traffic(&today) - steady_traffic(&after),
        in_storms: storm_traffic(&today) - storm_traffic(&after),
        moves: after.moves.len(),
        ..at_once
    };
    (in_the_end.per_epoch + in_the_end.in_storms >= MIN_SAVING).then_some((at_once, in_the_end))
}
