//! The cache's sentences, other than logs and errors.

use std::fmt;
use std::path::{Path, PathBuf};

use backing::survey::DigestState;
use model::Bytes;
use model::text::list;
use protocol::cache::Status;
use protocol::store::Fault;

use super::problem::Problem;

// How a claim names a client that has no name of its own.
pub(super) const ADMIN_CLIENT: &str = "a client of the administrator's socket";
pub(super) const UNNAMED_QEMU: &str = "a QEMU";
pub(super) const CACHE_ITSELF: &str = "the cache";

/// How the store names a claim's holder to those that it refuses.
pub(super) fn claim_label(client: &str, host: &str) -> String {
    format!("{client:.90} on {host}")
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::StoreUnreachable { address, cause } => {
                write!(f, "the store at {address} is out of reach: {cause}")
            }
            Self::RequestsWait { image, refusal } => {
                write!(f, "the requests for {image} wait: {refusal}")
            }
            Self::RequestsFail { image, clients, fault } => {
                write!(f, "{} for {image} fail: {fault}", requests_of(clients))
            }
            Self::RequestsStalled { image, clients, time } => write!(
                f,
                "{} for {image} have had no answer from the store for {} s",
                requests_of(clients),
                time.as_secs()
            ),
            Self::ImageChanged { location, is_file } => {
                let effect = if *is_file { "is read without the cache" } else { "cannot be read" };
                write!(
                    f,
                    "{} has changed, and {effect} until `kindred-cache digest` is run again",
                    location.display()
                )
            }
            Self::BaseUncached { path, cause } => {
                write!(
                    f,
                    "{} is read uncached, as far as it has no digests: {cause}",
                    path.display()
                )
            }
            Self::DigestFileUnreadable { path, cause } => {
                write!(f, "cannot read {}: {cause}", path.display())
            }
            Self::DeviceMissing { link, cause: Some(cause) } => {
                write!(f, "{} is missing: {cause}", link.display())
            }
            Self::DeviceMissing { link, cause: None } => {
                write!(f, "{} is missing: it is being made", link.display())
            }
            Self::Fenced { vm, image, refusal } => write!(
                f,
                "{vm} has lost the image {image} and cannot go on here, as {refusal}; end it with `virsh destroy`"
            ),
            Self::CannotReopen { vm, image, fault } => {
                write!(f, "{vm} cannot open its image {image} again: {fault}")
            }
        }
    }
}

fn requests_of(clients: &[String]) -> String {
    match clients {
        [] => "requests".to_owned(),
        _ => format!("requests of {}", list(clients, 3)),
    }
}

/// For a request that fails because of the problem.
impl From<Problem> for Fault {
    fn from(problem: Problem) -> Self {
        Self::Io(problem.to_string())
    }
}

/// Keeps a retry loop from logging the same warning over and over.
#[derive(Default)]
pub(super) struct RepeatedWarning(Option<String>);

impl RepeatedWarning {
    pub(super) fn log_store_problem(&mut self, problem: &Problem) {
        self.log(format_args!("{problem}; its disks wait"));
    }

    pub(super) fn log_device_error(&mut self, label: &str, error: &std::io::Error) {
        self.log(format_args!("cannot offer {label}: {error}"));
    }

    fn log(&mut self, warning: fmt::Arguments) {
        let line = warning.to_string();
        if self.0.as_ref() != Some(&line) {
            tracing::warn!("{line}");
            self.0 = Some(line);
        }
    }

    /// After a success, the same warning is news again.
    pub(super) fn reset(&mut self) {
        self.0 = None;
    }
}

pub(super) fn digested(size: Bytes, path: &Path) -> String {
    format!(
        "Digested {size} into {}. `kindred-cache --images` offers it from that folder.",
        path.display()
    )
}

pub(super) fn status(status: &Status, bases: &[(PathBuf, DigestState)]) -> Vec<String> {
    let read = status.counters.read_bytes;
    let fetched = status.counters.fetched_bytes;
    let mut lines = vec![
        format!("Holds {} of {}.", status.used_bytes, status.size_bytes),
        format!("Since it started, clients read {read} and it fetched {fetched}."),
    ];
    if !status.images.is_empty() {
        let names: Vec<&String> = status.images.iter().map(|(name, _)| name).collect();
        lines.push(format!("Read-only images: {}.", list(&names, 20)));
    }
    lines.extend(bases.iter().map(|(path, state)| format!("{}: {state}.", path.display())));
    lines.extend(status.problems.iter().map(|problem| format!("Problem: {problem}.")));
    lines
}
