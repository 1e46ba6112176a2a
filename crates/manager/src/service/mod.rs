//! The running manager: it owns the configuration in force, wires the parts together, and runs their loops.
//!
//! Each part holds only the handles that it needs. [`Service`] itself only passes calls on to them.

mod announcements;
mod audit;
mod cache_commands;
mod cache_surveys;
mod calls;
mod datastores;
mod decisions;
mod devices;
mod doctor;
mod epochs;
#[cfg(test)]
mod fault_tests;
mod io_monitor;
mod metrics;
mod observer;
mod old_images;
mod outcomes;
mod planning;
mod ports;
mod sharing;
mod status;
mod storms;
mod views;

use std::sync::Arc;

use anyhow::Result;
use tokio::task::JoinSet;

pub(crate) use self::announcements::Announcements;
use self::audit::Audit;
use self::cache_commands::CacheCommands;
use self::cache_surveys::CacheSurveys;
use self::datastores::DatastoreReports;
use self::decisions::Decisions;
use self::devices::Devices;
use self::doctor::Doctor;
use self::epochs::EpochClock;
use self::io_monitor::IoMonitor;
use self::metrics::MetricsReport;
use self::observer::Observer;
use self::old_images::ImageCleaner;
use self::outcomes::Outcomes;
use self::planning::Planning;
use self::ports::ExecutorView;
use self::sharing::SharingReports;
use self::status::StatusReports;
use self::storms::StormRecorder;
use crate::api::{self, Error};
use crate::config::Config;
use crate::db::{Database, Users};
use crate::doctor::DashboardState;
use crate::executor::{Disturbance, Executor, ExecutorHandle, QuotaEnforcer};
use crate::fleet::{Fleet, NodeRequests, Transport};

/// Answers the calls of [`api`].
pub(crate) struct Service {
    status: StatusReports,
    datastores: DatastoreReports,
    sharing: SharingReports,
    metrics: MetricsReport,
    doctor: Doctor,
    planning: Arc<Planning>,
    decisions: Decisions,
    devices: Devices,
    cache: CacheCommands,
    cleaner: ImageCleaner,
    epochs: Arc<EpochClock>,
    announcements: Arc<Announcements>,
    users: Users,
}

/// What runs without being asked.
pub(crate) struct Loops {
    fleet: Arc<Fleet>,
    epochs: Arc<EpochClock>,
    executor: Executor,
    io_monitor: IoMonitor,
    audit: Audit,
    surveys: Arc<CacheSurveys>,
}

/// What the parts are built from. Only their constructors see this.
struct Wiring<'a> {
    config: Arc<Config>,
    database: &'a Database,
    fleet: Arc<Fleet>,
    observer: Arc<Observer>,
    surveys: Arc<CacheSurveys>,
    executor: Arc<ExecutorHandle>,
    disturbance: Arc<Disturbance>,
}

pub(crate) fn start(
    config: Config,
    database: &Database,
    transport: Box<dyn Transport>,
    dashboard: DashboardState,
) -> Result<(Service, Loops)> {
    let config = Arc::new(config);
    let fleet = Arc::new(Fleet::new(&config, transport, Box::new(database.members()))?);
    let observer = Arc::new(Observer::new(config.clone(), database, fleet.clone())?);
    let wiring = &Wiring {
        surveys: CacheSurveys::new(config.clone(), fleet.clone(), observer.clone()).into(),
        config,
        database,
        fleet,
        observer,
        executor: Arc::default(),
        disturbance: Arc::default(),
    };
    let cache_levels = wiring.config.policy.cache_levels;
    let quotas =
        Arc::new(QuotaEnforcer::new(database.quotas(), wiring.fleet.clone(), cache_levels));
    let outcomes = Arc::new(Outcomes::new(wiring));
    let planning = Arc::new(Planning::new(wiring, outcomes.clone()));
    let storms = StormRecorder::new(wiring);
    let epochs = Arc::new(EpochClock::new(
        wiring,
        planning.clone(),
        storms,
        outcomes.clone(),
        quotas.clone(),
    ));
    let announcements = Arc::new(Announcements::new(wiring));
    let loops = Loops {
        fleet: wiring.fleet.clone(),
        epochs: epochs.clone(),
        executor: Executor {
            config: wiring.config.moves.clone(),
            journal: database.journal(),
            fleet: wiring.fleet.clone(),
            cluster: Box::new(ExecutorView::new(wiring, outcomes.clone())),
            quotas,
            handle: wiring.executor.clone(),
            disturbance: wiring.disturbance.clone(),
        },
        io_monitor: IoMonitor::new(wiring, outcomes),
        audit: Audit::new(wiring),
        surveys: wiring.surveys.clone(),
    };
    let service = Service {
        status: StatusReports::new(wiring),
        datastores: DatastoreReports::new(wiring),
        sharing: SharingReports::new(wiring),
        metrics: MetricsReport::new(wiring, announcements.clone()),
        doctor: Doctor::new(wiring, dashboard, announcements.clone()),
        planning,
        decisions: Decisions::new(wiring),
        devices: Devices::new(wiring),
        cache: CacheCommands::new(wiring),
        cleaner: ImageCleaner::new(wiring),
        epochs,
        announcements,
        users: database.users(),
    };
    Ok((service, loops))
}

impl Loops {
    /// None of the tasks ends while the manager runs.
    pub(crate) fn spawn(self, requests: NodeRequests, tasks: &mut JoinSet<()>) {
        tasks.spawn(async move { self.fleet.serve(requests).await });
        tasks.spawn(self.epochs.run());
        tasks.spawn(self.executor.run());
        tasks.spawn(self.io_monitor.run());
        tasks.spawn(self.audit.run());
        tasks.spawn(self.surveys.run());
    }
}

impl Service {
    pub(crate) fn authenticate(&self, token: &str) -> Result<api::User, Error> {
        self.users.with_token(token)?.map(api::User::from).ok_or(Error::NoToken)
    }

    /// This asks no host.
    pub(crate) fn metrics(&self) -> Result<api::Metrics, Error> {
        Ok(self.metrics.gather()?)
    }

    pub(crate) fn announcements(&self) -> Arc<Announcements> {
        self.announcements.clone()
    }
}
