//! Gathers what `kindred doctor` checks: the database's audit, and every host's answers.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;
use futures::future::join_all;
use protocol::peer::MAX_PROBED_URIS;

use super::Wiring;
use super::announcements::Announcements;
use super::audit::Audit;
use super::observer::Observer;
use crate::api::Check;
use crate::config::Config;
use crate::db::{DamageLog, Epochs};
use crate::doctor::{self, DashboardState, DiagnosedHost};
use crate::fleet::Fleet;
use crate::reasons::{CheckSummary, Problem, StatusNote};
use crate::records::HostInventory;

pub(super) struct Doctor {
    config: Arc<Config>,
    dashboard: DashboardState,
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
    announcements: Arc<Announcements>,
    audit: Audit,
    damage: DamageLog,
    epochs: Epochs,
}

impl Doctor {
    pub(super) fn new(
        wiring: &Wiring,
        dashboard: DashboardState,
        announcements: Arc<Announcements>,
    ) -> Self {
        Self {
            config: wiring.config.clone(),
            dashboard,
            fleet: wiring.fleet.clone(),
            observer: wiring.observer.clone(),
            announcements,
            audit: Audit::new(wiring),
            damage: wiring.database.damage(),
            epochs: wiring.database.epochs(),
        }
    }

    pub(super) fn dashboard_url(&self) -> Option<String> {
        match self.dashboard {
            DashboardState::Up(address) => Some(format!("http://{address}/")),
            _ => None,
        }
    }

    pub(super) async fn run(&self) -> Result<Vec<Check>> {
        let audit = self.audit.check_now().await;
        let mut checks = match self.check_cluster().await {
            Ok(checks) => checks,
            // With the database's file damaged, this may be all that can be said.
            Err(_) if self.damage.file().is_some() => vec![self.check_manager(Vec::new())],
            Err(error) => return Err(error),
        };
        checks.push(self.check_database(audit));
        Ok(checks)
    }

    fn check_manager(&self, config_notes: Vec<StatusNote>) -> Check {
        doctor::check_manager(config_notes, self.dashboard.clone(), self.announcements.is_failing())
    }

    fn check_database(&self, audit: Result<()>) -> Check {
        let rows = audit.and_then(|()| self.damage.rows());
        let problems = match (self.damage.file(), rows) {
            (Some(damage), _) => vec![Problem::StateFileDamaged(damage)],
            (None, Ok(rows)) => rows.into_iter().map(Problem::StateRowDamaged).collect(),
            (None, Err(error)) => vec![Problem::StateNotChecked(error)],
        };
        Check::new(CheckSummary::State, problems)
    }

    async fn check_cluster(&self) -> Result<Vec<Check>> {
        let hosts = self.fleet.fetch_inventories().await;
        self.fleet.review_duplicates(&hosts).await;
        let online: Vec<&HostInventory> = hosts.iter().filter(|host| host.answers()).collect();
        let diagnosed = join_all((0..online.len()).map(|it| self.diagnose(&online, it))).await;
        let view = self.observer.view(&hosts)?;
        let last_epoch = self.epochs.last()?;
        let mut checks = vec![self.check_manager(view.config_notes(&self.config))];
        checks.extend(doctor::check_cluster(&hosts, &diagnosed, &view, last_epoch.as_deref()));
        Ok(checks)
    }

    /// A host tries the hosts with its hypervisor that follow it in a ring. In a small cluster, that is all of them.
    async fn diagnose(&self, online: &[&HostInventory], position: usize) -> DiagnosedHost {
        let driver = |host: &HostInventory| host.current().map(|inventory| inventory.driver);
        let host = online[position];
        let mut targets = Vec::new();
        for other in online[position + 1..].iter().chain(&online[..position]) {
            if driver(other) == driver(host) && targets.len() < MAX_PROBED_URIS {
                targets.push((other.name.clone(), self.fleet.migration_uri(&other.name)));
            }
        }
        let uris = targets.iter().map(|(_, uri)| uri.clone()).collect();
        let diagnostics = self.fleet.diagnose(&host.name, uris).await;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let clock_ahead_seconds =
            diagnostics.as_ref().map_or(0.0, |its| its.clock.as_secs_f64() - now);
        DiagnosedHost { name: host.name.clone(), targets, diagnostics, clock_ahead_seconds }
    }
}
