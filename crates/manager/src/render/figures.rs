//! Figures that several commands print.

use std::fmt::Display;

use jiff::Timestamp;
use model::text::{milliseconds, span};
use model::{Bytes, Service};

use crate::lifecycle::is_negligible;

/// An empty cell for `None`.
pub(super) fn cell(value: Option<impl Display>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// "1.4 GiB (62%)". No percentage is taken of next to nothing.
pub(super) fn share(part: Bytes, whole: Bytes) -> String {
    if is_negligible(whole) {
        return part.to_string();
    }
    format!("{part} ({:.0}%)", 100.0 * part.get() as f64 / whole.get() as f64)
}

pub(super) fn between(first: Timestamp, second: Timestamp) -> String {
    span(first.duration_until(second).as_secs_f64().abs())
}

/// "420 IOPS, 75% reads, 12 ms to read, 14 ms to write".
pub(super) fn service(service: &Service) -> String {
    let Service { ios_per_second, read_percent, read_latency_ms, write_latency_ms } = *service;
    if ios_per_second <= 0.0 {
        return "idle".to_owned();
    }
    let mut text = format!("{ios_per_second:.0} IOPS, {read_percent:.0}% reads");
    for (latency_ms, verb) in [(read_latency_ms, "read"), (write_latency_ms, "write")] {
        if latency_ms > 0.0 {
            text += &format!(", {} to {verb}", milliseconds(latency_ms));
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_percentage_is_taken_of_next_to_nothing() {
        assert_eq!(share(Bytes::mib(1), Bytes::mib(4)), "1 MiB (25%)");
        assert_eq!(share(Bytes::kib(12), Bytes::kib(12)), "12 KiB");
        assert_eq!(share(Bytes::ZERO, Bytes::ZERO), "0 B");
    }
}
