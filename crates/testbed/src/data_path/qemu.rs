//! A real QEMU with one disk and no guest. Its monitor does what a guest would.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::data_path::rig::Rig;
use crate::support::programs::Process;
use crate::support::wait::{TIMEOUT, wait_for};

/// Killed when it is dropped.
pub struct Qemu {
    monitor: BufReader<UnixStream>,
    log: std::path::PathBuf,
    pub process: Process,
}

impl Qemu {
    /// `source` is a path or an NBD URI. The error has what QEMU said.
    pub fn start(rig: &Rig, source: &str, arguments: &[&str]) -> Result<Self> {
        let name = format!("qemu-{:08x}", rand::random::<u32>());
        let socket = rig.path(&name);
        let log = rig.path(&format!("{name}.log"));
        let mut qemu = Command::new("stdbuf");
        qemu.args(["-oL", "qemu-system-x86_64"]);
        qemu.args(["-nodefaults", "-display", "none", "-S", "-m", "16"]);
        qemu.args(["-qmp", &format!("unix:{},server=on,wait=off", socket.display())]);
        qemu.args(["-drive", &format!("file={source},format=raw,if=none,id=disk")]);
        qemu.args(["-device", "virtio-blk,drive=disk,id=vda"]);
        let mut process = Process::spawn(qemu.args(arguments), &log)?;
        let monitor = wait_for("QEMU", || match process.exit_status()? {
            Some(_) => Ok(None),
            None => Ok(Some(Self::greet(UnixStream::connect(&socket)?)?)),
        })?;
        let Some(monitor) = monitor else { bail!("{}", fs::read_to_string(log)?) };
        Ok(Self { monitor, log, process })
    }

    fn greet(stream: UnixStream) -> Result<BufReader<UnixStream>> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        let mut monitor = BufReader::new(stream);
        execute(&mut monitor, &json!({"execute": "qmp_capabilities"}))?;
        Ok(monitor)
    }

    /// Runs a command of qemu-io, such as `write -P 7 0 4k`.
    pub fn io(&mut self, line: &str) -> Result<()> {
        let before = fs::read(&self.log)?.len();
        let arguments = json!({"command-line": format!("qemu-io disk \"{line}\"")});
        let command = json!({"execute": "human-monitor-command", "arguments": arguments});
        let answer = execute(&mut self.monitor, &command)?;
        // It prints its outcome to QEMU's own output.
        let said = wait_for("QEMU's output", || {
            let said = format!("{answer}{}", &fs::read_to_string(&self.log)?[before..]);
            ensure!(said.contains("ops/sec") || said.contains("failed"), "{said}");
            Ok(said)
        })?;
        ensure!(!said.contains("failed"), "{said}");
        Ok(())
    }
}

fn execute(monitor: &mut BufReader<UnixStream>, command: &Value) -> Result<Value> {
    writeln!(monitor.get_ref(), "{command}")?;
    for line in monitor.lines() {
        let mut message: Value = serde_json::from_str(&line?)?;
        ensure!(message["error"].is_null(), "{message}");
        if let Some(answer) = message.get_mut("return") {
            return Ok(answer.take());
        }
    }
    None.context("QEMU has ended")
}
