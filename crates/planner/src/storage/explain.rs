//! Puts the moves of disks into words and real units.

use std::collections::BTreeSet;

use model::text::{list, milliseconds};
use model::{Bytes, DatastoreChange, Disk, DiskMove, Forecast, Plan, RuleKind, Service};

use super::facts::Resource;
use super::placement::{Placement, Purpose, Step};
use super::{basil, interference, unmet};

/// A forecast warns where latency would grow by this factor.
const HARM: f64 = 1.5;

pub(super) fn bytes(amount: i128) -> Bytes {
    Bytes::new(amount.max(0).try_into().unwrap_or(u64::MAX))
}

pub(super) fn names(placement: &Placement, disks: impl IntoIterator<Item = usize>) -> String {
    list(disks.into_iter().map(|disk| &placement.facts.snapshot.disks[disk].name), 3)
}

pub(super) fn extend(plan: &mut Plan, start: &Placement, end: &Placement) {
    let steps = end.steps();
    let copies = steps.iter().filter(|step| step.from.is_some());
    plan.moved_bytes += bytes(end.facts.demand(copies.map(|step| step.disk)).space);
    plan.disk_moves = steps.iter().map(|step| describe(start, end, step)).collect();
    let touched: BTreeSet<usize> =
        steps.iter().flat_map(|step| [step.from, Some(step.to)]).flatten().collect();
    plan.datastores = touched.into_iter().map(|store| change(start, end, store)).collect();
    plan.unmet.extend(unmet::all(end));
    let ([before, after], threshold) =
        ([start, end].map(basil::imbalance), end.facts.snapshot.policy.imbalance_threshold);
    if steps.iter().any(|step| step.purpose == Purpose::Balance) {
        plan.notes.push(format!(
            "The datastores' latencies vary by {:.0}% around their mean, and by {:.0}% after the plan. The threshold is {:.0}%.",
            100.0 * before, 100.0 * after, 100.0 * threshold
        ));
    }
    plan.notes.extend(basil::on_trial(end).filter(|_| after > threshold).map(|store| {
        format!(
            "Latency is not balanced while {} is being measured.",
            end.facts.snapshot.datastores[store].name
        )
    }));
    plan.notes.extend(assumptions(end));
}

/// Of the busy disks on datastores that are balanced, and only where the plan rests on them.
fn assumptions(end: &Placement) -> Vec<String> {
    let disks = &end.facts.snapshot.disks;
    let matters = |&disk: &usize| {
        disks[disk].outstanding_ios > Some(0.0)
            && end.place_of(disk).and_then(|store| end.latency(store)).is_some()
    };
    type IsUnknown = fn(&Disk) -> bool;
    let figures: [(IsUnknown, String); 3] = [
        (|disk| disk.io_size.is_none(), format!("A request size of {}", Disk::USUAL_IO_SIZE)),
        (
            |disk| disk.read_percent.is_none(),
            format!("A read share of {}%", Disk::USUAL_READ_PERCENT),
        ),
        (
            |disk| disk.random_percent.is_none(),
            format!("A random share of {}%", Disk::USUAL_RANDOM_PERCENT),
        ),
    ];
    let notes = figures.into_iter().filter(|_| !end.steps().is_empty()).filter_map(
        |(is_unknown, figure)| {
            let guessed = names(
                end,
                (0..disks.len()).filter(matters).filter(|&disk| is_unknown(&disks[disk])),
            );
            (!guessed.is_empty()).then(|| format!("{figure} is assumed for {guessed}."))
        },
    );
    notes.collect()
}

