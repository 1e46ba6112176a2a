//! Tells a VM that runs twice from one that migrates.
//!
//! Two inventories may both list a migrating VM as active: they are not taken at the same moment, a VM that was
//! paused before stays so at both ends, and a broken post-copy leaves both ends waiting. So a VM runs twice only if
//! neither host has a migration of it, and both still list it as active after they have said so.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use futures::future::join_all;
use model::inventory::{Activity, Availability, Driver, JobKind};
use model::text::list;
use model::{HostName, VmId, VmName};
use parking_lot::Mutex;
use protocol::peer::{Command, Response};

use super::Manager;
use super::hosts::Sighting;
use super::survey::Survey;
use crate::views::Finding;

/// For a source to let go of its VM, where libvirt shows no job for that.
const SETTLING_TIME: Duration = Duration::from_secs(1);

/// A VM that several hosts list as active.
#[derive(Debug, PartialEq)]
pub(super) struct Duplicate {
    pub(super) vm: VmId,
    name: VmName,
    hosts: Vec<HostName>,
}

impl Duplicate {
    pub(super) fn finding(&self) -> Finding {
        Finding::fault(
            format!(
                "{} runs twice, on {}. Unless one is fenced, both may write to its disks.",
                self.name,
                list(&self.hosts, 6)
            ),
            "End the one that is fenced, or else the one that is not wanted, with `virsh destroy` on its host, and then check the VM's file systems.",
        )
    }
}

#[derive(Default)]
pub(super) struct Duplicates {
    /// With the hosts on which each was found to run.
    confirmed: Mutex<HashMap<VmId, Vec<HostName>>>,
    /// Held during a review.
    reviewing: tokio::sync::Mutex<()>,
}

impl Duplicates {
    /// Those that are confirmed, and that these sightings still show.
    pub(super) fn among(&self, sightings: &[Sighting]) -> Vec<Duplicate> {
        let confirmed = self.confirmed.lock();
        let mut found = if confirmed.is_empty() { Vec::new() } else { suspects(sightings) };
        found.retain(|suspect| confirmed.contains_key(&suspect.vm));
        found
    }

    /// Forgets those that are over, and returns the suspects that are yet to be judged.
    fn unconfirmed(&self, sightings: &[Sighting]) -> Vec<Duplicate> {
        let mut found = suspects(sightings);
        let mut confirmed = self.confirmed.lock();
        confirmed.retain(|vm, _| found.iter().any(|suspect| suspect.vm == *vm));
        found.retain(|suspect| confirmed.get(&suspect.vm) != Some(&suspect.hosts));
        found
    }
}

/// What a host that is out of reach said last is no evidence, and nor is an end that libvirt has paused to migrate.
fn suspects(sightings: &[Sighting]) -> Vec<Duplicate> {
    let mut active = BTreeMap::<VmId, Vec<(&HostName, &VmName)>>::new();
    for host in sightings.iter().filter(|host| host.problem.is_none()) {
        for domain in host.inventory.iter().flat_map(|inventory| &inventory.domains) {
            if matches!(domain.activity, Activity::Running | Activity::Paused) {
                active.entry(domain.id).or_default().push((&host.name, &domain.name));
            }
        }
    }
    let doubles = active.into_iter().filter(|(_, listings)| listings.len() > 1);
    let suspects = doubles.map(|(vm, listings)| Duplicate {
        vm,
        name: listings[0].1.clone(),
        hosts: listings.iter().map(|&(host, _)| host.clone()).collect(),
    });
    suspects.collect()
}

/// Asks nobody, and takes no time, unless the sightings have a new suspect.
pub(super) async fn review(manager: &Manager, sightings: &[Sighting]) {
    if manager.duplicates.unconfirmed(sightings).is_empty() {
        return;
    }
    let _one_at_a_time = manager.duplicates.reviewing.lock().await;
    let suspects = manager.duplicates.unconfirmed(sightings);
    let ask_job = async |host: &HostName, vm: VmId| {
        let answer = manager.hosts.ask(host, Command::Availability(vm)).await;
        let Ok(Response::Availability(availability)) = answer else { return None };
        let sighting = sightings.iter().find(|sighting| sighting.name == *host)?;
        Some(as_under(sighting.inventory.as_ref()?.driver, availability))
    };
    let jobs = suspects
        .iter()
        .map(|suspect| join_all(suspect.hosts.iter().map(|host| ask_job(host, suspect.vm))));
    let jobs = join_all(jobs).await;
    let suspects = without_migration(suspects, &jobs);
    if suspects.is_empty() {
        return;
    }
    tokio::time::sleep(SETTLING_TIME).await;
    let hosts: BTreeSet<&HostName> = suspects.iter().flat_map(|suspect| &suspect.hosts).collect();
    let later = join_all(hosts.into_iter().map(|host| manager.hosts.look_at(host))).await;
    for Duplicate { vm, name, hosts } in still_shown(suspects, &later) {
        tracing::error!(vm = %name, hosts = list(&hosts, 6), "a VM runs twice");
        manager.duplicates.confirmed.lock().insert(vm, hosts);
    }
}

/// For a caller that comes every few seconds, and whose reviews must not pile up behind a slow host.
pub(super) async fn review_unless_busy(manager: &Manager, sightings: &[Sighting]) {
    if manager.duplicates.unconfirmed(sightings).is_empty() {
        return;
    }
    let turn = tokio::time::timeout(2 * SETTLING_TIME, manager.duplicates.reviewing.lock());
    if turn.await.is_ok() {
        review(manager, sightings).await;
    }
}

