//! `kindred serve`.

use std::io::{IsTerminal, stderr};

use anyhow::Result;
use tracing_subscriber::EnvFilter;

use crate::daemon;
use crate::home::Home;

pub(super) fn run(home: &Home) -> Result<()> {
    let filter = EnvFilter::try_from_env("KINDRED_LOG").unwrap_or_else(|_| "kindred=info".into());
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(stderr)
        .with_ansi(stderr().is_terminal())
        .with_target(false)
        .init();
    tokio::runtime::Runtime::new()?.block_on(daemon::serve(home))
}
