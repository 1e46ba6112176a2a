//! Migrations that the manager has ordered. An order sent twice acts once.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use model::VmId;
use parking_lot::Mutex;
use protocol::peer::{Migration, Order, OrderId, Response};
use vmm_bridge::{Hypervisor, LibvirtError};

const REMEMBERED_ORDERS: usize = 1000;

/// The outcome is empty while the migration runs.
type Job = (Order, Arc<OnceLock<Migration>>);

pub(crate) struct Orders {
    hypervisor: Arc<Hypervisor>,
    jobs: Mutex<VecDeque<Job>>,
}

impl Orders {
    pub(crate) fn new(hypervisor: Arc<Hypervisor>) -> Self {
        Self { hypervisor, jobs: Mutex::default() }
    }

    pub(crate) fn start(&self, order: &Order) {
        let mut jobs = self.jobs.lock();
        if jobs.iter().any(|(known, _)| known == order) {
            return;
        }
        let job = Job::from((order.clone(), Arc::default()));
        jobs.push_front(job.clone());
        jobs.truncate(REMEMBERED_ORDERS);
        let hypervisor = self.hypervisor.clone();
        std::thread::spawn(move || {
            let (Order { vm, uri, .. }, outcome) = job;
            tracing::info!(%vm, uri, "migrating");
            let result = hypervisor
                .migrate(vm, &uri)
                .inspect_err(|error| tracing::warn!(%vm, %error, "the migration failed"));
            outcome.get_or_init(|| {
                result.map_or_else(
                    |error| Migration::Failed(error.to_string()),
                    |()| Migration::Finished,
                )
            });
        });
    }

    /// Blocks while it asks libvirt.
    pub(crate) fn state(&self, id: OrderId, vm: VmId) -> Result<Response, LibvirtError> {
        let job =
            self.jobs.lock().iter().find(|(order, _)| (order.id, order.vm) == (id, vm)).cloned();
        let outcome = job.map_or(Some(Migration::Unknown), |(_, outcome)| outcome.get().cloned());
        // libvirt goes on with a migration when the node that began it has died.
        let state = match (self.hypervisor.migration_progress(vm)?, outcome) {
            (None, Some(outcome)) => outcome,
            (progress, _) => Migration::Running(progress.unwrap_or_default()),
        };
        Ok(Response::Migration(state, self.hypervisor.presence(vm)?))
    }
}
