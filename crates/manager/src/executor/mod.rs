//! Carries out an approved plan. It may refuse a step, but never picks another.
//!
//! A step is written to the journal before any host hears of it, and ends only on what libvirt shows. So all of this
//! may be dropped at any await, by a crash or a failed write, and go on from the journal.

mod cache_change;
mod disk_move;
mod enforcer;
mod image_name;
mod migration;
mod plan_run;
mod preflight;
mod quota;
mod schedule;
mod signals;
mod step;
mod unsettled;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use model::VmName;
use tokio::time::sleep;

pub(crate) use self::enforcer::QuotaEnforcer;
pub(crate) use self::signals::{Disturbance, ExecutorHandle, StepActivity};
use self::step::{StepContext, StepEnd};
use crate::assemble::ClusterView;
use crate::config::MovesConfig;
use crate::db::Journal;
use crate::fleet::Fleet;
use crate::records::{HostInventory, StepJob};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// What the check before a step needs to know beyond the hosts' inventories.
pub(crate) trait ClusterSource: Send + Sync {
    fn view(&self, hosts: &[HostInventory]) -> Result<ClusterView>;
    /// Whether the VM is in a burst of reads now.
    fn is_bursting(&self, vm: &VmName) -> bool;
    /// This is called before each of the plan's copies, so that its datastores can be measured without them.
    fn before_disk_move(&self, plan: i64, view: &ClusterView) -> Result<()>;
}

pub(crate) struct Executor {
    pub(crate) config: MovesConfig,
    pub(crate) journal: Journal,
    pub(crate) fleet: Arc<Fleet>,
    pub(crate) cluster: Box<dyn ClusterSource>,
    pub(crate) quotas: Arc<QuotaEnforcer>,
    pub(crate) handle: Arc<ExecutorHandle>,
    pub(crate) disturbance: Arc<Disturbance>,
}

impl Executor {
    pub(crate) async fn run(self) {
        tokio::join!(self.run_plans(), unsettled::follow(&self));
    }

    async fn run_plans(&self) {
        loop {
            if let Err(error) = self.run_next_plan().await {
                tracing::error!("cannot go on with the plan: {error:#}");
                sleep(RETRY_INTERVAL).await;
            }
        }
    }

    async fn run_next_plan(&self) -> Result<()> {
        match self.journal.running_plan()? {
            Some(record) => {
                plan_run::carry_out(self, &record).await?;
                self.note_end_of_plan();
            }
            None => {
                // The repair of a damaged plan may have ended it between two attempts to go on.
                if self.disturbance.is_moving() {
                    self.note_end_of_plan();
                }
                self.handle.plan_changed.notified().await;
            }
        }
        Ok(())
    }

    fn note_end_of_plan(&self) {
        self.disturbance.note_end_of_plan();
        self.handle.step_left_open.notify_one();
    }
}

async fn run_step(step: StepContext<'_>, job: StepJob) -> Result<StepEnd> {
    match job {
        StepJob::Migration(job) => migration::run(step, &job).await,
        StepJob::DiskMove(job) => disk_move::run(step, *job).await,
        StepJob::Cache(job) => cache_change::run(step, &job).await,
        StepJob::Quota(job) => Ok(StepEnd::Ended(quota::run(step, &job).await?.into())),
    }
}
