//! What the agent and the recorder say on standard error, other than errors.

use std::io;

use model::sampling::{Level, Method};

pub(crate) fn waiting_for_channel(cause: &io::Error) -> String {
    format!("waiting for the channel: {cause}")
}

pub(crate) fn sampling(rate: Level, method: Method, interval_seconds: u64) -> String {
    format!("sampling {rate} blocks ({method}), reporting every {interval_seconds} s")
}

pub(crate) const RECORDING: &str = "recording";

pub(crate) fn recorded(blocks: u64, dropped: u64) -> String {
    let advice = if dropped > 0 { "; a larger --buffer loses fewer" } else { "" };
    format!("recorded {blocks} blocks, dropped {dropped}{advice}")
}
