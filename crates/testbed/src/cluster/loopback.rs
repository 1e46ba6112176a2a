//! The real manager and nodes on loopback, with libvirt's test driver for hosts and threads for guests.
//!
//! It is for faults that real guests are too slow for. The test driver cannot migrate, so every move fails.

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::ops::Range;
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use model::inventory::CHANNEL_NAME;
use model::sampling::{self, Level, Method, Sample};
use model::{Direction, Fingerprint, VmId};
use protocol::guest::{Report, SAMPLES_PER_REPORT};
use serde_json::Value;
use tempfile::TempDir;

use crate::machines::sandbox::{Machine, command_on_network};
use crate::support::programs::{Process, built, output};
use crate::support::wait::{poll, wait_for};

/// Each question starts a `kindred`, so asking more often would take the cores from tests that run beside this one.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct LoopbackCluster {
    pub address: SocketAddr,
    pub manager: Option<Process>,
    pub folder: TempDir,
    /// The sandbox machine whose loopback it uses. With `None` it uses the real host's.
    machine: Option<Machine>,
}

impl LoopbackCluster {
    /// `settings` go into kindred.toml.
    pub fn start(settings: &str) -> Result<Self> {
        Self::start_in(None, settings)
    }

    pub fn start_in(machine: Option<Machine>, settings: &str) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let mut cluster = Self { address, manager: None, folder: tempfile::tempdir()?, machine };
        cluster.json(&["init"])?;
        fs::write(
            cluster.path("manager/kindred.toml"),
            format!("listen = '{address}'\n{settings}\n[dashboard]\nlisten = '127.0.0.1:0'\n"),
        )?;
        cluster.start_manager()?;
        Ok(cluster)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn start_manager(&mut self) -> Result<()> {
        self.manager = Some(self.spawn("manager", self.kindred(&["serve"])?)?);
        wait_for("the manager", || self.json(&["status"])).map(drop)
    }

    fn spawn(&self, name: &str, mut command: Command) -> Result<Process> {
        Process::spawn(&mut command, &self.path(&format!("{name}.log")))
    }

    fn program(&self, name: &str) -> Result<Command> {
        Ok(command_on_network(self.machine(), built(name)?))
    }

    pub fn kindred(&self, arguments: &[&str]) -> Result<Command> {
        let mut command = self.program("kindred")?;
        command.env("KINDRED_DIR", self.path("manager")).args(arguments);
        Ok(command)
    }

