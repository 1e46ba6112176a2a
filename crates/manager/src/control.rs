//! The control socket: one line of JSON each way. Only the manager's user can reach it.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, anyhow};
use model::{HostName, VmName};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::BadInput;
use crate::home::Home;

pub(crate) const VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    Status,
    Doctor,
    /// Its URL, if it is up.
    Dashboard,
    Snapshot,
    /// Answers once the next whole epoch has ended.
    AwaitEpoch,
    /// The cluster as it is now, with what the last epoch measured.
    Outlook,
    Datastores,
    Clean {
        ids: Vec<i64>,
        forget: bool,
    },
    Cancel(i64),
    /// Lifts the holds of that plan, or of all, and plans at once.
    Retry(Option<i64>),
    Revoke(HostName),
    Drain {
        /// A host's or a datastore's.
        name: String,
        is_datastore: bool,
        drained: bool,
    },
    Proposal,
    Plan(i64),
    PlanSnapshot(i64),
    Approve(i64),
    Reject(i64),
    History {
        most: u32,
    },
    Enroll(VmName),
    Attach {
        vm: VmName,
        disk: String,
        image: Option<String>,
        unchecked: bool,
    },
    Detach {
        vm: VmName,
        disk: String,
        unchecked: bool,
    },
    Prepare {
        vm: VmName,
        host: HostName,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Envelope<T> {
    pub(crate) version: u32,
    pub(crate) body: T,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Answer<T> {
    Done(T),
    BadInput(String),
    Failed(String),
}

pub(crate) fn call<T: DeserializeOwned>(home: &Home, call: Call) -> Result<T> {
    home.require_cluster()?;
    let mut stream = UnixStream::connect(home.socket()).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
            anyhow!("the manager is not running; start it with `kindred serve`")
        }
        _ => anyhow!("cannot reach the manager at {}: {error}", home.socket().display()),
    })?;
    let question = serde_json::to_string(&Envelope { version: VERSION, body: call })? + "\n";
    let mut line = String::new();
    let answered = stream
        .write_all(question.as_bytes())
        .and_then(|()| BufReader::new(stream).read_line(&mut line));
    anyhow::ensure!(
        answered.is_ok() && line.ends_with('\n'),
        "the manager stopped before it answered"
    );
    let answer: Envelope<Answer<T>> = serde_json::from_str(&line)
        .context("the manager runs another release of Kindred; restart it")?;
    match answer.body {
        Answer::Done(value) => Ok(value),
        Answer::BadInput(message) => Err(BadInput(message).into()),
        Answer::Failed(message) => Err(anyhow!(message)),
    }
}
