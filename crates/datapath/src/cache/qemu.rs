//! Which QEMU is at the other end of an NBD socket. NBD does not say, but the kernel names the process.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::LazyLock;

use model::VmId;
use serde::{Deserialize, Serialize};

use crate::files::file_id::short_hash;

/// Tells this boot of this host from any other.
pub(super) static HOST_ID: LazyLock<u64> = LazyLock::new(|| {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    short_hash(format!("{boot} {}", host_name()).as_bytes())
});

pub(super) fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Identifies one process, even after its pid has been reused.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Process {
    pid: i32,
    /// A hash of host, pid and start time.
    pub(super) id: u64,
}

impl Process {
    fn with_pid(pid: i32) -> Option<Self> {
        const START_TIME_AFTER_NAME: usize = 19;
        let stat = fs::read(format!("/proc/{pid}/stat")).ok()?;
        let stat = String::from_utf8_lossy(&stat);
        let started = stat.rsplit_once(") ")?.1.split(' ').nth(START_TIME_AFTER_NAME)?;
        Some(Self { pid, id: short_hash(format!("{} {pid} {started}", *HOST_ID).as_bytes()) })
    }

    pub(super) fn is_alive(self) -> bool {
        Self::with_pid(self.pid) == Some(self)
    }
}

/// A QEMU that runs a guest, as its command line describes it.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Qemu {
    pub(super) process: Process,
    pub(super) vm: Option<VmId>,
    pub(super) name: Option<String>,
    /// It was started to take in a migration or a saved state.
    pub(super) is_incoming: bool,
}

impl Qemu {
    /// `None` for any other program, and for one in a PID namespace that this process cannot see into.
    pub(super) fn at(stream: &UnixStream) -> Option<Self> {
        let pid = peer_pid(stream)?;
        let command_line = fs::read(format!("/proc/{pid}/cmdline")).ok()?;
        Self::parse(Process::with_pid(pid)?, &String::from_utf8_lossy(&command_line))
    }

    fn parse(process: Process, command_line: &str) -> Option<Self> {
        let words: Vec<&str> = command_line.split('\0').collect();
        let program = Path::new(words.first()?).file_name()?.to_str()?;
        if !program.starts_with("qemu-system") && !["qemu-kvm", "kvm"].contains(&program) {
            return None;
        }
        let value = |option: &str| {
            let is_it =
                |word: &str| word.starts_with('-') && word.trim_start_matches('-') == option;
            words.windows(2).find(|pair| is_it(pair[0])).map(|pair| pair[1])
        };
        Some(Self {
            process,
            vm: value("uuid").and_then(|uuid| uuid.parse().ok()).map(VmId),
            name: value("name").map(guest_name),
            is_incoming: value("incoming").is_some(),
        })
    }
}

/// From the value of `-name`, in which a comma of the name's own is doubled.
fn guest_name(value: &str) -> String {
    let escaped = value.strip_prefix("guest=").unwrap_or(value).replace(",,", "\0");
    escaped.split(',').next().unwrap_or_default().replace('\0', ",")
}

/// Uses libc, because rustix cannot return the pid 0 that stands for a process in another PID namespace.
#[allow(unsafe_code)]
fn peer_pid(stream: &UnixStream) -> Option<i32> {
    let mut peer = libc::ucred { pid: 0, uid: 0, gid: 0 };
    let mut length = size_of_val(&peer) as libc::socklen_t;
    // SAFETY: the kernel writes at most `length` bytes to `peer`, and both outlive the call.
    let status = unsafe {
        libc::getsockopt(
            std::os::fd::AsRawFd::as_raw_fd(stream),
            libc::SOL_SOCKET,
            libc::SO_PEERCRED,
            (&raw mut peer).cast(),
            &mut length,
        )
    };
    (status == 0 && peer.pid > 0).then_some(peer.pid)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn libvirts_command_line_tells_the_vm_and_whether_it_is_incoming() {
        let process = Process::with_pid(std::process::id() as i32).unwrap();
        assert!(process.is_alive() && !Process { id: 1, ..process }.is_alive());
        let parse = |line: &str| Qemu::parse(process, &line.replace(' ', "\0"));
        let line = "/usr/libexec/qemu-kvm -name guest=a,,b,debug-threads=on -uuid 00000000-0000-0000-0000-000000000007";
        let started =
            Qemu { process, vm: Some(7.into()), name: Some("a,b".into()), is_incoming: false };
        assert_eq!(parse(line), Some(started.clone()));
        assert_eq!(
            parse(&format!("{line} -incoming defer")),
            Some(Qemu { is_incoming: true, ..started })
        );
        assert_eq!(parse("qemu-img convert -incoming x"), None);
    }
}
