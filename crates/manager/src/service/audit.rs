//! Has the database checked while the manager runs.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::Wiring;
use crate::db::DamageLog;
use crate::executor::ExecutorHandle;

const AUDIT_INTERVAL: Duration = Duration::from_hours(1);

pub(super) struct Audit {
    damage: DamageLog,
    executor: Arc<ExecutorHandle>,
}

impl Audit {
    pub(super) fn new(wiring: &Wiring) -> Self {
        Self { damage: wiring.database.damage(), executor: wiring.executor.clone() }
    }

    pub(super) async fn run(self) {
        loop {
            tokio::time::sleep(AUDIT_INTERVAL).await;
            if let Err(error) = self.check_now().await {
                tracing::warn!("the check of the state has failed: {error:#}");
            }
        }
    }

    pub(super) async fn check_now(&self) -> Result<()> {
        let damage = self.damage.clone();
        tokio::task::spawn_blocking(move || damage.audit()).await??;
        self.executor.reread_journal();
        Ok(())
    }
}