    pub fn json(&self, arguments: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&output(self.kindred(arguments)?.arg("--json"))?)?)
    }

    /// Asks until the answer satisfies `holds`.
    pub fn until(&self, arguments: &[&str], holds: impl Fn(&Value) -> bool) -> Result<Value> {
        poll(&arguments.join(" "), POLL_INTERVAL, || {
            let answer = self.json(arguments)?;
            ensure!(holds(&answer), "{answer}");
            Ok(answer)
        })
    }

    /// `None` if it uses the real host's loopback.
    pub fn machine(&self) -> Option<&Machine> {
        self.machine.as_ref()
    }

    pub fn token(&self) -> Result<String> {
        output(&mut self.kindred(&["token"])?)
    }

    pub fn domain(&self, vm: u32) -> String {
        format!(
                "<domain type='test'><name>v{vm}</name><uuid>{}</uuid><memory unit='MiB'>256</memory><os><type>hvm</type></os>
                 <devices><channel type='unix'><source mode='bind' path='{}'/><target type='virtio' name='{CHANNEL_NAME}'/></channel>
                 </devices></domain>",
                VmId::from(u128::from(vm) + 1),
                self.path(&format!("v{vm}.sock")).display(),
            )
    }

    /// Says which VMs run on the host from its node's next start. VM `n` is named `v<n>`.
    pub fn define_host(&self, host: &str, vms: &[u32]) -> Result<()> {
        let domains: String = vms.iter().map(|&vm| self.domain(vm)).collect();
        // 8 GiB, or room for a fifth more VMs.
        let memory = (8 << 20).max((1 << 20) + vms.len() * (256 << 10) * 6 / 5);
        // To the test driver, every VM keeps a core busy.
        let cpus = "<cpu><nodes>1</nodes><sockets>2</sockets><cores>64</cores><threads>2</threads><active>256</active></cpu>";
        let cpus = if vms.len() > 20 { cpus } else { "" };
        Ok(fs::write(
            self.path(&format!("{host}.xml")),
            format!("<node><memory>{memory}</memory>{cpus}{domains}</node>"),
        )?)
    }

    fn node(&self, host: &str) -> Result<Command> {
        let mut command = self.program("kindred-node")?;
        command.env("KINDRED_NODE_DIR", self.path(host));
        Ok(command)
    }

    pub fn join(&self, host: &str, token: &str) -> Result<Command> {
        self.join_with(host, token, &format!("test://{}.xml", self.path(host).display()))
    }

    pub(crate) fn join_with(&self, host: &str, token: &str, libvirt: &str) -> Result<Command> {
        let mut command = self.node(host)?;
        command.args([
            "join",
            token,
            "--name",
            host,
            "--listen",
            "127.0.0.1:0",
            "--libvirt",
            libvirt,
        ]);
        Ok(command)
    }

    pub fn start_node(&self, host: &str) -> Result<Process> {
        let mut command = self.node(host)?;
        command.arg("serve");
        self.spawn(host, command)
    }

    /// `skew` is as libfaketime reads it, such as `-3h`.
    pub fn start_skewed_node(&self, host: &str, skew: &str) -> Result<Process> {
        let mut command = self.node(host)?;
        command.arg("serve").envs([
            ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1"),
            ("FAKETIME", skew),
            ("DONT_FAKE_MONOTONIC", "1"),
        ]);
        self.spawn(host, command)
    }

    pub fn add_host(&self, host: &str, vms: &[u32]) -> Result<Process> {
        self.define_host(host, vms)?;
        output(&mut self.join(host, &self.token()?)?)?;
        self.start_node(host)
    }

    /// Has VM `vm` report, several times a second, the numbered blocks that `rate` picks.
    pub fn add_guest(&self, vm: u32, blocks: Range<u32>, rate: Level) -> Result<()> {
        let stream = frames(blocks, rate)?;
        let listener = UnixListener::bind(self.path(&format!("v{vm}.sock")))?;
        std::thread::spawn(move || {
            for mut channel in listener.incoming().flatten() {
                while channel.write_all(&stream).is_ok() {
                    std::thread::sleep(Duration::from_millis(300));
                }
            }
        });
        Ok(())
    }
}

/// The frames that an agent would send after reading the numbered blocks.
pub fn frames(blocks: Range<u32>, rate: Level) -> Result<Vec<u8>> {
    let samples = blocks.map(|block| sample(&block.to_le_bytes(), Level::EVERY_BLOCK));
    framed(&samples.filter(|sample| sample.level >= rate).collect::<Vec<_>>(), rate)
}

/// The sample of a block with this content, given that it was picked at `rate`.
pub fn sample(content: &[u8], rate: Level) -> Sample {
    let fingerprint = Fingerprint::of(content);
    Sample {
        fingerprint,
        direction: Direction::Read,
        level: sampling::uniform_level(fingerprint, rate),
    }
}

pub(crate) fn framed(samples: &[Sample], rate: Level) -> Result<Vec<u8>> {
    let mut stream = Vec::new();
    for samples in samples.chunks(SAMPLES_PER_REPORT).map(<[Sample]>::to_vec) {
        Report {
            sampling_version: sampling::VERSION,
            method: Method::Content,
            rate,
            dropped: 0,
            disks: Vec::new(),
            samples,
        }
        .append_frame(&mut stream)?;
    }
    Ok(stream)
}