/// Xen does not name its jobs, and does not answer while it ends a migration's source. Either may be a migration.
fn as_under(driver: Driver, availability: Availability) -> Availability {
    match driver {
        Driver::Xen if availability != Availability::Free => {
            Availability::Job(JobKind::OutgoingMigration)
        }
        _ => availability,
    }
}

/// `jobs` has what each host of each suspect has answered.
fn without_migration(
    suspects: Vec<Duplicate>,
    jobs: &[Vec<Option<Availability>>],
) -> Vec<Duplicate> {
    let is_migration = |job: &Option<Availability>| {
        matches!(
            job,
            Some(Availability::Job(JobKind::OutgoingMigration | JobKind::IncomingMigration))
        )
    };
    // One migration accounts for one more host, and not for a third.
    let is_explained =
        |jobs: &[Option<Availability>]| jobs.len() == 2 && jobs.iter().any(is_migration);
    let unexplained = suspects.into_iter().zip(jobs).filter(|(_, jobs)| !is_explained(jobs));
    unexplained.map(|(suspect, _)| suspect).collect()
}

fn still_shown(mut earlier: Vec<Duplicate>, later: &[Sighting]) -> Vec<Duplicate> {
    let later = suspects(later);
    earlier.retain(|suspect| later.contains(suspect));
    earlier
}

/// Keeps these VMs and their disks out of every plan.
pub(super) fn hold(survey: &mut Survey, duplicates: Vec<Duplicate>) {
    let snapshot = &mut survey.snapshot;
    for duplicate in &duplicates {
        let Some(number) = survey.domains.iter().position(|domain| domain.id == duplicate.vm)
        else {
            continue;
        };
        let hosts = list(&duplicate.hosts, 6);
        let vm = &mut snapshot.vms[number];
        vm.immovable = Some(format!("it runs twice, on {hosts}"));
        // It is on its way nowhere, and takes memory on the other hosts all the same.
        vm.moving_to = None;
        for host in &mut snapshot.hosts {
            if duplicate.hosts.contains(&host.name) && vm.host.as_ref() != Some(&host.name) {
                host.reserved_memory += vm.memory.min(host.ordinary_memory());
            }
        }
        for disk in snapshot.disks.iter_mut().filter(|disk| disk.vm.as_ref() == Some(&vm.name)) {
            disk.immovable = Some(format!("its VM runs twice, on {hosts}"));
            disk.movable_by_hand = false;
        }
    }
    survey.duplicates = duplicates;
}

#[cfg(test)]
mod tests {
    use Activity::{Migrating, Paused, Running, Stopped};

    use super::*;
    use crate::daemon::survey::tests::sighting;

    const OUTGOING: Availability = Availability::Job(JobKind::OutgoingMigration);
    const INCOMING: Availability = Availability::Job(JobKind::IncomingMigration);
    const FREE: Availability = Availability::Free;

    fn ends([first, second]: [Activity; 2]) -> [Sighting; 2] {
        [sighting("h1", &[(1, "a", first)]), sighting("h2", &[(1, "a", second)])]
    }

    fn runs_twice(first: [Activity; 2], jobs: [Availability; 2], later: [Activity; 2]) -> bool {
        let suspects = without_migration(suspects(&ends(first)), &[jobs.map(Some).to_vec()]);
        !still_shown(suspects, &ends(later)).is_empty()
    }

    #[test]
    fn no_moment_of_a_migration_is_taken_for_a_second_start() {
        for (moment, first, jobs, later) in [
            ("pre-copy", [Running, Migrating], [FREE, FREE], [Running, Migrating]),
            ("switch-over", [Migrating, Migrating], [FREE, FREE], [Migrating, Migrating]),
            ("post-copy", [Migrating, Running], [FREE, FREE], [Migrating, Running]),
            ("broken post-copy", [Paused, Running], [OUTGOING, INCOMING], [Paused, Running]),
            ("of a paused VM", [Paused, Paused], [OUTGOING, FREE], [Paused, Paused]),
            ("seen at two times", [Running, Running], [FREE, FREE], [Stopped, Running]),
        ] {
            assert!(!runs_twice(first, jobs, later), "{moment}");
        }
        let backup = Availability::Job(JobKind::Backup);
        assert!(runs_twice([Running, Running], [FREE, FREE], [Running, Running]));
        assert!(runs_twice([Paused, Running], [backup, FREE], [Paused, Running]));
    }

    #[test]
    fn only_under_xen_may_a_job_without_a_name_be_a_migration() {
        let both = [Running, Running];
        for job in [Availability::Job(JobKind::Other), Availability::Unresponsive, FREE] {
            let under = |driver| runs_twice(both, [as_under(driver, job), FREE], both);
            assert_eq!([under(Driver::Qemu), under(Driver::Xen)], [true, job == FREE]);
        }
    }

    #[test]
    fn a_vm_that_was_started_elsewhere_after_its_host_died_does_not_run_twice() {
        let mut hosts = ends([Running, Running]);
        hosts[0].problem = Some("its node does not answer".to_owned());
        assert_eq!(suspects(&hosts), []);
    }
}
