//! Logs go to standard error: with the time for a terminal or a file, and with a priority for journald.

use std::io::{IsTerminal, stderr};
use std::{env, fmt};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// Logs `own_crate` from `info` up, unless `KINDRED_LOG` says otherwise.
pub fn start(own_crate: &str) {
    let filter = EnvFilter::try_from_env("KINDRED_LOG")
        .unwrap_or_else(|_| format!("{own_crate}=info,program=info").into());
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(stderr)
        // Otherwise it would report a closed standard error on standard error, and panic.
        .log_internal_errors(false);
    if is_journal() {
        logs.with_ansi(false).event_format(Journal).init();
    } else {
        let is_plain = env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        logs.with_ansi(stderr().is_terminal() && !is_plain).with_target(false).init();
    }
}

/// Compares the stream too, because a child whose standard error leads elsewhere still inherits `JOURNAL_STREAM`.
fn is_journal() -> bool {
    let own = rustix::fs::fstat(stderr()).map(|own| format!("{}:{}", own.st_dev, own.st_ino));
    own.is_ok_and(|own| env::var("JOURNAL_STREAM") == Ok(own))
}

struct Journal;

impl<S, N> FormatEvent<S, N> for Journal
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let mut line = String::new();
        context.format_fields(Writer::new(&mut line), event)?;
        // A line break in a name would start an entry of its own.
        writeln!(writer, "<{priority}>{}", model::text::printable(&line))
    }
}
