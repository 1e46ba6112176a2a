//! Polls until something has happened, and gives up on a time-out or on Ctrl-C.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use serde_json::Value;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// The limit of every wait. It is long because emulated guests on a busy machine are slow.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(180);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Turns Ctrl-C into an error from the next command or wait, so that everything is cleaned up on the way out.
pub(crate) fn catch_interrupts() -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

pub(crate) fn not_interrupted() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

/// Tries until `attempt` succeeds.
pub fn wait_for<T>(what: &str, attempt: impl FnMut() -> Result<T>) -> Result<T> {
    poll(what, POLL_INTERVAL, attempt)
}

pub(crate) fn poll<T>(
    what: &str,
    interval: Duration,
    mut attempt: impl FnMut() -> Result<T>,
) -> Result<T> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        not_interrupted()?;
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if Instant::now() > deadline => {
                bail!("gave up waiting for {what}: {error:#}")
            }
            Err(_) => std::thread::sleep(interval),
        }
    }
}

/// Asks until the answer satisfies `holds`.
pub(crate) fn wait_for_answer(
    what: &str,
    ask: impl Fn() -> Result<Value>,
    holds: impl Fn(&Value) -> bool,
) -> Result<Value> {
    wait_for(what, || {
        let answer = ask()?;
        ensure!(holds(&answer), "{answer}");
        Ok(answer)
    })
}

pub fn wait_for_text(file: &Path, text: &str) -> Result<()> {
    wait_for(&format!("\"{text}\" in {}", file.display()), || {
        let content = String::from_utf8_lossy(&std::fs::read(file)?).into_owned();
        ensure!(content.contains(text), "it holds: {content}");
        Ok(())
    })
}
