//! The check just before a step: does libvirt still show what the plan was made for?

use anyhow::Result;
use model::images::{Image, Relocation};
use model::inventory::Availability;
use model::{Bytes, DiskMove, HostName, Move, Snapshot};
use protocol::peer::{Command, Response};

use super::awaited;
use super::schedule::{Change, Task};
use crate::daemon::Manager;
use crate::daemon::hosts::Sighting;
use crate::daemon::storage::report;
use crate::daemon::survey::Survey;
use crate::state::{Job, MigrationJob, Phase, RelocationJob};
use crate::views::StepState;

pub(super) enum Readiness {
    Ready(Job),
    /// With what it waits for.
    NotYet(String),
    Refused(String),
}

pub(super) async fn check(
    manager: &Manager,
    plan: i64,
    planned: &Snapshot,
    tasks: &[Task<'_>],
    task: &Task<'_>,
) -> Result<Readiness> {
    if !manager.hosts.are_gathered() {
        return Ok(Readiness::NotYet("the nodes to connect".to_owned()));
    }
    if let Change::Vm(step) = task.change
        && task.is_for_storms
        && manager.state.sharing_history().is_bursting(&step.vm, &manager.config.policy)
    {
        return Ok(Readiness::NotYet("the end of its burst of reads".to_owned()));
    }
    if let Some(host) = task.host()
        && let Ok(Response::Availability(availability)) =
            manager.hosts.ask(host, Command::Availability(task.vm)).await
    {
        if availability == Availability::Unresponsive {
            return Ok(Readiness::Refused("its QEMU does not answer".to_owned()));
        }
        if let Some(job) = awaited(availability) {
            return Ok(Readiness::NotYet(job));
        }
    }
    // The other hosts count too, because a definition on the target may be of a VM that runs on a third.
    let look = async |target: Option<&HostName>| -> Result<_> {
        let is_involved = |host: &HostName| [task.host(), target].contains(&Some(host));
        let sightings = manager.hosts.look_around(is_involved).await;
        let mut survey = Survey::of(manager, &sightings)?;
        count_running_steps(&mut survey.snapshot, tasks);
        Ok((sightings, survey))
    };
    let checked = match task.change {
        Change::Quota(change) => {
            return super::quota::check(manager, planned, task.vm, change).await;
        }
        Change::Vm(step) => {
            let (sightings, survey) = look(Some(&step.to)).await?;
            for_vm(manager, planned, &sightings, survey, task, step).await
        }
        Change::Disk(step) => {
            let (_, survey) = look(None).await?;
            let checked = for_disk(manager, plan, &survey, task, step);
            if let Ok(Readiness::Ready(_)) = checked {
                report::measure_before(manager, plan, &survey)?;
            }
            checked
        }
    };
    Ok(checked.unwrap_or_else(Readiness::Refused))
}

/// At their targets, where libvirt may not show them yet.
fn count_running_steps(snapshot: &mut Snapshot, tasks: &[Task]) {
    for task in tasks.iter().filter(|task| task.state == StepState::Running) {
        match task.change {
            Change::Vm(step) => snapshot
                .vms
                .iter_mut()
                .filter(|vm| vm.name == step.vm)
                .for_each(|vm| vm.moving_to = Some(step.to.clone())),
            Change::Disk(step) => snapshot
                .disks
                .iter_mut()
                .filter(|disk| disk.name == step.disk)
                .for_each(|disk| disk.datastore = Some(step.to.clone())),
            Change::Quota(_) => {}
        }
    }
}

async fn for_vm(
    manager: &Manager,
    planned: &Snapshot,
    sightings: &[Sighting],
    mut survey: Survey,
    task: &Task<'_>,
    step: &Move,
) -> Result<Readiness, String> {
    let from: &HostName = step.from.as_ref().ok_or("it has no host")?;
    let mut ends = sightings.iter().filter(|host| [from, &step.to].contains(&&host.name));
    if let Some(problem) =
        ends.find_map(|host| Some(format!("{}: {}", host.name, host.problem.as_ref()?)))
    {
        return Err(problem);
    }
    // Use is a forecast that changes all the time. The plan was approved on the one that it was made with.
    let then = planned.vm_numbers();
    for (vm, &number) in survey
        .snapshot
        .vms
        .iter_mut()
        .filter_map(|vm| then.get(&vm.name).map(|number| (vm, number)))
    {
        (vm.cpu_used, vm.network_used) =
            (planned.vms[number as usize].cpu_used, planned.vms[number as usize].network_used);
    }
    let found = survey.find(&step.vm).filter(|(_, domain)| domain.id == task.vm);
    let ((now, domain), &number) =
        found.zip(then.get(&step.vm)).ok_or_else(|| format!("it is no longer on {from}"))?;
    let as_planned = &planned.vms[number as usize];
    if as_planned.state != now.state {
        return Err(format!("it is now {}", now.state));
    }
    if (as_planned.memory, &as_planned.tenant) != (now.memory, &now.tenant) {
        return Err("its memory or its tenant has changed".to_owned());
    }
    planner::check_move(&survey.snapshot, step).map_err(|violation| violation.to_string())?;
    if let Some(offer) = domain.offer() {
        let prepared = manager
            .hosts
            .ask(&step.to, Command::Prepare { offer, needs: domain.needs.clone() })
            .await;
        prepared
            .map_err(|error| format!("the cache on {} cannot offer its disks: {error}", step.to))?;
    }
    let mut targets =
        sightings.iter().filter(|host| host.name == step.to).flat_map(|host| &host.inventory);
    Ok(Readiness::Ready(Job::Migration(MigrationJob {
        vm: task.vm,
        from: from.clone(),
        to: step.to.clone(),
        activity: domain.activity,
        autostart: domain.autostart,
        was_defined_on_target: targets.any(|inventory| inventory.domain(task.vm).is_some()),
    })))
}

fn for_disk(
    manager: &Manager,
    plan: i64,
    survey: &Survey,
    task: &Task,
    step: &DiskMove,
) -> Result<Readiness, String> {
    let (snapshot, storage) = (&survey.snapshot, &survey.storage);
    planner::check_disk_move(snapshot, step).map_err(|violation| violation.to_string())?;
    let found = snapshot
        .disks
        .iter()
        .zip(&storage.disks)
        .find(|(disk, (_, seen))| disk.name == step.disk && seen.vm == task.vm);
    let (_, (host, disk)) = found.ok_or("another VM has taken its name")?;
    let (datastore, place) = snapshot
        .datastores
        .iter()
        .zip(&storage.places)
        .find(|(store, _)| store.name == step.to)
        .ok_or("its target is gone")?;
    // The plan counts old images as free, and cannot know what the copy of a sparse image takes.
    let needed = disk.filled_size.unwrap_or(disk.size);
    let others: Bytes = snapshot
        .disks
        .iter()
        .filter(|other| other.datastore.as_ref() == Some(&step.to))
        .map(|other| other.size)
        .sum();
    let room = datastore.capacity.scaled(snapshot.policy.space_limit_percent / 100.0)
        - datastore.other_used
        - others;
    if needed > room {
        return Err(format!("its copy would take {needed}, and {} has room for {room}", step.to));
    }
    if needed + place.leftovers > room {
        return Ok(Readiness::NotYet(format!(
            "`kindred clean` to free {} of old images on {}",
            place.leftovers, step.to
        )));
    }
    let name = new_name(&disk.image, plan, rand::random());
    Ok(Readiness::Ready(Job::Relocation(Box::new(RelocationJob {
        host: host.clone(),
        disk: step.disk.clone(),
        datastores: [step.from.clone().ok_or("it has no datastore")?, step.to.clone()],
        size: disk.size,
        phase: Phase::Copying,
        relocation: Relocation {
            vm: task.vm,
            target: disk.target.clone(),
            old: disk.image.clone(),
            new: Image {
                location: place.location.clone(),
                name: if place.folder.is_empty() {
                    name
                } else {
                    format!("{}/{name}", place.folder)
                },
            },
            folders: manager.config.export_folders(),
        },
    }))))
}

/// `web1.qcow2` becomes `web1.k12-3fa9c2.qcow2`. No other file has that name, so a failed copy can safely be deleted.
fn new_name(old: &Image, plan: i64, luck: u32) -> String {
    let is_mark = |part: &&str| {
        part.strip_prefix('k')
            .and_then(|rest| rest.split_once('-'))
            .is_some_and(|(plan, luck)| plan.parse::<u64>().is_ok() && luck.len() == 6)
    };
    let plain: String = old
        .file_name()
        .chars()
        .map(|c| if c.is_ascii_alphanumeric() || "._-".contains(c) { c } else { '_' })
        .collect();
    let plain = plain
        .split('.')
        .filter(|part| !part.is_empty() && !is_mark(part))
        .collect::<Vec<_>>()
        .join(".");
    let (stem, ending) = plain.rsplit_once('.').unwrap_or((&plain, "img"));
    format!(
        "{:.150}.k{plan}-{:06x}.{ending:.20}",
        if stem.is_empty() { "disk" } else { stem },
        luck >> 8
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_name_is_plain_and_does_not_grow_with_each_move() {
        for (old, new) in [
            ("vms/web1.qcow2", "web1.k7-000001.qcow2"),
            ("a.b.k3-abcdef.img", "a.b.k7-000001.img"),
            ("../'x' y", "_x__y.k7-000001.img"),
            ("", "disk.k7-000001.img"),
        ] {
            assert_eq!(
                new_name(&Image { location: "/".parse().unwrap(), name: old.to_owned() }, 7, 256),
                new
            );
        }
    }
}
