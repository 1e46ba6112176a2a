//! Namespaces that hold a whole cluster, so that it touches nothing outside and ends all at once.

use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::support::programs::{built, output};
use crate::support::wait::wait_for;

/// The address of the sandbox itself, where the manager runs. It exists only inside the namespaces.
pub(crate) const HUB: &str = "10.77.0.1";

/// A set of namespaces in which commands can run: one machine of the cluster.
#[derive(Clone)]
pub struct Machine {
    namespace_pid: u32,
    logs: PathBuf,
    /// The command that reaches an emulated machine, put in front of every other. It is empty for plain namespaces.
    remote_shell: Vec<OsString>,
}

/// A program that runs in a [`Machine`] until it is ended or the sandbox is.
pub struct Daemon(Child);

impl Daemon {
    /// Its process ID outside the sandbox.
    pub fn pid(&self) -> Result<u32> {
        child_of(self.0.id())
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill_process(Pid::from_raw(self.pid()? as i32).context("no such process")?, signal)?)
    }

    /// Sends the signal, and waits for the program to end.
    pub fn end(self, signal: Signal) -> Result<()> {
        self.signal(signal)?;
        // nsenter stops whenever its program does, and would then never see it end.
        kill_process(Pid::from_child(&self.0), Signal::CONT)?;
        self.wait()
    }

    pub fn wait(mut self) -> Result<()> {
        Ok(self.0.wait().map(drop)?)
    }
}

impl Machine {
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command
            .args([
                "--pid",
                "--mount",
                "--net",
                "--uts",
                "--target",
                &self.namespace_pid.to_string(),
                "--",
            ])
            .args(&self.remote_shell)
            .arg(program);
        command
    }

    /// An emulated machine, on which `remote_shell` runs the command that follows it.
    pub fn through(&self, remote_shell: impl Into<Vec<OsString>>) -> Self {
        Self { remote_shell: remote_shell.into(), ..self.clone() }
    }

    /// Enters only this machine's network namespace. nsenter then does not fork, so a signal reaches the program.
    pub(crate) fn command_on_its_network(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--net", "--target", &self.namespace_pid.to_string(), "--"]).arg(program);
        command
    }

    /// Enters its network, mount and UTS namespaces. As above, a signal reaches the program.
    pub(crate) fn command_with_its_mounts(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        let namespace_pid = self.namespace_pid.to_string();
        command.args(["--net", "--mount", "--uts", "--target", &namespace_pid, "--"]).arg(program);
        command
    }

    /// The bytes that its network card has sent, with headers.
    pub(crate) fn bytes_sent(&self) -> Result<u64> {
        let table = fs::read_to_string(format!("/proc/{}/net/dev", self.namespace_pid))?;
        let counters = table
            .lines()
            .find_map(|line| line.trim().strip_prefix("eth0:"))
            .context("it has no eth0")?;
        Ok(counters.split_whitespace().nth(8).context("no counter")?.parse()?)
    }

    /// The path through /proc by which a process outside reaches a file of this machine.
    pub fn path(&self, inside: &Path) -> PathBuf {
        format!("/proc/{}/root{}", self.namespace_pid, inside.display()).into()
    }

    /// `arguments` become `$1`, `$2` and so on.
    pub fn script(&self, script: &str, arguments: &[&OsStr]) -> Result<String> {
        output(self.command("sh").args(["-ec", script, "sh"]).args(arguments))
    }

    /// Starts one of this machine's [commands](Self::command), with its output in the log of that name.
    pub fn spawn(&self, log: &str, command: &mut Command) -> Result<Daemon> {
        let log =
            File::options().create(true).append(true).open(self.logs.join(format!("{log}.log")))?;
        Ok(Daemon(
            command
                .process_group(0)
                .stdin(Stdio::null())
                .stdout(log.try_clone()?)
                .stderr(log)
                .spawn()?,
        ))
    }
}

/// Dropping it ends every process in it and removes its folder. So does the death of this process.
pub struct Sandbox {
    folder: PathBuf,
    supervisor: Child,
    hub: Machine,
    kept: bool,
}

impl Sandbox {
    pub fn temporary() -> Result<Self> {
        Self::new(&Path::new("/var/tmp").join(format!("kindred-{:08x}", rand::random::<u32>())))
    }

