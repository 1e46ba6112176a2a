//! The command line. Each command has a module with its options and its `run`. What it prints is in `render`.

mod approve;
mod backup;
mod cache;
mod calibrate;
mod cancel;
mod clean;
mod console;
mod datastores;
mod doctor;
mod drain;
mod enroll;
mod history;
mod init;
mod inspect;
mod offline;
mod place;
mod place_disk;
mod plan;
mod progress;
mod reject;
mod retry;
mod revoke;
mod sharing;
mod snapshot;
mod status;
mod token;
mod trace;
mod user;
mod why;

use std::path::PathBuf;

use anyhow::Result;
use vmm_bridge::DefinitionError;
use workload::trace::TraceError;

use self::console::Console;
use crate::api;
use crate::home::Home;
use crate::reasons::InputError;

/// Puts VMs that read the same data on the same host, where one cache serves them all.
#[derive(clap::Parser)]
#[command(name = "kindred", version)]
pub(crate) struct Arguments {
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
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Create a cluster on this machine
    Init(init::Options),
    /// Make a token with which one host can join
    Token(token::Options),
    /// Put a host out of the cluster
    Revoke(revoke::Options),
    /// Save the manager's key, configuration and state in one file
    Backup(backup::Options),
    /// Create a cluster's manager from such a file
    Restore(backup::Options),
    /// Run the manager, with its dashboard
    Serve,
    /// Say who may use the dashboard and the HTTP API
    #[command(subcommand)]
    User(user::Options),
    /// Check the installation, and say how to fix what is wrong
    Doctor,
    /// Show the hosts and their VMs
    Status,
    /// Show which VMs read the same data
    Sharing(sharing::Options),
    /// Show the datastores and disks, with their measured speed and load
    Datastores,
    /// Show the plan that waits for approval, or plan a saved snapshot
    Plan(plan::Options),
    /// Say why a VM and its disks move or stay
    Why(why::Options),
    /// Plan to empty a host or a datastore, and keep it empty
    Drain(drain::Options),
    /// Pick a host for a new VM, or a datastore for a new disk
    Place(place::Options),
    /// Carry out a plan
    Approve(approve::Options),
    /// Turn a plan down
    Reject(reject::Options),
    /// Stop a plan that is running
    Cancel(cancel::Options),
    /// Plan again with the moves that were rejected or cancelled, or that failed
    Retry(retry::Options),
    /// List or delete the images that moves of disks have left
    Clean(clean::Options),
    /// Show past plans and what came of them
    History(history::Options),
    /// Save all that the planner knows of the cluster, or with --connect what libvirt alone tells
    Snapshot(snapshot::Options),
    /// Give a VM the channel through which its agent reports
    Enroll(enroll::Options),
    /// Put VMs' disks behind their hosts' caches, or take them out
    #[command(subcommand)]
    Cache(cache::Options),
    /// Show a libvirt domain as the planner sees it
    Inspect(inspect::Options),
    /// Describe the workload in a block trace
    Trace(trace::Options),
    /// Fit the constants by which disks' loads are weighed, on a scratch file
    Calibrate(calibrate::Options),
}

impl Arguments {
    /// `serve` runs the manager itself, which the command line knows nothing of.
    pub(crate) fn run(self, serve: fn(&Home) -> Result<()>) -> Result<()> {
        let console = &Console { home: Home::new(self.dir), is_json: self.json };
        match self.command {
            Command::Init(options) => init::run(options, console),
            Command::Token(options) => token::run(options, console),
            Command::Revoke(options) => revoke::run(options, console),
            Command::Backup(options) => backup::back_up(options, console),
            Command::Restore(options) => backup::restore(options, console),
            Command::Serve => serve(&console.home),
            Command::User(options) => user::run(options, console),
            Command::Doctor => doctor::run(console),
            Command::Status => status::run(console),
            Command::Datastores => datastores::run(console),
            Command::Cancel(options) => cancel::run(options, console),
            Command::Clean(options) => clean::run(options, console),
            Command::Sharing(options) => sharing::run(options, console),
            Command::Plan(options) => plan::run(options, console),
            Command::Why(options) => why::run(options, console),
            Command::Drain(options) => drain::run(options, console),
            Command::Place(options) => place::run(options, console),
            Command::Approve(options) => approve::run(options, console),
            Command::Reject(options) => reject::run(options, console),
            Command::Retry(options) => retry::run(options, console),
            Command::History(options) => history::run(options, console),
            Command::Snapshot(options) => snapshot::run(options, console),
            Command::Enroll(options) => enroll::run(options, console),
            Command::Cache(options) => cache::run(options, console),
            Command::Inspect(options) => inspect::run(options, console),
            Command::Trace(options) => trace::run(options, console),
            Command::Calibrate(options) => calibrate::run(options, console),
        }
    }
}

/// Whether the error is the operator's mistake, which gives the exit status 2 in place of 1.
pub(crate) fn is_bad_input(error: &anyhow::Error) -> bool {
    program::is_bad_input(error)
        || error.is::<InputError>()
        || error.is::<DefinitionError>()
        || error.is::<TraceError>()
        || error.downcast_ref().is_some_and(api::Error::is_bad_input)
}
