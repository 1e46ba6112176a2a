//! An operator's questions about one VM: where to put it, and why it stays.

use model::{Move, Plan, Sentence, Snapshot, VmState};

use super::{moves, storm_notes, uncached, unmet};
use crate::reasons::{MoveSaving, NoHostCause, OtherHost, VmExplanation};
use crate::vms::cluster::Cluster;
use crate::vms::overlap::OverlapIndex;
use crate::vms::placement::{Purpose, VmPlacement};
use crate::vms::stages::required;
use crate::vms::traffic;
use crate::{Placed, render};

/// The best host for `snapshot.vms[vm]`, which has none, with no other VM moved. The error says why there is none.
pub fn find_host(snapshot: &Snapshot, vm: usize) -> Result<Placed<Move>, Sentence> {
    let cluster = Cluster::new(snapshot);
    let mut placement = VmPlacement::current(&cluster);
    let unit_hosts: Vec<usize> =
        cluster.unit_of(vm).iter().filter_map(|&other| placement.host_of(other)).collect();
    let suits = |host| unit_hosts.is_empty() || unit_hosts.contains(&host);
    let Some(host) = required::best_host(&placement, &[vm], suits) else {
        return Err(Sentence::of(&why_no_host(&placement, vm)));
    };
    let Some(step) = placement.step(&[vm], host, Purpose::FirstPlacement).pop() else {
        return Err(Sentence::of(&NoHostCause::AlreadyPlaced));
    };
    let mut overlaps = OverlapIndex::new(&cluster);
    let shared_reads = moves::shared_reads(&placement, &mut overlaps, vm, host);
    Ok(Placed {
        step: moves::describe(&placement, &mut overlaps, &step, MoveSaving::NONE),
        merit: Sentence::of(&moves::merit(&placement, &step, shared_reads)),
    })
}

fn why_no_host(placement: &VmPlacement, vm: usize) -> NoHostCause {
    if placement.hosts_with_room(&[vm]).next().is_some() {
        return NoHostCause::NoRoomBeside { vms: placement.cluster.tied_vm_names(vm) };
    }
    unmet::refusals(placement, &[vm], None).map_or(NoHostCause::NoHosts, NoHostCause::HostsRefuse)
}

/// Why `snapshot.vms[vm]` stays where it is under this plan, as whole sentences.
pub fn explain_vm(snapshot: &Snapshot, plan: &Plan, vm: usize) -> Vec<Sentence> {
    let unmet = plan.unmet.iter().filter(|unmet| unmet.is_about_vm(&snapshot.vms[vm].name));
    let unmet: Vec<Sentence> = unmet.map(render::unmet_of_vm).collect();
    if !unmet.is_empty() {
        return unmet;
    }
    let cluster = Cluster::new(snapshot);
    let end = VmPlacement::current(&cluster).after_plan(plan);
    let Some(home) = end.host_of(vm) else { return Vec::new() };
    why_it_stays(&end, vm, home, !plan.moves.is_empty()).iter().map(Sentence::of).collect()
}

fn why_it_stays(
    end: &VmPlacement,
    vm: usize,
    home: usize,
    after_moves: bool,
) -> Vec<VmExplanation> {
    let cluster = end.cluster;
    if let Some(hold) = unmet::hold(cluster, vm) {
        return vec![VmExplanation::Immovable(hold)];
    }
    let mut reasons = Vec::new();
    if cluster.snapshot.vms[vm].resting {
        reasons.push(VmExplanation::Cooldown);
    }
    if cluster.snapshot.vms[vm].unmeasured {
        reasons.push(VmExplanation::Unmeasured);
    }
    reasons.extend(cluster.vms[vm].storm_hold.map(VmExplanation::Storm));
    let mut overlaps = OverlapIndex::new(cluster);
    let mut uncached = None;
    if let Some(shared_reads) = moves::shared_reads(end, &mut overlaps, vm, home) {
        reasons.push(VmExplanation::SharesDataHere { shared_reads, after_moves });
        uncached = uncached::cause(end, vm, home);
    }
    let best_move = why_not_the_best_move(end, &mut overlaps, vm, home);
    if let Some(VmExplanation::MoveSavesNothing(other)) = &best_move {
        let host = cluster.snapshot.host_numbers()[&other.name];
        uncached = uncached::cause(end, vm, host).or(uncached);
    }
    reasons.push(best_move.unwrap_or_else(|| why_no_sharing(cluster, vm)));
    reasons.extend(uncached.map(VmExplanation::Uncached));
    reasons.extend(
        unmet::refusals(end, cluster.unit_of(vm), Some(home)).map(VmExplanation::HostsRefuse),
    );
    reasons
}

/// `None` if the VM shares data with no VM on another host.
fn why_not_the_best_move(
    end: &VmPlacement,
    overlaps: &mut OverlapIndex,
    vm: usize,
    home: usize,
) -> Option<VmExplanation> {
    let cluster = end.cluster;
    let unit = cluster.unit_of(vm);
    // No move for sharing is weighed for a unit that is split.
    end.common_host(unit)?;
    let others = (0..cluster.hosts.len()).filter(|&host| host != home);
    let candidates = others.filter_map(|host| {
        let shared_reads = moves::shared_reads(end, overlaps, vm, host)?;
        Some((traffic::saved_by_moving(end, unit, host), host, shared_reads))
    });
    let (saved, host, shared_reads) =
        candidates.max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)))?;

    let cost: f64 = unit.iter().map(|&vm| cluster.move_cost(vm, Some(home), host)).sum();
    let payback = cluster.payback([vm], saved, cost);
    let other = OtherHost { name: cluster.host_name(host), shared_reads };
    Some(if payback.saved.is_zero() {
        VmExplanation::MoveSavesNothing(other)
    } else if saved <= cost {
        VmExplanation::MoveUnprofitable(other, payback)
    } else if let Some(refusal) = end.refusal(unit, host) {
        VmExplanation::MoveRefused(other, unmet::with_requirement(cluster, refusal))
    } else if cluster.vms[vm].storm_hold.is_some() {
        VmExplanation::MoveHeldForStorm(other, payback)
    } else {
        VmExplanation::MoveDeferred(other, payback)
    })
}

fn why_no_sharing(cluster: &Cluster, vm: usize) -> VmExplanation {
    if storm_notes::was_in_single_burst(cluster.snapshot, vm) {
        VmExplanation::SingleBurst
    } else if cluster.vms[vm].blocks_read > 0 {
        VmExplanation::NoSharing
    } else if cluster.snapshot.vms[vm].state == VmState::Stopped {
        VmExplanation::Stopped
    } else {
        VmExplanation::NoReads
    }
}