    /// `folder` must not exist yet, and its name must be short: it will hold Unix sockets.
    pub fn new(folder: &Path) -> Result<Self> {
        ensure!(
            rustix::process::geteuid().is_root(),
            "the testbed makes namespaces, which needs root. A test that does so must end its name in _needs_root"
        );
        DirBuilder::new()
            .mode(0o700)
            .create(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        let logs = folder.join("logs");
        fs::create_dir(&logs)?;
        fs::write(folder.join("alive"), "")?;
        fs::write(folder.join("sandbox.sh"), include_str!("../../shell/sandbox.sh"))?;
        let mut command = Command::new("bash");
        command.arg(folder.join("sandbox.sh")).arg(folder).process_group(0);
        let errors = File::create(logs.join("sandbox.log"))?;
        let mut supervisor =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(errors).spawn()?;
        let mut greeting = String::new();
        BufReader::new(supervisor.stdout.take().context("no pipe")?).read_line(&mut greeting)?;
        ensure!(
            greeting == "ready\n",
            "cannot make namespaces. A test that does so must end its name in _needs_root. If it does, try `unshare --pid --net --fork true`"
        );
        let hub = Machine {
            namespace_pid: child_of(child_of(supervisor.id())?)?,
            logs,
            remote_shell: Vec::new(),
        };
        let sandbox = Self { folder: folder.to_owned(), supervisor, hub, kept: false };
        let network = r#"ip link set lo up; ip link add lan type bridge; ip address add "$1/24" dev lan; ip link set lan up"#;
        sandbox.hub.script(network, &[HUB.as_ref()])?;
        Ok(sandbox)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// Where a [Debian system](crate::machines::debian::DebianSystem) in it keeps the files that it has changed.
    pub(crate) fn changed_files(folder: &Path, system: &str) -> PathBuf {
        folder.join(format!("{system}.changes"))
    }

    /// If this folder exists, the sandbox in `folder` runs the programs in it.
    pub fn installed_programs(folder: &Path) -> PathBuf {
        Self::changed_files(folder, "host").join("usr/bin")
    }

    /// Finds one of Kindred's programs: in the packages that are installed in the sandbox, or else in the build folder.
    pub fn program(folder: &Path, name: &str) -> Result<PathBuf> {
        let installed = Self::installed_programs(folder);
        match name {
            _ if installed.exists() => Ok(installed.join(name).canonicalize()?),
            "kindred-guest" => built("../guest/kindred-guest"),
            _ => built(name),
        }
    }

    pub fn hub(&self) -> &Machine {
        &self.hub
    }

    /// A machine with its own name, mounts and address, cabled to the hub.
    pub(crate) fn add_machine(&self, name: &str, address: &str) -> Result<Machine> {
        let mut command = self.hub.command("unshare");
        let namespace_pid = self
            .hub
            .spawn("sandbox", command.args(["--net", "--uts", "--mount", "sleep", "infinity"]))?
            .pid()?;
        wait_for("a machine's namespaces", || {
            ensure!(fs::read_to_string(format!("/proc/{namespace_pid}/comm"))? == "sleep\n");
            Ok(())
        })?;
        let machine = Machine { namespace_pid, ..self.hub.clone() };
        let cable = r#"hostname "$1"; ip link set lo up; ip link add eth0 type veth peer name "$1" netns 1
                       ip address add "$2/24" dev eth0; ip link set eth0 up"#;
        machine.script(cable, &[name.as_ref(), address.as_ref()])?;
        self.hub.script(r#"ip link set "$1" master lan up"#, &[name.as_ref()])?;
        Ok(machine)
    }

    /// Takes that machine off the bridge, so that its packets are dropped, or puts it back.
    pub(crate) fn cut_off(&self, machine: &str, is_cut: bool) -> Result<()> {
        let bridge: &[&str] = if is_cut { &["nomaster"] } else { &["master", "lan"] };
        let mut ip = self.hub.command_on_its_network("ip");
        output(ip.args(["link", "set", machine]).args(bridge)).map(drop)
    }

    /// Leaves everything running until [`Sandbox::remove`].
    pub(crate) fn keep(&mut self) -> Result<()> {
        fs::write(self.folder.join("keep"), "")?;
        self.kept = true;
        Ok(())
    }

    /// Ends a sandbox that another process kept.
    pub fn remove(folder: &Path) -> Result<()> {
        ensure!(folder.join("sandbox.sh").exists(), "{} holds no cluster", folder.display());
        fs::remove_file(folder.join("alive")).ok();
        // Its supervisor removes the folder, unless the machine has restarted since.
        for _ in 0..100 {
            if !folder.exists() {
                return Ok(());
            }
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        Ok(fs::remove_dir_all(folder)?)
    }

    /// Prints the end of every log, because the logs are deleted with the folder.
    pub(crate) fn print_logs(&self) {
        for log in fs::read_dir(&self.hub.logs).into_iter().flatten().flatten() {
            let text = fs::read_to_string(log.path()).unwrap_or_default();
            let lines: Vec<&str> = text.lines().filter(|line| !line.contains("ethtool")).collect();
            lines[lines.len().saturating_sub(15)..]
                .iter()
                .for_each(|line| eprintln!("{}: {line}", log.file_name().display()));
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print_logs();
        }
        if !self.kept {
            // `wait` closes the supervisor's standard input, which tells it to end the sandbox.
            self.supervisor.wait().ok();
        }
    }
}

pub(crate) fn child_of(parent: u32) -> Result<u32> {
    let wanted = format!("\nPPid:\t{parent}\n");
    wait_for("a process to start", || {
        let mut pids = fs::read_dir("/proc")?
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok());
        pids.find(|pid| {
            fs::read_to_string(format!("/proc/{pid}/status"))
                .is_ok_and(|status| status.contains(&wanted))
        })
        .context("it has no child")
    })
}

/// A command on the network of `machine`, or on the real host's network if there is none.
pub(crate) fn command_on_network(machine: Option<&Machine>, program: impl AsRef<OsStr>) -> Command {
    machine
        .map_or_else(|| Command::new(&program), |machine| machine.command_on_its_network(&program))
}
