//! Runs qemu-img.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use backing::access;
use model::Bytes;
use serde_json::Value;
use wait_timeout::ChildExt;

use crate::error::ImageError;
use crate::xml::source::Source;

/// An NBD server that takes one client at a time would keep qemu-img waiting for ever.
const TIMEOUT: Duration = Duration::from_secs(8);

/// The name and the format of a qcow2 image's backing file.
pub(crate) struct BackingFile {
    pub(crate) name: String,
    pub(crate) format: String,
}

pub(crate) fn info(source: &Source, format: &str) -> Result<Value, ImageError> {
    run(&["info", "--force-share", "--output=json", "-f", format, &source.uri()])
}

/// It does not open the backing file.
pub(crate) fn create_qcow2(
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
pub(crate) fn fully_allocated_size(capacity: Bytes, options: &str) -> Result<u64, ImageError> {
    let size = capacity.get().to_string();
    let measured =
        run(&["measure", "--output=json", "-O", "qcow2", "-o", options, "--size", &size])?;
    measured["fully-allocated"].as_u64().ok_or(ImageError::NoSize)
}

/// For work that takes as long as the image is large, and so has no deadline. It runs as a user who may write `image`.
pub(crate) fn run_to_its_end(image: &Path, arguments: &[&OsStr]) -> Result<Value, ImageError> {
    let output = access::permitted(image, || {
        File::options().read(true).write(true).open(image)?;
        Ok(Command::new("qemu-img").args(arguments).stdin(Stdio::null()).output())
    })?;
    json_of(output)
}

/// The same for work that only reads.
pub(crate) fn read_to_its_end(arguments: &[&str]) -> Result<Value, ImageError> {
    json_of(Command::new("qemu-img").args(arguments).stdin(Stdio::null()).output())
}

fn json_of(output: io::Result<Output>) -> Result<Value, ImageError> {
    let Output { status, stdout, stderr } = output.map_err(ImageError::QemuImgNotStarted)?;
    if !status.success() {
        return Err(ImageError::QemuImgFailed(String::from_utf8_lossy(&stderr).trim().to_owned()));
    }
    Ok(serde_json::from_slice(&stdout).unwrap_or_default())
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
