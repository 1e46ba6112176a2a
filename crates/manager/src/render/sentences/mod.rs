//! The sentence for each reason. Its code is its variant's name, so a sentence can be reworded freely.

mod errors;
mod findings;
mod hosts;
mod notes;
mod obstacles;
mod steps;

use std::time::Duration;

use model::text::{span, suggest};

use crate::reasons::UnknownName;

/// "did you mean …?", or the names that there are.
fn advice(unknown: &UnknownName) -> String {
    suggest(&unknown.name, unknown.known.iter().map(String::as_str))
}

fn until_retry(time_left: Duration) -> String {
    format!("for another {}, or until `kindred retry`", span(time_left.as_secs_f64()))
}
