//! One module for each command, with its options and its `run`.

mod approve;
mod backup;
mod cache;
mod calibrate;
mod cancel;
mod clean;
mod datastores;
mod doctor;
mod drain;
mod enroll;
mod history;
mod init;
mod inspect;
mod place;
mod place_disk;
mod plan;
mod progress;
mod reject;
mod retry;
mod revoke;
mod serve;
mod sharing;
mod snapshot;
mod status;
mod token;
mod trace;
mod user;
mod why;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result};

pub(crate) use self::drain::Drained;
pub(crate) use self::plan::{headline, routes};
use crate::BadInput;
use crate::home::Home;
use crate::terminal::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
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
    /// Check the installation, and say how to mend what is wrong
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
    /// Put a VM's disk behind its host's cache, or take it out
    #[command(subcommand)]
    Cache(cache::Options),
    /// Show a libvirt domain as the planner sees it
    Inspect(inspect::Options),
    /// Describe the workload in a block trace
    Trace(trace::Options),
    /// Fit the constants by which disks' loads are weighed, on a scratch file
    Calibrate(calibrate::Options),
}

impl Command {
    pub(crate) fn run(self, home: &Home, output: Output) -> Result<()> {
        match self {
            Self::Init(options) => init::run(options, home, output),
            Self::Token(options) => token::run(options, home, output),
            Self::Revoke(options) => revoke::run(options, home, output),
            Self::Backup(options) => backup::back_up(options, home, output),
            Self::Restore(options) => backup::restore(options, home, output),
            Self::Serve => serve::run(home),
            Self::User(options) => user::run(options, home, output),
            Self::Doctor => doctor::run(home, output),
            Self::Status => status::run(home, output),
            Self::Datastores => datastores::run(home, output),
            Self::Cancel(options) => cancel::run(options, home, output),
            Self::Clean(options) => clean::run(options, home, output),
            Self::Sharing(options) => sharing::run(options, home, output),
            Self::Plan(options) => plan::run(options, home, output),
            Self::Why(options) => why::run(options, home, output),
            Self::Drain(options) => drain::run(options, home, output),
            Self::Place(options) => place::run(options, home, output),
            Self::Approve(options) => approve::run(options, home, output),
            Self::Reject(options) => reject::run(options, home, output),
            Self::Retry(options) => retry::run(options, home, output),
            Self::History(options) => history::run(options, home, output),
            Self::Snapshot(options) => snapshot::run(options, home),
            Self::Enroll(options) => enroll::run(options, home, output),
            Self::Cache(options) => cache::run(options, home, output),
            Self::Inspect(options) => inspect::run(options, output),
            Self::Trace(options) => trace::run(options, output),
            Self::Calibrate(options) => calibrate::run(options, output),
        }
    }
}

/// Reads a file that the operator named, or standard input for `-`.
fn read_input<T, E>(path: &Path, read: impl FnOnce(Box<dyn Read>) -> Result<T, E>) -> Result<T>
where
    E: std::error::Error + Send + Sync + 'static,
{
    if path == Path::new("-") {
        return read(Box::new(io::stdin())).context("standard input");
    }
    let file = File::open(path)
        .map_err(|error| BadInput(format!("cannot read {}: {error}", path.display())))?;
    read(Box::new(file)).with_context(|| path.display().to_string())
}
