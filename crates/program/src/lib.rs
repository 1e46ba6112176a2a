//! What every program does around its work. The guest's agent leaves the feature `daemon` out.

#[cfg(feature = "daemon")]
pub mod http;
#[cfg(feature = "daemon")]
pub mod logs;
#[cfg(feature = "daemon")]
pub mod metrics;

mod manual;

use std::fmt::Display;
use std::io::{self, Write};

use model::document::DocumentError;
use model::text::printable;

pub use manual::arguments;

pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// A mistake in what the operator gave, as opposed to a failure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadInput(pub String);

pub fn is_bad_input(error: &anyhow::Error) -> bool {
    error.is::<BadInput>() || error.is::<DocumentError>()
}

/// Writes a result to standard output. A reader that has gone is no error.
pub fn print(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

/// One line on standard error. Unlike `eprintln!`, it does not panic on a closed pipe.
pub fn remark(line: impl Display) {
    writeln!(io::stderr(), "{}", printable(&line.to_string())).ok();
}

/// Prints the error if there is one, and returns the exit status: 0 when done, 1 on failure, 2 for bad input.
pub fn conclude(outcome: anyhow::Result<()>, is_bad_input: fn(&anyhow::Error) -> bool) -> u8 {
    let Err(error) = outcome else { return 0 };
    remark(format_args!("error: {error:#}"));
    if is_bad_input(&error) { 2 } else { 1 }
}

/// Tells systemd, if it has started the program, that the units ordered after it may start.
#[cfg(feature = "daemon")]
pub fn announce_readiness() {
    sd_notify::notify(false, &[sd_notify::NotifyState::Ready]).ok();
}

/// Raises the soft limit on open files to the hard one. Each VM, disk and peer takes a descriptor or more, and the
/// usual soft limit is 1,024.
#[cfg(feature = "daemon")]
pub fn allow_many_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).ok();
}
