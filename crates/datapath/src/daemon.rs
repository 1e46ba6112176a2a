//! What cache and store both do around their work: memory, results, sockets, signals.

use std::fs;
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use model::Bytes;
use model::text::printable;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::input_error::InputError;

/// How long a program that is told to stop waits for its last flushes. Storage that hangs must not keep it.
pub(crate) const STOP_TIMEOUT: Duration = Duration::from_secs(4);

/// Keeps memory use bounded. By default glibc has eight arenas per core, and each holds on to the largest buffers that
/// it ever gave out.
#[allow(unsafe_code)]
fn use_one_heap() {
    // SAFETY: it only sets a limit of the allocator, and no other thread runs yet.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
}

#[cfg(feature = "deadlock-detection")]
fn abort_on_deadlock() {
    loop {
        std::thread::sleep(Duration::from_millis(500));
        let cycles = parking_lot::deadlock::check_deadlock();
        for thread in cycles.iter().flatten() {
            tracing::error!("deadlock: {:?}", thread.backtrace());
        }
        if !cycles.is_empty() {
            std::process::abort();
        }
    }
}

pub(crate) fn run(work: impl FnOnce() -> Result<()>) -> ExitCode {
    use_one_heap();
    program::logs::start("datapath");
    program::allow_many_files();
    #[cfg(feature = "deadlock-detection")]
    std::thread::spawn(abort_on_deadlock);
    let is_bad_input =
        |error: &anyhow::Error| error.is::<InputError>() || program::is_bad_input(error);
    program::conclude(work(), is_bad_input).into()
}

/// Prints a result. A reader that has gone is no error.
pub(crate) fn show(json: Option<serde_json::Value>, lines: impl IntoIterator<Item = String>) {
    let text = json.map_or_else(
        || lines.into_iter().map(|line| format!("{}\n", printable(&line))).collect(),
        |json| format!("{json:#}\n"),
    );
    program::print(&text).ok();
}

pub(crate) fn parse_cache_size(text: &str) -> Result<Bytes> {
    let size: Bytes = text.parse()?;
    ensure!(
        (Bytes::kib(64)..=Bytes::gib(16 << 10)).contains(&size),
        "choose from 64 KiB to 16 TiB"
    );
    Ok(size)
}

pub(crate) fn wait_for_stop_signal() -> Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM])?;
    program::announce_readiness();
    signals.forever().next();
    Ok(())
}

/// Listens on a Unix socket that only this user, and `group` if given, can connect to. A stale socket at `path` is
/// replaced, and any other file is an error.
pub(crate) fn listen(path: &Path, group: Option<u32>) -> Result<UnixListener> {
    let listen = || -> Result<UnixListener> {
        if let Ok(found) = fs::symlink_metadata(path) {
            ensure!(found.file_type().is_socket(), "a file of that name is in the way");
            ensure!(UnixStream::connect(path).is_err(), "another program listens there");
            fs::remove_file(path)?;
        }
        let socket = rustix::net::socket_with(
            AddressFamily::UNIX,
            SocketType::STREAM,
            SocketFlags::CLOEXEC,
            None,
        )?;
        rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
        // Nobody can connect before `listen`, so the permissions are right from the first moment.
        let shared = group.is_some() && std::os::unix::fs::chown(path, None, group).is_ok();
        fs::set_permissions(path, fs::Permissions::from_mode(if shared { 0o660 } else { 0o600 }))?;
        rustix::net::listen(&socket, 128)?;
        Ok(socket.into())
    };
    listen().with_context(|| format!("cannot listen on {}", path.display()))
}

/// Serves each connection on a thread of its own, until the listener is shut down.
pub(crate) fn accept_each<S: Send + 'static>(
    mut accept: impl FnMut() -> io::Result<S> + Send + 'static,
    serve: impl Fn(S) + Clone + Send + 'static,
) {
    std::thread::spawn(move || {
        loop {
            let serve = serve.clone();
            match accept()
                .and_then(|stream| std::thread::Builder::new().spawn(move || serve(stream)))
            {
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
                Err(error) => {
                    tracing::warn!("cannot take a connection: {error}");
                    std::thread::sleep(Duration::from_millis(200));
                }
            }
        }
    });
}
