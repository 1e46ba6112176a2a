//! `kindred serve`: the manager's long-running parts, and what they share.

mod amendment;
mod calls;
mod damage;
mod devices;
mod doctor;
mod duplicates;
mod epochs;
mod executor;
mod holds;
mod hosts;
mod measurement;
mod proposals;
mod quotas;
mod rules;
mod savings;
#[cfg(test)]
mod schedules;
mod staleness;
mod status;
mod storage;
mod storms;
mod survey;
mod web;
mod webhook;

use std::collections::HashMap;
use std::fs::{self, File};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use model::DatastoreName;
use parking_lot::Mutex;

use protocol::network::{Network, Settings};
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, watch};

pub(crate) use self::damage::file_finding;
use self::hosts::{Hosts, Transport};
use self::storage::history::History;
pub(crate) use self::survey::snapshot_without_nodes;
use crate::config::Config;
use crate::home::Home;
use crate::state::State;

/// A sound request that the state of things does not allow.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct NotNow(String);

struct Manager {
    config: Config,
    state: Arc<State>,
    hosts: Hosts,
    /// Wakes the executor: a plan has been approved, cancelled or replaced.
    approved: Notify,
    /// Says that a plan has ended with a step that still runs.
    step_left_open: Notify,
    /// Held while a plan is offered, so that only one ever waits.
    offering: Mutex<()>,
    /// Held by a drain or a retry from its plan to its commit, so that each plans with the one before.
    amending: tokio::sync::Mutex<()>,
    /// How many of those have been stored.
    amendments: AtomicU64,
    duplicates: duplicates::Duplicates,
    /// Held while quotas are read and sent.
    enforcing: tokio::sync::Mutex<()>,
    activities: Mutex<executor::Activities>,
    io: Mutex<History>,
    /// Whether a step runs. A plan may also be waiting for its window.
    is_moving: AtomicBool,
    /// Set when VMs were moved in the open epoch, whose reads then say little about the new placement.
    disturbed: AtomicBool,
    /// Asks for a fresh epoch at once.
    plan_ended: Notify,
    /// The last epoch that was measured.
    measured: watch::Sender<u64>,
    /// By their keys, as of the last survey.
    datastore_names: Mutex<HashMap<String, DatastoreName>>,
    /// Where it listens, or why it cannot. Empty if it is turned off.
    dashboard: OnceLock<Result<SocketAddr, String>>,
    webhook_fails: AtomicBool,
}

impl Manager {
    fn new(config: Config, state: Arc<State>, transport: Box<dyn Transport>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            hosts: Hosts::new(transport, state.clone(), config.export_folders())?,
            io: History::load(&config, &state)?.into(),
            config,
            state,
            approved: Notify::new(),
            step_left_open: Notify::new(),
            offering: Mutex::default(),
            amending: Default::default(),
            amendments: AtomicU64::new(0),
            duplicates: Default::default(),
            enforcing: Default::default(),
            activities: Mutex::default(),
            is_moving: AtomicBool::new(false),
            disturbed: AtomicBool::new(false),
            plan_ended: Notify::new(),
            measured: watch::Sender::new(0),
            datastore_names: Mutex::default(),
            dashboard: OnceLock::new(),
            webhook_fails: AtomicBool::new(false),
        }))
    }

    fn is_moving(&self) -> bool {
        self.is_moving.load(Ordering::SeqCst)
    }
}

pub(crate) async fn serve(home: &Home) -> Result<()> {
    let identity = home.identity()?;
    Home::keep_new_files_private();
    let config = Config::load(&home.config())?;
    let sole_manager = File::open(home.key())?;
    ensure!(sole_manager.try_lock().is_ok(), "a manager already runs on {}", home.dir().display());
    let state = Arc::new(State::open_checked(&home.database())?);

    let members = state.clone();
    let (network, incoming) = Network::start(Settings {
        identity,
        listen: Some((config.listen, config.advertised().ip())),
        bootstrap: None,
        admission: Arc::new(move |peer| members.admits(peer).unwrap_or(false)),
    })
    .with_context(|| format!("cannot listen on {}", config.listen))?;
    fs::remove_file(home.socket()).ok();
    let control = UnixListener::bind(home.socket())
        .with_context(|| format!("cannot listen on {}", home.socket().display()))?;

    tracing::info!(listen = %config.listen, automatic = config.automatic, "the manager is running");

    let manager = Manager::new(config, state, Box::new(network))?;
    let mut terminate = signal(SignalKind::terminate())?;
    let dashboard = web::listen(&manager).await;
    program::announce_readiness();
    let outcome = tokio::select! {
        ended = tokio::spawn(web::run(manager.clone(), dashboard)) => ended,
        ended = tokio::spawn(webhook::run(manager.clone())) => ended,
        ended = tokio::spawn(hosts::answer(manager.clone(), incoming)) => ended,
        ended = tokio::spawn(calls::answer(manager.clone(), control)) => ended,
        ended = tokio::spawn(epochs::run(manager.clone())) => ended,
        ended = tokio::spawn(executor::run(manager.clone())) => ended,
        ended = tokio::spawn(storage::meters::run(manager.clone())) => ended,
        ended = tokio::spawn(damage::run(manager.clone())) => ended,
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    fs::remove_file(home.socket()).ok();
    Ok(outcome?)
}
