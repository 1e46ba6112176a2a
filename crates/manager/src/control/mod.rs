//! The control socket, over which the commands call the manager: one line of JSON each way.

mod client;
mod server;

use serde::{Deserialize, Serialize};

pub(crate) use self::client::Client;
pub(crate) use self::server::serve;

/// Raise it when an answer changes its shape. Otherwise a call could act, and then be reported as failed.
const VERSION: u32 = 2;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    body: T,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Answer<T> {
    Done(T),
    BadInput(String),
    Failed(String),
}
