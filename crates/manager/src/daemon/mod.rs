//! `kindred serve`: the manager's long-running parts, and what they share.

mod calls;
mod devices;
mod epochs;
mod executor;
mod hosts;
mod measurement;
mod proposals;
mod rules;
mod survey;

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use model::inventory::Progress;
use protocol::network::{Network, Settings};
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, watch};

use self::hosts::Hosts;
use crate::config::Config;
use crate::home::Home;
use crate::state::State;

struct Manager {
    config: Config,
    state: Arc<State>,
    hosts: Hosts,
    /// Wakes the executor.
    approved: Notify,
    /// Held while a plan is offered, so that only one ever waits.
    offering: Mutex<()>,
    /// Of the step that runs.
    progress: Mutex<Progress>,
    /// Set when VMs were moved in the open epoch, whose reads then say little about the new placement.
    disturbed: AtomicBool,
    /// Asks for a fresh epoch at once.
    plan_ended: Notify,
    /// The last epoch that was measured.
    measured: watch::Sender<u64>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) async fn serve(home: &Home) -> Result<()> {
    let identity = home.identity()?;
    let config = Config::load(&home.config())?;
    let sole_manager = File::open(home.key())?;
    ensure!(sole_manager.try_lock().is_ok(), "a manager already runs on {}", home.dir().display());
    let state = Arc::new(State::open(&home.database())?);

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
    fs::set_permissions(home.socket(), fs::Permissions::from_mode(0o600))?;
    tracing::info!(listen = %config.listen, automatic = config.automatic, "the manager is running");

    let manager = Arc::new(Manager {
        config,
        hosts: Hosts::new(network, state.clone())?,
        state,
        approved: Notify::new(),
        offering: Mutex::default(),
        progress: Mutex::default(),
        disturbed: AtomicBool::new(false),
        plan_ended: Notify::new(),
        measured: watch::Sender::new(0),
    });
    let mut terminate = signal(SignalKind::terminate())?;
    let outcome = tokio::select! {
        ended = tokio::spawn(hosts::answer(manager.clone(), incoming)) => ended,
        ended = tokio::spawn(calls::answer(manager.clone(), control)) => ended,
        ended = tokio::spawn(epochs::run(manager.clone())) => ended,
        ended = tokio::spawn(executor::run(manager.clone())) => ended,
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    fs::remove_file(home.socket()).ok();
    Ok(outcome?)
}
