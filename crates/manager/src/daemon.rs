//! `kindred serve`: opens the manager's folder and its sockets, and runs all its tasks until it is told to stop.

use std::fs;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::net::UnixListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinSet;

use crate::config::Config;
use crate::db::Database;
use crate::home::Home;
use crate::{control, fleet, http, service, webhook};

pub(crate) fn serve(home: &Home) -> Result<()> {
    program::logs::start("kindred");
    program::allow_many_files();
    tokio::runtime::Runtime::new()?.block_on(run(home))
}

async fn run(home: &Home) -> Result<()> {
    let identity = home.identity()?;
    Home::keep_new_files_private();
    let config = Config::load(&home.config())?;
    let _sole_manager = home.lock()?;
    let database = Database::open_checked(&home.database())?;

    let members = database.members();
    let admits = move |peer: &_| members.admits(peer).unwrap_or(false);
    let (transport, requests) =
        fleet::listen(identity, config.listen, config.advertised().ip(), admits)
            .with_context(|| format!("cannot listen on {}", config.listen))?;
    fs::remove_file(home.socket()).ok();
    let control_socket = UnixListener::bind(home.socket())
        .with_context(|| format!("cannot listen on {}", home.socket().display()))?;
    tracing::info!(listen = %config.listen, automatic = config.automatic, "the manager is running");
    let (dashboard_socket, dashboard) = http::listen(&config.dashboard).await;
    let webhook = webhook::Webhook::new(&config);

    let (service, loops) = service::start(config, &database, transport, dashboard)?;
    let service = Arc::new(service);
    let mut terminate = signal(SignalKind::terminate())?;
    let mut tasks = JoinSet::new();
    loops.spawn(requests, &mut tasks);
    tasks.spawn(webhook.run(service.announcements()));
    tasks.spawn(control::serve(control_socket, service.clone()));
    if let Some(socket) = dashboard_socket {
        tasks.spawn(http::serve(socket, service));
    }
    program::announce_readiness();
    // A task ends only if it panics, and then the manager stops, so that systemd starts it again.
    let outcome = tokio::select! {
        Some(ended) = tasks.join_next() => ended,
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    fs::remove_file(home.socket()).ok();
    Ok(outcome?)
}
