//! kindred-guest: samples and hashes a guest's block I/O, and tells the host the hashes alone.

mod agent;
mod channel;
mod disk_counts;
mod governor;
mod kernel;
mod probe;
mod record;
mod render;
mod xenstore;

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{Parser, Subcommand};
use signal_hook::consts::{SIGINT, SIGTERM};

/// Reports hashes of sampled disk blocks to this VM's host. No content and no file name leaves the guest.
#[derive(Parser)]
#[command(name = "kindred-guest", version, args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    agent: agent::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Write a full trace of this guest's block I/O, with file names. It is sent nowhere
    Record(record::Options),
}

fn run(arguments: Arguments) -> anyhow::Result<()> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stop.clone())?;
    }
    match arguments.command {
        Some(Command::Record(options)) => record::run(&options, &stop),
        None => agent::run(&arguments.agent, &stop),
    }
}

fn main() -> ExitCode {
    program::conclude(run(program::arguments()), program::is_bad_input).into()
}
