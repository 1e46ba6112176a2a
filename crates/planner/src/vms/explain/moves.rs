//! Finds the reason to give for each step.

use model::{Bytes, Code, Move};

use crate::reasons::{HostMerit, MoveCause, MoveReason, MoveSaving, SharedReads};
use crate::vms::overlap::OverlapIndex;
use crate::vms::placement::{Purpose, Step, VmPlacement};

/// `end` is where the whole plan leads.
pub(super) fn describe(
    end: &VmPlacement,
    overlaps: &mut OverlapIndex,
    step: &Step,
    saving: MoveSaving,
) -> Move {
    let cluster = end.cluster;
    let shared_reads = match step.purpose {
        Purpose::Detour => None,
        _ => shared_reads(end, overlaps, step.vm, step.to),
    };
    let reason = MoveReason {
        cause: cause(end, step, shared_reads.as_ref(), saving),
        shared_reads,
        saving,
        copied: Bytes::new(cluster.copied(step.vm)),
    };
    Move {
        vm: cluster.vm_name(step.vm),
        from: step.from.map(|host| cluster.host_name(host)),
        to: cluster.host_name(step.to),
        reason: reason.to_string(),
        code: Code::of(&reason.cause),
    }
}

fn cause(
    end: &VmPlacement,
    step: &Step,
    shared_reads: Option<&SharedReads>,
    saving: MoveSaving,
) -> MoveCause {
    let cluster = end.cluster;
    // Only a first placement has no host to leave, and its cause names none.
    let host = cluster.host_name(cluster.vms[step.vm].origin.or(step.from).unwrap_or(step.to));
    let together_rule = || MoveCause::TogetherRule { with: cluster.tied_vm_names(step.vm) };
    match step.purpose {
        Purpose::FirstPlacement => {
            MoveCause::FirstPlacement(merit(end, step, shared_reads.cloned()))
        }
        Purpose::Maintenance => MoveCause::Maintenance { host },
        Purpose::Pin => MoveCause::PinRule { host },
        Purpose::Apart => MoveCause::ApartRule { host },
        Purpose::Together => together_rule(),
        Purpose::Overload(resource) => MoveCause::Overload { host, resource },
        Purpose::RoomFor(other) => MoveCause::MakesRoom { host, for_vm: cluster.vm_name(other) },
        Purpose::Failover => MoveCause::Failover,
        Purpose::Balance => MoveCause::Balance,
        Purpose::Detour => MoveCause::Detour,
        Purpose::Sharing | Purpose::Following if shared_reads.is_some() => MoveCause::Sharing,
        Purpose::Sharing if !saving.is_zero() => MoveCause::CrowdedCache { host },
        Purpose::Sharing | Purpose::Following if cluster.unit_of(step.vm).len() > 1 => {
            together_rule()
        }
        Purpose::Sharing => MoveCause::MakesRoomForSharing { host },
        Purpose::Following => MoveCause::FollowsGroup,
    }
}

/// What speaks for the target of a first placement.
pub(super) fn merit(
    end: &VmPlacement,
    step: &Step,
    shared_reads: Option<SharedReads>,
) -> HostMerit {
    if let Some(shared_reads) = shared_reads {
        return HostMerit::SharesData(shared_reads);
    }
    let vms = &end.cluster.snapshot.vms;
    let image = &vms[step.vm].image;
    let is_clone =
        |&other: &usize| other != step.vm && image.is_some() && vms[other].image == *image;
    let clones = end.cluster.vm_names(end.residents(step.to).iter().copied().filter(is_clone));
    if clones.is_empty() { HostMerit::Fits } else { HostMerit::SameImage { clones } }
}

/// What the VM has in common with those on the host. `None` below 1%.
///
/// It names only the VMs that share at least a quarter as much with it as the closest one does.
pub(super) fn shared_reads(
    placement: &VmPlacement,
    overlaps: &mut OverlapIndex,
    vm: usize,
    host: usize,
) -> Option<SharedReads> {
    overlaps.select(&[vm]);
    let neighbours = overlaps.alike(placement.residents(host), 1);
    let shared: Vec<(usize, u64)> = neighbours.filter(|&(other, _)| other != vm).collect();
    let max_common = shared.iter().map(|&(_, common)| common).max()?;
    let partners: Vec<usize> = shared
        .iter()
        .filter(|&&(_, common)| common >= max_common.div_ceil(4))
        .map(|&(other, _)| other)
        .collect();
    let common = overlaps.common_with_any(&partners);
    let percent = 100.0 * common as f64 / placement.cluster.vms[vm].blocks_read as f64;
    (percent >= 1.0).then(|| SharedReads { percent, with: placement.cluster.vm_names(partners) })
}
