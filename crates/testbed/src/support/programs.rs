//! Finds the built programs, and runs commands and child processes.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use model::Bytes;
use rustix::io::retry_on_intr;
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};

use crate::support::wait::not_interrupted;

/// Finds a file that cargo or `scripts/setup` made. `relative` starts at the folder of this build's programs.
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

    pub fn signal(&self, signal: Signal) -> Result<()> {
        let pid = Pid::from_child(&self.0);
        kill_process(pid, signal)?;
        // Its other threads go on serving until the one that gets the signal is scheduled, which takes long under load.
        if signal == Signal::STOP {
            let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            retry_on_intr(|| waitid(WaitId::Pid(pid), options))?;
        }
        Ok(())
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

    /// Its anonymous memory, which leaves out the code and libraries that processes share.
    pub(crate) fn own_memory(&self) -> Result<Bytes> {
        self.status("RssAnon:")
    }

    fn status(&self, key: &str) -> Result<Bytes> {
        memory_in(&std::fs::read_to_string(format!("/proc/{}/status", self.id()))?, key)
    }
}

/// Reads one memory figure from the text of `/proc/PID/status`.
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
