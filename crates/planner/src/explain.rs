//! Puts steps into words and real units.

use model::text::list;
use model::{Bytes, Move, Plan};

use crate::cluster::Resource;
use crate::layout::{Layout, Purpose, Step};
use crate::ledger::Ledger;
use crate::likeness::Likeness;
use crate::{storms, traffic, unmet};

/// What one VM's move saves.
#[derive(Clone, Copy, Default)]
pub(crate) struct Saving {
    per_epoch: Bytes,
    per_storm: Bytes,
}

/// What would be lost if one VM alone went back, in bytes per epoch.
#[derive(Clone, Copy, Default)]
struct Loss {
    steady: f64,
    in_storms: f64,
}

impl Loss {
    fn of(ledger: &mut Ledger, end: &Layout, vm: usize, origin: usize) -> Self {
        let cluster = end.cluster;
        let whole = -ledger.gain(&[vm], origin) - cluster.move_cost(vm, end.host_of(vm), origin);
        let in_storms = match cluster.vms[vm].storm_weight > 0.0 {
            true => -traffic::saved_in_storms_by_moving(end, &[vm], origin),
            false => 0.0,
        };
        Self { steady: (whole - in_storms).max(0.0), in_storms: in_storms.max(0.0) }
    }
}

/// For each step. Moves that need each other would each claim what they save together, so the claims are scaled down
/// to what the plan saves.
fn savings(start: &Layout, end: &Layout, steps: &[Step], saved: Loss) -> Vec<Saving> {
    let bytes = |bytes: f64| Bytes::new(bytes.round() as u64);
    let mut ledger = Ledger::new(end);
    let loss = |step: &Step| match (start.host_of(step.vm), step.purpose) {
        (Some(origin), Purpose::Sharing) => Loss::of(&mut ledger, end, step.vm, origin),
        _ => Loss::default(),
    };
    let losses: Vec<Loss> = steps.iter().map(loss).collect();
    let scale = |part: fn(&Loss) -> f64| {
        let claimed: f64 = losses.iter().map(part).sum();
        // Where other moves cost more than these save, the plan's figure is no measure of them.
        if part(&saved) > 0.0 { (part(&saved) / claimed).min(1.0) } else { 1.0 }
    };
    let (steady, in_storms) = (scale(|loss| loss.steady), scale(|loss| loss.in_storms));
    let saving = |(step, loss): (&Step, &Loss)| match (start.host_of(step.vm), step.purpose) {
        (Some(origin), Purpose::Following) => {
            let lost = -traffic::saved_when_cold_by_moving(end, &[step.vm], origin);
            Saving { per_epoch: bytes(lost), ..Saving::default() }
        }
        _ => {
            let weight = end.cluster.vms[step.vm].storm_weight.max(f64::MIN_POSITIVE);
            Saving {
                per_epoch: bytes(steady * loss.steady),
                per_storm: bytes(in_storms * loss.in_storms / weight),
            }
        }
    };
    steps.iter().zip(&losses).map(saving).collect()
}

impl Saving {
    fn is_zero(self) -> bool {
        self.per_epoch.is_zero() && self.per_storm.is_zero()
    }
}

pub(crate) fn plan(start: &Layout, steps: &[Step]) -> Plan {
    let (cluster, mut end) = (start.cluster, start.clone());
    steps.iter().for_each(|step| end.put(step.vm, Some(step.to)));
    // A VM that had no host had no traffic to save.
    let mut compared = end.clone();
    steps.iter().filter(|step| step.from.is_none()).for_each(|step| compared.put(step.vm, None));
    let [warm, cold] = [traffic::total, traffic::total_when_cold].map(|total| {
        let before = total(start);
        [before, before - total(&compared)].map(|bytes| Bytes::new(bytes as u64))
    });
    let saved = Loss {
        steady: warm[1].get() as f64,
        in_storms: traffic::total_in_storms(start) - traffic::total_in_storms(&compared),
    };
    let mut likeness = Likeness::new(cluster);
    let moves = steps.iter().zip(savings(start, &end, steps, saved));
    let moves = moves.map(|(step, saving)| describe(&end, &mut likeness, step, saving));
    let moves = moves.collect();
    let is_cut_short = cluster.snapshot.policy.max_moves.is_some();
    Plan {
        moves,
        storms: storms::forecasts(start, &compared, steps),
        unmet: unmet::all(&mut end, is_cut_short),
        fetched_bytes_per_epoch: warm[0],
        saved_bytes_per_epoch: warm[1],
        cold_fetched_bytes: cold[0],
        cold_saved_bytes: cold[1],
        moved_bytes: steps
            .iter()
            .filter(|step| step.from.is_some())
            .map(|step| Bytes::new(cluster.copied(step.vm)))
            .sum(),
        ..Plan::default()
    }
}

pub(crate) fn resource_name(resource: Resource) -> &'static str {
    match resource {
        Resource::Memory => "memory",
        Resource::HugePages => "huge pages",
        Resource::GiganticPages => "1 GiB pages",
        Resource::Vcpus => "vCPUs",
        Resource::CpuUse => "idle CPU",
        Resource::Network => "network bandwidth",
    }
}

