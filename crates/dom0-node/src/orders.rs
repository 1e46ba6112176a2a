//! Migrations that the manager has ordered. An order sent twice acts once, and touches no job but its own.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use model::inventory::{JobKind, Occupation, Progress};
use parking_lot::Mutex;
use protocol::peer::{Migration, Order, Ordered, Response, Standing};
use vmm_bridge::{Hypervisor, Job, JobState, LibvirtError};

const REMEMBERED_ORDERS: usize = 1000;
/// How long after its order a job may have started. One that is wrongly taken for another's is only waited for.
const MAX_START_DELAY: Duration = Duration::from_secs(15);
/// Manager and libvirt each time the job by their own clock.
const MAX_CLOCK_DRIFT: Duration = Duration::from_secs(2);

/// Empty while the migration runs.
type Outcome = Arc<OnceLock<Migration>>;

pub(crate) struct Orders {
    hypervisor: Hypervisor,
    known: Mutex<VecDeque<(Order, Outcome)>>,
}

/// `outcome` is `None` while this node's own call to migrate has not returned. libvirt then lets no other migration
/// start. It also goes on when the node that began it has died, and then only the job's age shows whose it is.
fn is_ours(job: &Job, outcome: Option<&Migration>, order_age: Duration) -> bool {
    let is_migration = job.kind.is_none_or(|kind| kind == JobKind::OutgoingMigration);
    let started_with_order =
        job.age <= order_age + MAX_CLOCK_DRIFT && order_age <= job.age + MAX_START_DELAY;
    is_migration && (outcome.is_none() || started_with_order)
}

fn judge(job: JobState, outcome: Option<Migration>, age: Duration) -> (Migration, Occupation) {
    let without_figures = Migration::Running(Progress::default());
    match (job, outcome) {
        (JobState::Running(job), outcome) if is_ours(&job, outcome.as_ref(), age) => {
            (Migration::Running(job.progress), Occupation::Free)
        }
        (JobState::Unresponsive, Some(Migration::Unknown)) | (_, None) => {
            (without_figures, job.into())
        }
        (_, Some(outcome)) => (outcome, job.into()),
    }
}

impl Orders {
    pub(crate) fn new(hypervisor: Hypervisor) -> Self {
        Self { hypervisor, known: Mutex::default() }
    }

    /// The fence lets only one order of a VM in at a time.
    pub(crate) fn start(&self, order: Order) -> Result<Response, LibvirtError> {
        if self.known.lock().iter().any(|(known, _)| *known == order) {
            return Ok(Response::Done);
        }
        let occupation = self.hypervisor.occupation(order.vm)?;
        if occupation != Occupation::Free {
            return Ok(Response::Occupation(occupation));
        }
        let outcome = Outcome::default();
        let mut known = self.known.lock();
        known.push_front((order.clone(), outcome.clone()));
        known.truncate(REMEMBERED_ORDERS);
        let hypervisor = self.hypervisor.clone();
        std::thread::spawn(move || {
            let Order { vm, uri, .. } = order;
            tracing::info!(%vm, uri, "migrating");
            let ended = match hypervisor.migrate(vm, &uri) {
                Ok(()) => Migration::Finished,
                Err(error) => {
                    tracing::warn!(%vm, %error, "the migration failed");
                    Migration::Failed(error.to_string())
                }
            };
            outcome.get_or_init(|| ended);
        });
        Ok(Response::Done)
    }

    fn outcome(&self, ordered: Ordered) -> Outcome {
        let known = self.known.lock();
        let found =
            known.iter().find(|(order, _)| (order.id, order.vm) == (ordered.id, ordered.vm));
        found.map_or_else(|| Arc::new(Migration::Unknown.into()), |(_, outcome)| outcome.clone())
    }

    pub(crate) fn watch(&self, ordered: Ordered) -> Result<Standing, LibvirtError> {
        // In this order, a migration that has ended is shown with what it has left.
        let outcome = self.outcome(ordered).get().cloned();
        let job = self.hypervisor.job(ordered.vm)?;
        let presence = self.hypervisor.presence(ordered.vm)?;
        let (migration, occupation) = judge(job, outcome, ordered.age);
        Ok(Standing { migration, presence, occupation })
    }

    /// libvirt then goes on with the VM here, unless it is too late for that.
    pub(crate) fn abort(&self, ordered: Ordered) -> Result<(), LibvirtError> {
        let outcome = self.outcome(ordered);
        self.hypervisor.abort_job(ordered.vm, move |job| is_ours(job, outcome.get(), ordered.age))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_migration_that_began_with_the_order_is_ours() {
        use JobKind::{Backup, OutgoingMigration};
        let standing = |kind, job_age, outcome| {
            let age = Duration::from_secs(job_age);
            let job = Job { kind: Some(kind), age, progress: Progress::default() };
            judge(JobState::Running(job), outcome, Duration::from_secs(600))
        };
        let running = Migration::Running(Progress::default());
        let ours = (running.clone(), Occupation::Free);
        let forgotten = Some(Migration::Unknown);
        assert_eq!(standing(OutgoingMigration, 5, None), ours);
        assert_eq!(standing(OutgoingMigration, 598, forgotten.clone()), ours);
        assert_eq!(standing(Backup, 600, None), (running, Occupation::Job(Backup)));
        for (kind, age) in [(Backup, 600), (OutgoingMigration, 100), (OutgoingMigration, 700)] {
            let theirs = (Migration::Unknown, Occupation::Job(kind));
            assert_eq!(standing(kind, age, forgotten.clone()), theirs);
        }
    }
}
