//! A qemu-nbd of our own, which reads every format and compression that the host's QEMU does.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use backing::{Base, Image, access};
use command_fds::{CommandFdExt, FdMapping};
use parking_lot::Mutex;

use crate::daemon;
use crate::nbd::client::Client;
use crate::nbd::pool::ClientPool;

/// Socket activation puts the listening socket here.
const LISTENER_FD: i32 = 3;
const FIRST_IMAGE_FD: i32 = 4;
/// Only the shell knows the process ID that socket activation asks for.
// Foreign text: it is a line for the shell.
const ACTIVATE: &str = r#"LISTEN_PID=$$ LISTEN_FDS=1 exec qemu-nbd "$@""#;

#[derive(Debug, thiserror::Error)]
#[error("qemu-nbd cannot read it: {0}")]
struct StartFailed(String);

/// It ends by itself when the pool's last connection closes, also if this process is killed.
pub(super) struct QemuNbd {
    pub(super) pool: ClientPool,
    process: Arc<Mutex<Child>>,
}

/// The path by which this process, or one that inherits the descriptor, opens the same file again.
fn reopening(descriptor: i32) -> PathBuf {
    format!("/proc/self/fd/{descriptor}").into()
}

/// A listening socket with no name, and the descriptor through which only this process can connect to it.
fn private_socket(folder: &Path) -> io::Result<(UnixListener, File)> {
    let path = folder.join(format!(".{:016x}", rand::random::<u64>()));
    let listener = daemon::listen(&path, None).map_err(io::Error::other)?;
    let handle = File::options().read(true).custom_flags(libc::O_PATH).open(&path);
    fs::remove_file(&path)?;
    Ok((listener, handle?))
}

/// It gets the open files and not their names, so that it reads those even once others have taken the names.
fn spawn(base: &Base, files: &[File], listener: &UnixListener) -> io::Result<Child> {
    let mut mappings =
        vec![FdMapping { parent_fd: listener.try_clone()?.into(), child_fd: LISTENER_FD }];
    let mut images = Vec::new();
    let mut allows_direct_io = true;
    for ((file, layer), child_fd) in files.iter().zip(&base.layers).zip(FIRST_IMAGE_FD..) {
        // A descriptor of its own keeps this process's locks from living on in qemu-nbd.
        let path = reopening(file.as_raw_fd());
        mappings.push(FdMapping { parent_fd: File::open(&path)?.into(), child_fd });
        images.push(Image { path: reopening(child_fd), format: layer.image.format });
        allows_direct_io &=
            File::options().read(true).custom_flags(libc::O_DIRECT).open(&path).is_ok();
    }
    // The page cache would hold a second copy, and read ahead what nobody asks for.
    let cache_mode = if allows_direct_io { "--cache=none" } else { "--cache=writeback" };
    let mut command = Command::new("sh");
    command.args(["-c", ACTIVATE, "qemu-nbd", "--read-only", "--shared=128", cache_mode]);
    command.arg(format!("json:{}", Image::chain_options(&images)));
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
    command.fd_mappings(mappings).map_err(io::Error::other)?.spawn()
}

impl QemuNbd {
    pub(super) fn start(base: &Base, files: &[File], scratch_folder: &Path) -> io::Result<Self> {
        let (listener, handle) = private_socket(scratch_folder)?;
        let top = base.top().map_or(Path::new(""), |image| &image.path);
        let mut process = access::permitted(top, || spawn(base, files, &listener))?;
        drop(listener);
        let connect = move |purpose| {
            let stream = UnixStream::connect(reopening(handle.as_raw_fd()))?;
            Client::open(stream.into(), "", purpose, None)
        };
        let pool = ClientPool::new(connect);
        // With nobody to read it, a full pipe would stop the process.
        let stderr = process.stderr.take();
        match pool {
            Ok(pool) => Ok(Self { pool, process: Arc::new(process.into()) }),
            Err(_) => {
                process.kill()?;
                process.wait()?;
                let mut text = String::new();
                stderr.map(|mut pipe| pipe.read_to_string(&mut text)).transpose()?;
                Err(io::Error::other(StartFailed(text.trim().to_owned())))
            }
        }
    }

    pub(super) fn ends_within(&self, delay: Duration) -> bool {
        let has_ended = || self.process.lock().try_wait().is_ok_and(|status| status.is_some());
        if !has_ended() {
            std::thread::sleep(delay);
        }
        has_ended()
    }
}

impl Drop for QemuNbd {
    fn drop(&mut self) {
        let process = self.process.clone();
        process.lock().kill().ok();
        // It cannot end while its storage hangs.
        crate::workers::spawn(move || drop(process.lock().wait()));
    }
}