/// `end` is where the whole plan leads.
pub(crate) fn describe(end: &Layout, likeness: &mut Likeness, step: &Step, saved: Saving) -> Move {
    let snapshot = end.cluster.snapshot;
    let host = |host: usize| snapshot.hosts[host].name.clone();
    Move {
        vm: snapshot.vms[step.vm].name.clone(),
        from: step.from.map(host),
        to: host(step.to),
        reason: reason(end, likeness, step, saved),
    }
}

fn reason(end: &Layout, likeness: &mut Likeness, step: &Step, saved: Saving) -> String {
    let (cluster, snapshot) = (end.cluster, end.cluster.snapshot);
    let origin = cluster.vms[step.vm].origin;
    let home =
        origin.or(step.from).map(|host| snapshot.hosts[host].name.to_string()).unwrap_or_default();
    let likeness =
        similarity(end, likeness, step.vm, step.to).filter(|_| step.purpose != Purpose::Waiting);
    let cause = match step.purpose {
        Purpose::FirstPlacement => {
            return format!("needs a host, and {}", likeness.unwrap_or_else(|| kinship(end, step)));
        }
        Purpose::Maintenance => Some(format!("{home} is in maintenance")),
        Purpose::Pin => Some(format!("a rule does not let it run on {home}")),
        Purpose::Apart => Some(format!("a rule keeps it apart from another VM on {home}")),
        Purpose::Together => Some(format!("a rule keeps it with {}", companions(end, step.vm))),
        Purpose::Overload(resource) => {
            Some(format!("{home} is short of {}", resource_name(resource)))
        }
        Purpose::RoomFor(other) => {
            Some(format!("makes room on {home} for {}", snapshot.vms[other].name))
        }
        Purpose::SpareHost => Some("leaves room for the VMs of any host that fails".to_owned()),
        Purpose::Balance => Some("evens out the hosts' load".to_owned()),
        Purpose::Waiting => Some("waits here while full hosts trade VMs".to_owned()),
        Purpose::Sharing | Purpose::Following if likeness.is_some() => None,
        Purpose::Sharing if !saved.is_zero() => {
            Some(format!("its data crowds the cache on {home}"))
        }
        Purpose::Sharing | Purpose::Following if cluster.unit_of(step.vm).len() > 1 => {
            Some(format!("a rule keeps it with {}", companions(end, step.vm)))
        }
        Purpose::Sharing => Some(format!("makes room on {home} for VMs that share data")),
        Purpose::Following => Some("goes with VMs that share its data".to_owned()),
    };
    let Saving { per_epoch, per_storm } = saved;
    let saving = match step.purpose {
        _ if saved.is_zero() => String::new(),
        Purpose::Following => format!("saves {per_epoch} whenever the caches are cold, "),
        _ if per_storm.is_zero() => format!("saves {per_epoch} per epoch, "),
        _ if per_epoch.is_zero() => format!("saves {per_storm} per storm, "),
        _ => format!("saves {per_storm} per storm and {per_epoch} per epoch, "),
    };
    let cost = match cluster.copied(step.vm) {
        0 => format!("{saving}only its definition moves"),
        bytes => format!("{saving}copies {} once", Bytes::new(bytes)),
    };
    [cause, likeness, Some(cost)].into_iter().flatten().collect::<Vec<_>>().join("; ")
}

pub(crate) fn names(end: &Layout, vms: impl IntoIterator<Item = usize>) -> String {
    list(vms.into_iter().map(|vm| &end.cluster.snapshot.vms[vm].name), 3)
}

pub(crate) fn companions(end: &Layout, vm: usize) -> String {
    names(end, end.cluster.unit_of(vm).iter().copied().filter(|&other| other != vm))
}

fn kinship(end: &Layout, step: &Step) -> String {
    let vms = &end.cluster.snapshot.vms;
    let is_clone = |&other: &usize| {
        other != step.vm && vms[other].image.is_some() && vms[other].image == vms[step.vm].image
    };
    match names(end, end.residents(step.to).iter().copied().filter(is_clone)) {
        clones if clones.is_empty() => "fits there".to_owned(),
        clones => format!("has the same image as {clones}"),
    }
}

/// "reads 82% the same as web1 and web2", naming those on the host that matter.
pub(crate) fn similarity(
    layout: &Layout,
    likeness: &mut Likeness,
    vm: usize,
    host: usize,
) -> Option<String> {
    likeness.take_up(&[vm]);
    let neighbours = likeness.alike(layout.residents(host), 1);
    let shared: Vec<(usize, u64)> = neighbours.filter(|&(other, _)| other != vm).collect();
    let most = shared.iter().map(|&(_, common)| common).max()?;
    let partners: Vec<usize> = shared
        .iter()
        .filter(|&&(_, common)| common >= most.div_ceil(4))
        .map(|&(other, _)| other)
        .collect();
    let with_any = likeness.common_with_any(&partners);
    let percent = 100.0 * with_any as f64 / layout.cluster.vms[vm].blocks_read as f64;
    (percent >= 1.0).then(|| format!("reads {percent:.0}% the same as {}", names(layout, partners)))
}
