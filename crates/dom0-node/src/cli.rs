//! The command line of kindred-node.

use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use clap::{Parser, Subcommand};
use model::document::DocumentError;
use protocol::token::TokenError;
use tracing_subscriber::EnvFilter;

use crate::{join, service};

/// Kindred's daemon for one libvirt host.
#[derive(Parser)]
#[command(name = "kindred-node", version)]
struct Arguments {
    /// Where this node keeps its key and its configuration, node.toml
    #[arg(long, global = true, env = "KINDRED_NODE_DIR", default_value = "/var/lib/kindred-node")]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add this host to a cluster
    Join(join::Options),
    /// Run the node
    Serve,
}

pub fn main() -> ! {
    let Arguments { dir, command } = Arguments::parse();
    tracing_subscriber::fmt()
        .with_env_filter(
            EnvFilter::try_from_env("KINDRED_LOG").unwrap_or_else(|_| "dom0_node=info".into()),
        )
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false)
        .init();
    let outcome = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let outcome = match command {
            Command::Join(options) => runtime.block_on(join::run(&dir, options)),
            Command::Serve => runtime.block_on(service::run(&dir)),
        };
        // libvirt finishes a peer-to-peer migration without us, so its call is not waited for.
        runtime.shutdown_background();
        outcome
    });
    let status = outcome.map_or_else(|error| report(&error), |()| 0);
    std::io::stdout().flush().ok();
    // No exit handlers: those of libvirt's libraries free what the threads that called it still use or free too.
    signal_hook::low_level::exit(status)
}

/// Returns the exit status.
fn report(error: &anyhow::Error) -> i32 {
    eprintln!("error: {}", model::text::printable(&format!("{error:#}")));
    if error.is::<TokenError>() || error.is::<DocumentError>() { 2 } else { 1 }
}
