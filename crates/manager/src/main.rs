//! kindred: the manager, and the commands with which an operator talks to it.
//!
//! docs/architecture.md says what each module does and which others it may use. A test holds the code to that.

mod api;
mod assemble;
mod cli;
mod config;
mod control;
mod daemon;
mod db;
mod doctor;
mod executor;
mod fleet;
mod home;
mod http;
mod lifecycle;
mod matrix;
mod reasons;
mod records;
mod render;
mod service;
mod webhook;

use std::process::ExitCode;

fn main() -> ExitCode {
    let arguments: cli::Arguments = program::arguments();
    let outcome = arguments.run(daemon::serve);
    program::conclude(outcome, cli::is_bad_input).into()
}
