//! kindred: the manager, and the commands with which an operator talks to it.

mod commands;
mod config;
mod control;
mod daemon;
mod home;
mod state;
mod terminal;
mod views;
mod window;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use model::document::DocumentError;
use model::text::printable;
use vmm_bridge::DefinitionError;
use workload::trace::TraceError;

/// Puts VMs that read the same data on the same host, where one cache serves them all.
#[derive(Parser)]
#[command(name = "kindred", version)]
struct Arguments {
    /// Where the manager keeps its key, its state and its configuration, kindred.toml
    #[arg(
        long,
        global = true,
        env = "KINDRED_DIR",
        default_value = "/var/lib/kindred",
        display_order = 100
    )]
    dir: PathBuf,
    /// Print the result as JSON
    #[arg(long, global = true, display_order = 100)]
    json: bool,
    #[command(subcommand)]
    command: commands::Command,
}

/// A mistake in what the operator gave, as opposed to a failure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct BadInput(String);

fn unknown<'a>(kind: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> BadInput {
    BadInput(format!("unknown {kind} \"{name}\"; {}", model::text::suggest(name, known)))
}

fn is_bad_input(error: &anyhow::Error) -> bool {
    error.is::<BadInput>()
        || error.is::<DocumentError>()
        || error.is::<DefinitionError>()
        || error.is::<TraceError>()
}

fn main() -> ExitCode {
    let Arguments { dir, json, command } = Arguments::parse();
    match command.run(&home::Home::new(dir), terminal::Output { json }) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {}", printable(&format!("{error:#}")));
            ExitCode::from(if is_bad_input(&error) { 2 } else { 1 })
        }
    }
}
