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

use super::Fleet;
use crate::records::{DuplicateVm, HostInventory};

/// How long a source may take to let go of its VM, where libvirt shows no job for that.
const SETTLING_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Duplicates {
    /// Each VM that runs twice, with the hosts on which it was found.
    confirmed: Mutex<HashMap<VmId, Vec<HostName>>>,
    /// Held during a review.
    reviewing: tokio::sync::Mutex<()>,
}

impl Duplicates {
    /// Forgets the duplicates that are over, and returns the suspects that have yet to be reviewed.
    fn unconfirmed(&self, hosts: &[HostInventory]) -> Vec<DuplicateVm> {
        let mut found = suspects(hosts);
        let mut confirmed = self.confirmed.lock();
        confirmed.retain(|vm, _| found.iter().any(|suspect| suspect.vm == *vm));
        found.retain(|suspect| confirmed.get(&suspect.vm) != Some(&suspect.hosts));
        found
    }
}

impl Fleet {
    /// The VMs that a review has found to run twice, and that these inventories still show so.
    pub(crate) fn duplicates(&self, hosts: &[HostInventory]) -> Vec<DuplicateVm> {
        let confirmed = self.duplicates.confirmed.lock();
        let mut found = if confirmed.is_empty() { Vec::new() } else { suspects(hosts) };
        found.retain(|suspect| confirmed.contains_key(&suspect.vm));
        found
    }

    /// This asks nobody, and takes no time, unless the inventories show a new suspect.
    pub(crate) async fn review_duplicates(&self, hosts: &[HostInventory]) {
        if self.duplicates.unconfirmed(hosts).is_empty() {
            return;
        }
        let _reviewing = self.duplicates.reviewing.lock().await;
        let suspects = self.duplicates.unconfirmed(hosts);
        let jobs = suspects.iter().map(|suspect| {
            join_all(suspect.hosts.iter().map(|host| self.job_of(suspect.vm, host, hosts)))
        });
        let jobs = join_all(jobs).await;
        let suspects = without_migration(suspects, &jobs);
        if suspects.is_empty() {
            return;
        }
        tokio::time::sleep(SETTLING_TIME).await;
        let names: BTreeSet<_> = suspects.iter().flat_map(|suspect| &suspect.hosts).collect();
        let later = join_all(names.into_iter().map(|host| self.fetch_inventory(host))).await;
        for DuplicateVm { vm, name, hosts } in still_shown(suspects, &later) {
            tracing::error!(vm = %name, hosts = list(&hosts, 6), "a VM runs twice");
            self.duplicates.confirmed.lock().insert(vm, hosts);
        }
    }

    /// For a caller that comes every few seconds, and whose reviews must not pile up behind a slow host.
    pub(crate) async fn review_duplicates_unless_busy(&self, hosts: &[HostInventory]) {
        if self.duplicates.unconfirmed(hosts).is_empty() {
            return;
        }
        let lock = self.duplicates.reviewing.lock();
        let is_free = tokio::time::timeout(2 * SETTLING_TIME, lock).await.is_ok();
        if is_free {
            self.review_duplicates(hosts).await;
        }
    }

    async fn job_of(
        &self,
        vm: VmId,
        name: &HostName,
        hosts: &[HostInventory],
    ) -> Option<Availability> {
        let availability = self.availability(name, vm).await.ok()?;
        let host = hosts.iter().find(|host| host.name == *name)?;
        Some(as_under(host.inventory.as_ref()?.driver, availability))
    }
}

/// What a host that is out of reach said last is no evidence, and nor is an end that libvirt has paused to migrate.
fn suspects(hosts: &[HostInventory]) -> Vec<DuplicateVm> {
    let mut active = BTreeMap::<VmId, Vec<(&HostName, &VmName)>>::new();
    for host in hosts.iter().filter(|host| host.answers()) {
        for domain in host.domains() {
            if matches!(domain.activity, Activity::Running | Activity::Paused) {
                active.entry(domain.id).or_default().push((&host.name, &domain.name));
            }
        }
    }
    let doubles = active.into_iter().filter(|(_, listings)| listings.len() > 1);
    let suspects = doubles.map(|(vm, listings)| DuplicateVm {
        vm,
        name: listings[0].1.clone(),
        hosts: listings.iter().map(|&(host, _)| host.clone()).collect(),
    });
    suspects.collect()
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
    suspects: Vec<DuplicateVm>,
    jobs: &[Vec<Option<Availability>>],
) -> Vec<DuplicateVm> {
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

fn still_shown(mut earlier: Vec<DuplicateVm>, later: &[HostInventory]) -> Vec<DuplicateVm> {
    let later = suspects(later);
    earlier.retain(|suspect| later.contains(suspect));
    earlier
}

#[cfg(test)]
mod tests {
    use Activity::{Migrating, Paused, Running, Stopped};

    use super::*;
    use crate::reasons::HostProblem;
    use crate::records::examples::host;

    const OUTGOING: Availability = Availability::Job(JobKind::OutgoingMigration);
    const INCOMING: Availability = Availability::Job(JobKind::IncomingMigration);
    const FREE: Availability = Availability::Free;

    fn ends([first, second]: [Activity; 2]) -> [HostInventory; 2] {
        [host("h1", &[(1, "a", first)]), host("h2", &[(1, "a", second)])]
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
        hosts[0].problem = Some(HostProblem::NotAnsweredYet);
        assert_eq!(suspects(&hosts), []);
    }
}
