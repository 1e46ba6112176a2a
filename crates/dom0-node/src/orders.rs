//! Migrations that the manager has ordered. An order sent twice acts once.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, OnceLock};

use protocol::peer::{Migration, Order, OrderId};
use vmm_bridge::Hypervisor;

use crate::lock;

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
        let mut jobs = lock(&self.jobs);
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
    pub(crate) fn state(&self, id: OrderId) -> Migration {
        let job = lock(&self.jobs).iter().find(|(order, _)| order.id == id).cloned();
        let Some((order, outcome)) = job else { return Migration::Unknown };
        let running =
            || Migration::Running(self.hypervisor.migration_progress(order.vm).unwrap_or_default());
        outcome.get().cloned().unwrap_or_else(running)
    }
}