pub(super) fn describe(start: &Placement, end: &Placement, step: &Step) -> DiskMove {
    let snapshot = end.facts.snapshot;
    let (disk, demand) = (&snapshot.disks[step.disk], end.facts.disks[step.disk].demand);
    let name = |store: usize| &snapshot.datastores[store].name;
    let source = step.from.unwrap_or(step.to);
    let latency = |placement: &Placement, store: usize| {
        placement.latency(store).map(milliseconds).unwrap_or_default()
    };
    let purpose = match step.purpose {
        Purpose::FirstPlacement => match end.latency(step.to).filter(|_| demand.load > 0.0) {
            Some(ms) => format!("needs a datastore, and should see {} there", milliseconds(ms)),
            None => "needs a datastore, and fits there".to_owned(),
        },
        Purpose::Maintenance => format!("{} is in maintenance", name(source)),
        Purpose::Rule(RuleKind::Pin) => "a rule pins it there".to_owned(),
        Purpose::Rule(RuleKind::Together) => {
            let others =
                end.facts.unit_of(step.disk).iter().copied().filter(|&other| other != step.disk);
            format!("a rule keeps it with {}", names(end, others))
        }
        Purpose::Rule(_) => format!("a rule keeps it apart from a disk on {}", name(source)),
        Purpose::Relief(resource, store) => {
            let [used, limit] =
                [start.used(store), end.facts.stores[store].limit].map(|all| bytes(all[resource]));
            match resource {
                Resource::Space => {
                    format!("{} holds {used}, past its limit of {limit}", name(store))
                }
                Resource::Bandwidth => format!(
                    "takes {}/s off {}, which carries {used}/s against a limit of {limit}/s",
                    bytes(demand.bandwidth),
                    name(store)
                ),
            }
        }
        Purpose::MakingRoom(hot) => {
            format!("makes room on {} for a busier disk from {}", name(source), name(hot))
        }
        Purpose::Parking => "waits there until its target has room".to_owned(),
        Purpose::FirstDisk => {
            format!("{} has no disk yet, and needs one for its speed to be measured", name(step.to))
        }
        Purpose::Balance => format!(
            "keeps {:.1} I/Os outstanding; its peak latency should go from {} to {}",
            demand.outstanding,
            latency(start, source),
            latency(end, step.to)
        ),
    };
    let leaves_cache = snapshot.datastores[source].cached && !snapshot.datastores[step.to].cached;
    let cost = match step.from {
        None => String::new(),
        Some(_) if leaves_cache => format!("; it leaves the cache; copies {} once", disk.size),
        Some(_) => format!("; copies {} once", disk.size),
    };
    DiskMove {
        disk: disk.name.clone(),
        from: step.from.map(name).cloned(),
        to: name(step.to).clone(),
        reason: purpose + &cost,
    }
}

fn change(start: &Placement, end: &Placement, store: usize) -> DatastoreChange {
    let used = [start, end].map(|placement| placement.used(store));
    DatastoreChange {
        name: end.facts.snapshot.datastores[store].name.clone(),
        used_bytes: used.map(|used| bytes(used.space)),
        bandwidth: used.map(|used| bytes(used.bandwidth)),
        latency_ms: start.latency(store).zip(end.latency(store)).map(Into::into),
        forecast: forecast(start, end, store),
    }
}

/// What these disks would get with the datastore to themselves, going by its line of latency.
fn alone(placement: &Placement, disks: &[usize], store: usize) -> Option<Service> {
    let (facts, snapshot) = (placement.facts, placement.facts.snapshot);
    let outstanding =
        Some(facts.demand(disks.iter().copied()).outstanding).filter(|&all| all > 0.0)?;
    let latency = snapshot.datastores[store].idle_latency_ms.unwrap_or(0.0)
        + outstanding / facts.performance(store)?;
    let reading = disks.iter().map(|&disk| {
        facts.disks[disk].demand.outstanding
            * snapshot.disks[disk].read_percent.unwrap_or(Disk::USUAL_READ_PERCENT)
    });
    Some(Service {
        ios_per_second: 1000.0 * outstanding / latency,
        read_percent: reading.sum::<f64>() / outstanding,
        read_latency_ms: latency,
        write_latency_ms: latency,
    })
}

/// The model has two parties. The disks that stay are one, and those that come are the other.
fn forecast(start: &Placement, end: &Placement, store: usize) -> Option<Forecast> {
    let busy = end.disks_on(store).filter(|&disk| end.facts.disks[disk].demand.outstanding > 0.0);
    let (mut staying, mut coming): (Vec<usize>, Vec<usize>) =
        busy.partition(|&disk| start.place_of(disk) == Some(store));
    if staying.is_empty() {
        staying.push(coming.pop()?);
    }
    let shared = interference::predict([alone(end, &staying, store)?, alone(end, &coming, store)?]);
    let now = |disk: usize| {
        let home = start.place_of(disk)?;
        Some(alone(start, &start.disks_on(home).collect::<Vec<_>>(), home)?.read_latency_ms)
    };
    let harms = [staying, coming].into_iter().zip(shared.latencies_ms).filter_map(
        |(mut disks, [then, _])| {
            // Disks of one datastore share its latency, so it is worked out once.
            let mut homes = std::collections::BTreeMap::new();
            disks.retain(|&disk| {
                homes
                    .entry(start.place_of(disk))
                    .or_insert_with(|| now(disk))
                    .is_some_and(|now| then > HARM * now)
            });
            let best_now = homes.into_values().flatten().fold(f64::INFINITY, f64::min);
            (!disks.is_empty()).then(|| {
                format!(
                    "reads of {} may slow from {} to {}",
                    names(end, disks),
                    milliseconds(best_now),
                    milliseconds(then)
                )
            })
        },
    );
    let warning = Some(list(harms, 2)).filter(|warning| !warning.is_empty());
    Some(Forecast { service: shared.together, warning })
}
