//! An operator's questions about one VM.

use model::{Bytes, Move, Plan, Snapshot, VmState};

use crate::cluster::Cluster;
use crate::explain::Saving;
use crate::layout::{Layout, Purpose};
use crate::likeness::Likeness;
use crate::{duties, explain, storage, storms, traffic, unmet};

/// The best host for the snapshot's VM number `vm`, which has none, with no other VM moved. Or why there is none.
pub fn place(snapshot: &Snapshot, vm: usize) -> Result<Move, String> {
    let reaching = storage::with_reach(snapshot);
    let cluster = Cluster::new(&reaching);
    let mut layout = Layout::current(&cluster);
    let companions: Vec<usize> =
        cluster.unit_of(vm).iter().filter_map(|&other| layout.host_of(other)).collect();
    let host = duties::best_host(&layout, &[vm], |host| {
        companions.is_empty() || companions.contains(&host)
    });
    let refusal = || match layout.hosts_with_room(&[vm]).next() {
        Some(_) => format!("there is no room beside {}", explain::companions(&layout, vm)),
        None => unmet::refusals(&layout, &[vm], None).unwrap_or("there is no host".to_owned()),
    };
    let steps = layout.clone().step(&[vm], host.ok_or_else(refusal)?, Purpose::FirstPlacement);
    layout.put(vm, host);
    steps
        .first()
        .map(|step| {
            explain::describe(&layout, &mut Likeness::new(&cluster), step, Saving::default())
        })
        .ok_or("it has a host already".to_owned())
}

/// Why the snapshot's VM number `vm` stays where it is under this plan, as sentences.
pub fn why(snapshot: &Snapshot, plan: &Plan, vm: usize) -> Vec<String> {
    let reaching = storage::with_reach(snapshot);
    let cluster = Cluster::new(&reaching);
    let (end, facts, unit) =
        (Layout::current(&cluster).after_plan(plan), &snapshot.vms[vm], cluster.unit_of(vm));
    let unmet = plan
        .unmet
        .iter()
        .filter(|unmet| unmet.subject == facts.name.as_str())
        .map(|unmet| format!("It {}.", unmet.reason));
    let mut reasons: Vec<String> = unmet.collect();
    let Some(home) = end.host_of(vm).filter(|_| reasons.is_empty()) else { return reasons };
    if let Some(hold) = unmet::hold(&end, vm) {
        return vec![format!("It cannot move: {hold}.")];
    }
    reasons.extend(facts.resting.then(|| {
        "It rests: it has moved within rest_seconds, or a move to its host was turned down within moves.retry_seconds.".to_owned()
    }));
    reasons.extend(facts.unmeasured.then(|| {
        "Its reads were not measured in this epoch, so it moves only if it must.".to_owned()
    }));
    reasons.extend(cluster.vms[vm].storm_hold.map(|hold| storms::why_held(hold).to_owned()));
    let mut likeness = Likeness::new(&cluster);
    let mut has_kin = |host: usize| explain::similarity(&end, &mut likeness, vm, host);
    let place = if plan.moves.is_empty() { "Where it is" } else { "After the plan's moves" };
    reasons.extend(has_kin(home).map(|likeness| format!("{place}, it {likeness}.")));

    let saved = |host: usize| traffic::saved_by_moving(&end, unit, host);
    let others =
        (0..cluster.hosts.len()).filter(|&host| host != home && end.common_host(unit).is_some());
    let best = others
        .filter_map(|host| Some((saved(host), host, has_kin(host)?)))
        .max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)));
    match best {
        Some((saved, host, likeness)) => {
            let cost: f64 = unit.iter().map(|&vm| cluster.move_cost(vm, Some(home), host)).sum();
            let (scale, period) = match cluster.vms[vm].storm_weight > 0.0 {
                true => (storms::per_epoch(&snapshot.policy), "over the storms that count"),
                false => (1.0, "per epoch"),
            };
            let [saved_bytes, cost_bytes] =
                [saved, cost].map(|bytes| Bytes::new((bytes / scale) as u64));
            let name = &snapshot.hosts[host].name;
            let outcome = match end.refusal(unit, host) {
                _ if saved_bytes.is_zero() => "a move there would save nothing".to_owned(),
                _ if saved <= cost => format!(
                    "that saves {saved_bytes} {period}, and would have to save {cost_bytes} to pay for the copying"
                ),
                Some(refusal) => format!("{name} {}", unmet::refusal_words(&end, refusal)[0]),
                None if cluster.vms[vm].storm_hold.is_some() => {
                    format!("it stays, though that would save {saved_bytes} {period}")
                }
                None => format!(
                    "the {saved_bytes} {period} that this saves must wait, for a rest, max_moves or N+1"
                ),
            };
            reasons.push(format!("On {name} it {likeness}, but {outcome}."));
        }
        None if storms::was_in_single_burst(snapshot, vm) => reasons.push(
            "It shared one burst of reads, and moves for that only if it comes back.".to_owned(),
        ),
        None if facts.state == VmState::Stopped && cluster.vms[vm].blocks_read == 0 => {
            reasons.push("It is stopped, and reads nothing.".to_owned())
        }
        None if cluster.vms[vm].blocks_read == 0 => {
            reasons.push("No reads of it were seen.".to_owned())
        }
        None => {
            reasons.push("It has no lasting share of data with a VM on another host.".to_owned())
        }
    }
    reasons.extend(
        unmet::refusals(&end, unit, Some(home))
            .map(|refusals| format!("Of the other hosts, {refusals}.")),
    );
    reasons
}
