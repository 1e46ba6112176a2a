//! How libvirt's hook and the node start a VM's relay, and what they and the relay tell it and the cache.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use backing::Base;
use model::{TenantName, VmId, VmName};
use serde::{Deserialize, Serialize};

use crate::cache::Sockets;
use crate::codec::{self, Message};

const START_TIMEOUT: Duration = Duration::from_secs(20);
const GREETING_TIMEOUT: Duration = Duration::from_secs(5);
const GRANT_EXTENSION: &str = "grant";

/// Whose reads a relay passes on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Reader {
    pub vm: VmId,
    pub name: VmName,
    pub tenant: Option<TenantName>,
}

/// What one QEMU may read through a relay. It is kept in a file, so that a relay that is started again serves the same.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub reader: Reader,
    /// By the name of the export.
    pub bases: BTreeMap<String, Base>,
}

impl Message for Grant {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = 4 << 20;
    const IS_EXTENSIBLE: bool = true;
}

/// As JSON, it is the name of the export that a relay asks its cache for.
#[derive(Debug, Serialize, Deserialize)]
pub struct BaseRequest {
    pub version: u32,
    pub reader: Reader,
    pub base: Base,
}

impl BaseRequest {
    pub const VERSION: u32 = 1;
}

#[derive(Debug, thiserror::Error)]
enum StartError {
    #[error("cannot run {}: {cause}", .program.display())]
    NotRun { program: PathBuf, cause: io::Error },
    #[error("the relay at {} did not start: {log}", .socket.display())]
    NoAnswer { socket: PathBuf, log: String },
}

/// The process that serves one VM's bases to its QEMU, by its socket.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Relay(pub PathBuf);

impl Relay {
    pub fn folder(&self) -> &Path {
        self.0.parent().unwrap_or(&self.0)
    }

    /// The cache in whose folder it is.
    pub fn cache(&self) -> Sockets {
        Sockets(self.folder().with_extension(""))
    }

    pub fn log(&self) -> PathBuf {
        self.0.with_extension("log")
    }

    /// A clone may start on its original's socket, so one relay can have several.
    fn grant_file(&self, vm: VmId) -> PathBuf {
        self.0.with_extension(format!("{vm}.{GRANT_EXTENSION}"))
    }

    pub fn grant(&self, grant: &Grant) -> io::Result<()> {
        // QEMU must reach its own socket, and need not list the others.
        DirBuilder::new().recursive(true).mode(0o711).create(self.folder())?;
        let path = self.grant_file(grant.reader.vm);
        let draft = path.with_extension("new");
        let mut options = File::options();
        let mut file = options.write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        codec::send(&mut file, grant)?;
        fs::rename(draft, path)
    }

    pub fn grant_of(&self, vm: VmId) -> io::Result<Grant> {
        let bytes = codec::receive_bytes::<Grant>(&mut File::open(self.grant_file(vm))?)?;
        codec::decode(&bytes).map_err(io::Error::other)
    }

    /// Each grant in a cache's folder, by its relay and its VM.
    pub fn granted_in(folder: &Path) -> Vec<(Self, VmId)> {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let grants = entries.filter_map(|entry| {
            let stem = entry.path().with_extension("");
            let vm = VmId(stem.extension()?.to_str()?.parse().ok()?);
            let relay = Self(stem.with_extension("sock"));
            (entry.path() == relay.grant_file(vm)).then_some((relay, vm))
        });
        grants.collect()
    }

    /// The VMs that have a grant.
    pub fn readers(&self) -> Vec<VmId> {
        let grants = Self::granted_in(self.folder()).into_iter();
        grants.filter(|(relay, _)| relay == self).map(|(_, vm)| vm).collect()
    }

    pub fn grant_age(&self, vm: VmId) -> Option<Duration> {
        fs::metadata(self.grant_file(vm)).ok()?.modified().ok()?.elapsed().ok()
    }

    /// Connections that are open go on. The relay ends once it has neither those nor grants.
    pub fn revoke(&self, vm: VmId) -> io::Result<()> {
        match fs::remove_file(self.grant_file(vm)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    /// A relay that greets a client does not end before it has looked at its grants again.
    fn answers(&self) -> bool {
        let greet = || {
            let mut stream = UnixStream::connect(&self.0)?;
            stream.set_read_timeout(Some(GREETING_TIMEOUT))?;
            stream.read_exact(&mut [0; 1])
        };
        greet().is_ok()
    }

    /// kindred-cache, which is installed beside the program that runs.
    pub fn program() -> io::Result<PathBuf> {
        Ok(std::env::current_exe()?.with_file_name("kindred-cache"))
    }

    /// Starts it unless it runs. Returns whether it had to.
    pub fn start(&self) -> io::Result<bool> {
        if self.answers() {
            return Ok(false);
        }
        let program = Self::program()?;
        let log = File::options().append(true).create(true).mode(0o600).open(self.log())?;
        let mut command = Command::new(&program);
        command.arg("relay").arg(&self.0).current_dir("/");
        // libvirt waits until the last holder of its hook's pipes has closed them.
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        let not_run = |cause| io::Error::other(StartError::NotRun { program, cause });
        let mut process = command.spawn().map_err(not_run)?;
        let process = std::thread::spawn(move || process.wait());
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            // It also ends if another has been started meanwhile.
            let is_over = process.is_finished() || Instant::now() > deadline;
            if self.answers() {
                return Ok(true);
            }
            if is_over {
                let log = fs::read_to_string(self.log()).unwrap_or_default();
                let log = log.lines().last().unwrap_or_default().to_owned();
                return Err(io::Error::other(StartError::NoAnswer { socket: self.0.clone(), log }));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}
