//! Runs qemu-img under a deadline.

use std::io::{self, Read};
use std::process::{Command, Stdio};
use std::time::Duration;

use model::Bytes;
use serde_json::Value;
use wait_timeout::ChildExt;

use crate::error::ImageError;
use crate::xml::source::Source;

/// An NBD server that takes one client at a time would keep qemu-img waiting for ever.
const TIMEOUT: Duration = Duration::from_secs(8);

/// The name and the format of a qcow2 image's backing file.
pub(super) struct BackingFile {
    pub(super) name: String,
    pub(super) format: String,
}

pub(super) fn info(source: &Source, format: &str) -> Result<Value, ImageError> {
    run(&["info", "--force-share", "--output=json", "-f", format, &source.uri()])
}

/// It does not open the backing file.
pub(super) fn create_qcow2(
    path: &str,
    capacity: Bytes,
    options: &str,
    backing: Option<&BackingFile>,
) -> Result<(), ImageError> {
    let size = capacity.get().to_string();
    let mut arguments = vec!["create", "-q", "-f", "qcow2", "-o", options];
    if let Some(BackingFile { name, format }) = backing {
        arguments.extend(["-u", "-b", name, "-F", format]);
    }
    arguments.extend([path, &size]);
    run(&arguments).map(drop)
}

/// The size in bytes of such a qcow2 image once every cluster has been written.
pub(super) fn fully_allocated_size(capacity: Bytes, options: &str) -> Result<u64, ImageError> {
    let size = capacity.get().to_string();
    let measured =
        run(&["measure", "--output=json", "-O", "qcow2", "-o", options, "--size", &size])?;
    measured["fully-allocated"].as_u64().ok_or(ImageError::NoSize)
}

/// Returns the JSON that it printed, or null.
fn run(arguments: &[&str]) -> Result<Value, ImageError> {
    let mut process = Command::new("qemu-img")
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(ImageError::QemuImgNotStarted)?;
    let Some(status) = process.wait_timeout(TIMEOUT)? else {
        process.kill()?;
        process.wait()?;
        return Err(ImageError::QemuImgTimeout(arguments[0].to_owned()));
    };
    let stdout = read_pipe(process.stdout.take())?;
    let stderr = read_pipe(process.stderr.take())?;
    if !status.success() {
        return Err(ImageError::QemuImgFailed(stderr.trim().to_owned()));
    }
    Ok(serde_json::from_str(&stdout).unwrap_or_default())
}

fn read_pipe(pipe: Option<impl Read>) -> io::Result<String> {
    pipe.map_or(Ok(String::new()), io::read_to_string)
}
