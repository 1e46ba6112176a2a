//! What a plan leaves undone for the disks, and why.

use std::collections::BTreeMap;

use model::text::list;
use model::{RuleKind, Unmet};

use super::basil::{self, QUEUE};
use super::duties::duty;
use super::explain::{bytes, names};
use super::facts::Resource;
use super::placement::{Placement, Purpose, Refusal};

pub(super) fn all(end: &Placement) -> Vec<Unmet> {
    let (facts, snapshot) = (end.facts, end.facts.snapshot);
    let stranded = (0..facts.disks.len()).filter_map(|disk| {
        let place = end.place_of(disk).map(|store| &snapshot.datastores[store].name);
        let situation = match (duty(end, disk)?, place) {
            (Purpose::Rule(kind), Some(place)) => {
                format!(
                    "stays on {place}, against {} {kind} rule",
                    if kind == RuleKind::Apart { "an" } else { "a" }
                )
            }
            (_, Some(place)) => format!("stays on {place}, which is in maintenance"),
            (_, None) => "has no datastore".to_owned(),
        };
        let reason = format!("{situation}: {}", obstacle(end, facts.unit_of(disk)));
        Some(Unmet { subject: snapshot.disks[disk].name.as_str().to_owned(), reason })
    });
    let overloaded = (0..facts.stores.len()).filter(|&store| facts.is_online(store)).flat_map(|store| {
        let kinds = [(Resource::Space, "space", ""), (Resource::Bandwidth, "bandwidth", "/s")];
        kinds.into_iter().filter(move |(resource, ..)| end.spare(store, *resource) < 0).map(move |(resource, word, unit)| {
            let [used, limit] = [end.used(store), facts.stores[store].limit].map(|all| bytes(all[resource]));
            Unmet {
                subject: snapshot.datastores[store].name.as_str().to_owned(),
                reason: format!("is short of {word}: {used}{unit} is taken, and the limit is {limit}{unit}"),
            }
        })
    });
    let dangling = snapshot.disk_rules.iter().filter_map(|rule| {
        let is_gone = |name: &&model::DatastoreName| {
            snapshot.datastores.iter().all(|store| store.name != **name)
        };
        let gone = list(rule.datastores.iter().filter(is_gone), 3);
        (!gone.is_empty()).then(|| Unmet {
            subject: format!("{} rule for {}", rule.kind, list(&rule.disks, 3)),
            reason: format!("names {gone}, which the cluster does not have"),
        })
    });
    stranded.chain(overloaded).chain(dangling).collect()
}

fn hold(end: &Placement, disks: &[usize]) -> Option<String> {
    let (disk, why) = disks.iter().find_map(|&disk| Some((disk, end.hold(disk)?)))?;
    Some(if disks.len() == 1 {
        why.clone()
    } else {
        format!("{} cannot move, as {why}", names(end, [disk]))
    })
}

/// "2 datastores lack space and 1 datastore is not online". `None` if some other datastore would take the disks.
fn refusals(end: &Placement, disks: &[usize]) -> Option<String> {
    let mut counts: BTreeMap<Refusal, usize> = BTreeMap::new();
    for store in
        (0..end.facts.stores.len()).filter(|&store| end.arriving(disks, store).next().is_some())
    {
        *counts.entry(end.refusal(disks, store)?).or_default() += 1;
    }
    let phrases = counts.iter().map(|(refusal, &stores)| {
        let [one, many, rest] = match refusal {
            Refusal::NotOnline => ["is", "are", "not online"],
            Refusal::Closed => ["takes", "take", "no disks"],
            Refusal::OutOfReach => ["is", "are", "out of its host's reach"],
            Refusal::BehindCache => {
                ["takes", "take", "only disks that are behind the cache already"]
            }
            Refusal::Pinned => ["is", "are", "outside its pin rule"],
            Refusal::Apart => ["has", "have", "a disk that it must stay apart from"],
            Refusal::Full(Resource::Space) => ["lacks", "lack", "space"],
            Refusal::Full(Resource::Bandwidth) => ["lacks", "lack", "bandwidth"],
        };
        if stores == 1 {
            format!("1 datastore {one} {rest}")
        } else {
            format!("{stores} datastores {many} {rest}")
        }
    });
    Some(if counts.is_empty() {
        "there is no other datastore".to_owned()
    } else {
        list(phrases, usize::MAX)
    })
}

pub(super) fn obstacle(end: &Placement, disks: &[usize]) -> String {
    let otherwise = if end.steps_left() < disks.len() {
        "max_moves cut the plan short"
    } else {
        "its rules leave it no datastore"
    };
    hold(end, disks).or_else(|| refusals(end, disks)).unwrap_or(otherwise.to_owned())
}

pub(super) fn why_it_stays(end: &Placement, disk: usize) -> String {
    let (facts, snapshot, unit) = (end.facts, end.facts.snapshot, end.facts.unit_of(disk));
    let Some(store) = end.place_of(disk) else { return obstacle(end, unit) };
    let name = &snapshot.datastores[store].name;
    if let Some(obstacle) = hold(end, unit).or_else(|| refusals(end, unit)) {
        obstacle
    } else if snapshot.disks[disk].resting {
        "it rests, after a move or after a plan that was turned down".to_owned()
    } else if snapshot.disks[disk].outstanding_ios.is_none() {
        "its load is not measured yet".to_owned()
    } else if facts.performance(store).is_none() {
        format!("the speed of {name} is not measured yet")
    } else if let Some(new) = basil::on_trial(end) {
        format!("the speed of {} is being measured first", snapshot.datastores[new].name)
    } else if end.used(store).outstanding < QUEUE {
        format!("{name} has no queue to shorten")
    } else if basil::imbalance(end) <= snapshot.policy.imbalance_threshold {
        "the datastores' latencies are even enough".to_owned()
    } else {
        "moving it would not even out the latencies enough to pay for the copy".to_owned()
    }
}
