//! Migrations that the manager has ordered. An order sent twice acts once, and touches no job but its own.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use model::VmId;
use model::inventory::{Availability, JobKind, Progress};
use parking_lot::Mutex;
use protocol::peer::{MigrationOrder, MigrationRef, MigrationState, MigrationStatus, Response};
use vmm_bridge::{Hypervisor, JobInfo, JobState, LibvirtError};

const REMEMBERED_ORDERS: usize = 1000;
/// How long after its order a job may have started. A job that started later counts as someone else's, and so is waited
/// for and never aborted.
const MAX_START_DELAY: Duration = Duration::from_secs(5);
/// Manager and libvirt each time the job by their own clock.
const MAX_CLOCK_DRIFT: Duration = Duration::from_secs(2);
/// How long the migrating thread may take to notice that its call has returned.
const ANSWER_DELAY: Duration = Duration::from_millis(300);

/// Empty while the migration runs.
type Outcome = Arc<OnceLock<MigrationState>>;

pub(crate) struct Migrations {
    hypervisor: Hypervisor,
    known: Mutex<VecDeque<(MigrationOrder, Outcome)>>,
}

/// Whether libvirt's job is the ordered migration.
///
/// `outcome` is `None` while this node's own call to migrate has not returned, and libvirt then lets no other migration
/// start. A migration also goes on when the node that began it has died, and then only the job's age shows whose it is.
fn is_ours(job: &JobInfo, outcome: Option<&MigrationState>, ordered: MigrationRef) -> bool {
    let is_migration = job.kind.is_none_or(|kind| kind == JobKind::OutgoingMigration);
    let min_age = match ordered.job_age {
        Some(age) => age.saturating_sub(MAX_CLOCK_DRIFT),
        None => ordered.age.saturating_sub(MAX_START_DELAY),
    };
    let began_with_order = (min_age..=ordered.age + MAX_CLOCK_DRIFT).contains(&job.age);
    match outcome {
        None => is_migration,
        Some(MigrationState::Unknown) => is_migration && began_with_order,
        Some(_) => false,
    }
}

/// Leaves `presence` for the caller to fill in.
fn status_of(
    job: JobState,
    outcome: Option<MigrationState>,
    ordered: MigrationRef,
) -> MigrationStatus {
    let without_figures = MigrationState::Running(Progress::default());
    let (migration, job_age, availability) = match (job, outcome) {
        (JobState::Running(job), outcome) if is_ours(&job, outcome.as_ref(), ordered) => {
            (MigrationState::Running(job.progress), Some(job.age), Availability::Free)
        }
        (JobState::Unresponsive, Some(MigrationState::Unknown)) | (_, None) => {
            (without_figures, None, job.into())
        }
        (_, Some(outcome)) => (outcome, None, job.into()),
    };
    MigrationStatus { migration, job_age, presence: None, availability }
}

impl Migrations {
    pub(crate) fn new(hypervisor: Hypervisor) -> Self {
        Self { hypervisor, known: Mutex::default() }
    }

    /// The fence lets only one order of a VM in at a time.
    pub(crate) fn start(&self, order: MigrationOrder) -> Result<Response, LibvirtError> {
        if self.known.lock().iter().any(|(known, _)| *known == order) {
            return Ok(Response::Done);
        }
        let availability = self.hypervisor.availability(order.vm)?;
        if availability != Availability::Free {
            return Ok(Response::Availability(availability));
        }
        let outcome = Outcome::default();
        let mut known = self.known.lock();
        known.push_front((order.clone(), outcome.clone()));
        known.truncate(REMEMBERED_ORDERS);
        let hypervisor = self.hypervisor.clone();
        std::thread::spawn(move || {
            let MigrationOrder { vm, uri, .. } = order;
            tracing::info!(%vm, uri, "migrating");
            let ended = match hypervisor.migrate(vm, &uri) {
                Ok(()) => MigrationState::Finished,
                Err(error) => {
                    tracing::warn!(%vm, %error, "the migration failed");
                    MigrationState::Failed(error.sentence())
                }
            };
            outcome.get_or_init(|| ended);
        });
        Ok(Response::Done)
    }

    /// A migration of ours counts until its call returns, as libvirt may end the job before the source has gone.
    pub(crate) fn availability(&self, vm: VmId) -> Result<Availability, LibvirtError> {
        let shown = self.hypervisor.availability(vm)?;
        let known = self.known.lock();
        let migrates = known.iter().any(|(order, end)| order.vm == vm && end.get().is_none());
        Ok(match shown {
            Availability::Free if migrates => Availability::Job(JobKind::OutgoingMigration),
            shown => shown,
        })
    }

    fn outcome(&self, ordered: MigrationRef) -> Outcome {
        let known = self.known.lock();
        let found =
            known.iter().find(|(order, _)| (order.id, order.vm) == (ordered.id, ordered.vm));
        found.map_or_else(
            || Arc::new(MigrationState::Unknown.into()),
            |(_, outcome)| outcome.clone(),
        )
    }

    pub(crate) fn watch(&self, ordered: MigrationRef) -> Result<MigrationStatus, LibvirtError> {
        // The outcome is read first, so that a migration that has ended is never shown with the VM's state from before.
        let outcome = self.outcome(ordered).get().cloned();
        let job = self.hypervisor.job(ordered.vm)?;
        let presence = self.hypervisor.presence(ordered.vm)?;
        Ok(MigrationStatus { presence, ..status_of(job, outcome, ordered) })
    }

    /// libvirt then goes on with the VM here, unless it is too late for that.
    pub(crate) fn abort(&self, ordered: MigrationRef) -> Result<(), LibvirtError> {
        let outcome = self.outcome(ordered);
        self.hypervisor.abort_job(ordered.vm, move |job| {
            // After a stall of this node, its call may have ended long ago with the answer still unread.
            if outcome.get().is_none() {
                std::thread::sleep(ANSWER_DELAY);
            }
            is_ours(job, outcome.get(), ordered)
        })
    }
}

#[cfg(test)]
mod tests {
    use protocol::peer::OrderId;

    use super::*;

    #[test]
    fn only_a_migration_that_began_with_the_order_is_ours() {
        use JobKind::{Backup, OutgoingMigration};
        let unseen = MigrationRef {
            id: OrderId { plan: 1, step: 0 },
            vm: 1.into(),
            age: Duration::from_secs(600),
            job_age: None,
        };
        let seen = MigrationRef { job_age: Some(Duration::from_secs(599)), ..unseen };
        let forgotten = || Some(MigrationState::Unknown);
        for (kind, age, outcome, ordered, expected) in [
            (OutgoingMigration, 5, None, unseen, true),
            (OutgoingMigration, 596, forgotten(), unseen, true),
            (OutgoingMigration, 599, forgotten(), seen, true),
            (OutgoingMigration, 596, forgotten(), seen, false),
            (OutgoingMigration, 100, forgotten(), unseen, false),
            (OutgoingMigration, 700, forgotten(), unseen, false),
            (
                OutgoingMigration,
                599,
                Some(MigrationState::Failed(model::Sentence::other("aborted"))),
                seen,
                false,
            ),
            (Backup, 600, None, unseen, false),
            (Backup, 600, forgotten(), unseen, false),
        ] {
            let age = Duration::from_secs(age);
            let job = JobInfo { kind: Some(kind), age, progress: Progress::default() };
            let status = status_of(JobState::Running(job), outcome, ordered);
            let availability = if expected { Availability::Free } else { Availability::Job(kind) };
            assert_eq!(status.availability, availability, "{job:?}");
        }
    }
}
