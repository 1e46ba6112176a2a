//! Finds the built programs, runs commands, and waits for things.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use model::Bytes;
use parking_lot::Mutex;
use serde_json::Value;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Generous, because emulated guests on a busy machine are slow, and only a failure waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(180);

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

/// Something that cargo or `scripts/setup` made, by its path from the folder of this build's programs.
pub fn built(relative: &str) -> Result<PathBuf> {
    let program = std::env::current_exe()?;
    let folder = program
        .ancestors()
        .skip(1)
        .find(|folder| !folder.ends_with("deps"))
        .context("no build folder")?;
    let path = folder.join(relative);
    path.canonicalize().with_context(|| {
        format!("{} is missing; scripts/demo and scripts/test make it", path.display())
    })
}

/// Returns its standard output, or an error with all that it printed.
pub fn output(command: &mut Command) -> Result<String> {
    let result =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {command:?}"))?;
    not_interrupted()?;
    let [stdout, stderr] =
        [&result.stdout, &result.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(result.status.success(), "{command:?} failed ({}): {stdout}{stderr}", result.status);
    Ok(stdout.into_owned())
}

/// A child that is killed when this is dropped.
pub struct Process(Child);

impl Process {
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log)?;
        Ok(Self(command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn()?))
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: rustix::process::Signal) -> Result<()> {
        Ok(rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), signal)?)
    }

    /// `None` while it runs.
    pub fn exit_status(&mut self) -> Result<Option<std::process::ExitStatus>> {
        Ok(self.0.try_wait()?)
    }

    pub fn memory(&self) -> Result<Bytes> {
        self.status("VmRSS:")
    }

    pub fn peak_memory(&self) -> Result<Bytes> {
        self.status("VmHWM:")
    }

    /// Without the code and libraries that processes share.
    pub(crate) fn own_memory(&self) -> Result<Bytes> {
        self.status("RssAnon:")
    }

    fn status(&self, key: &str) -> Result<Bytes> {
        memory_in(&std::fs::read_to_string(format!("/proc/{}/status", self.id()))?, key)
    }
}

/// From the text of a process's `status` file.
pub(crate) fn memory_in(status: &str, key: &str) -> Result<Bytes> {
    let kib = status.lines().find_map(|line| line.strip_prefix(key)?.trim().strip_suffix("kB"));
    Ok(Bytes::from_parts(kib.context("it has ended")?, "KiB")?)
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

/// Tries until `attempt` succeeds.
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        not_interrupted()?;
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if Instant::now() > deadline => {
                bail!("gave up waiting for {what}: {error:#}")
            }
            Err(_) => std::thread::sleep(Duration::from_millis(50)),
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

/// Runs `work` on every item at once.
pub fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

/// Runs `work` on the items in their order, on as many at once as this machine has cores.
pub(crate) fn one_per_core<I: Send>(
    items: Vec<I>,
    work: impl Fn(I) -> Result<()> + Sync,
) -> Result<()> {
    let cores = std::thread::available_parallelism()?.get();
    let queue = Mutex::new(items.into_iter());
    let next = || queue.lock().next();
    in_parallel(0..cores, |_| std::iter::from_fn(next).try_for_each(&work)).map(drop)
}
