//! kindred: the manager, and the commands with which an operator talks to it.

mod commands;
mod config;
mod control;
mod daemon;
mod estimate;
mod files;
mod home;
mod matrix;
mod state;
mod terminal;
mod views;
mod window;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use program::BadInput;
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

fn unknown<'a>(kind: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> BadInput {
    BadInput(format!("unknown {kind} \"{name}\"; {}", model::text::suggest(name, known)))
}

fn is_bad_input(error: &anyhow::Error) -> bool {
    program::is_bad_input(error) || error.is::<DefinitionError>() || error.is::<TraceError>()
}

fn main() -> ExitCode {
    let Arguments { dir, json, command } = program::arguments();
    let outcome = command.run(&home::Home::new(dir), terminal::Output { json });
    program::conclude(outcome, is_bad_input).into()
}
