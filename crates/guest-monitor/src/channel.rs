//! The guest's end of its channel. No write ever waits: the host may not be reading.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use model::inventory::CHANNEL_NAME;
use protocol::codec::CodecError;
use protocol::guest::{Report, console};
use rustix::fs::{Mode, OFlags};
use rustix::termios::{self, OptionalActions};

use crate::xenstore;

const SENDING_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Channel {
    path: Option<PathBuf>,
    device: Option<File>,
    /// Whether it is a [Xen console](console).
    is_console: bool,
    unsent: Vec<u8>,
    sent: usize,
}

impl Channel {
    /// Without a `path`, the channel is found by its name.
    pub(crate) fn new(path: Option<PathBuf>) -> Self {
        Self { path, device: None, is_console: false, unsent: Vec::new(), sent: 0 }
    }

    pub(crate) fn open(&mut self) -> io::Result<&File> {
        let device = match self.device.take() {
            Some(device) => device,
            None => {
                let path = self.path.clone().map_or_else(find_by_name, Ok)?;
                self.is_console = is_xen_console(&path);
                open_raw(&path, self.is_console)?
            }
        };
        Ok(self.device.insert(device))
    }

    /// How many samples the channel can carry in an interval.
    pub(crate) fn max_samples(&self, interval: Duration) -> usize {
        if self.is_console { console::max_samples(interval) } else { usize::MAX }
    }

    /// How long to wait before trying to send more.
    pub(crate) fn pause(&self) -> Duration {
        if self.is_console { console::PAUSE / 2 } else { SENDING_PAUSE }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.unsent.is_empty()
    }

    pub(crate) fn queue(
        &mut self,
        reports: impl IntoIterator<Item = Report>,
    ) -> Result<(), CodecError> {
        reports.into_iter().try_for_each(|report| report.append_frame(&mut self.unsent))
    }

    /// Sends what the channel will take now. After an error it is opened afresh on the next call.
    pub(crate) fn flush(&mut self) {
        while self.sent < self.unsent.len() && self.open().is_ok() {
            let send = if self.is_console {
                send_if_prompted
            } else {
                |mut device: &File, bytes: &[u8]| device.write(bytes)
            };
            match self.device.as_ref().map(|device| send(device, &self.unsent[self.sent..])) {
                Some(Ok(written @ 1..)) => self.sent += written,
                Some(Err(error))
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    return;
                }
                _ => {
                    self.device = None;
                    return;
                }
            }
        }
        if self.sent == self.unsent.len() {
            self.unsent = Vec::new();
            self.sent = 0;
        }
    }
}

/// Sends one slice if the host has prompted for it. Prompts that have piled up count as one.
fn send_if_prompted(mut device: &File, bytes: &[u8]) -> io::Result<usize> {
    let mut prompts = [0; 4096];
    if device.read(&mut prompts)? == 0 {
        return Err(ErrorKind::BrokenPipe.into());
    }
    while device.read(&mut prompts).is_ok_and(|length| length > 0) {}
    device.write(&bytes[..bytes.len().min(console::SLICE)])
}

fn is_xen_console(path: &Path) -> bool {
    let is_hvc = |path: PathBuf| path.to_string_lossy().starts_with("/dev/hvc");
    path.canonicalize().is_ok_and(is_hvc)
        && fs::read_to_string("/sys/hypervisor/type").is_ok_and(|name| name.trim() == "xen")
}

fn find_by_name() -> io::Result<PathBuf> {
    let mut ports = fs::read_dir("/sys/class/virtio-ports").into_iter().flatten().flatten();
    let ours = ports.find(|port| {
        fs::read_to_string(port.path().join("name")).is_ok_and(|name| name.trim() == CHANNEL_NAME)
    });
    let missing = || {
        io::Error::new(
            ErrorKind::NotFound,
            format!("no port is named {CHANNEL_NAME}; run `kindred enroll` for this VM"),
        )
    };
    let console = || Some(format!("/dev/hvc{}", xenstore::console_named(CHANNEL_NAME)?).into());
    ours.map(|port| Path::new("/dev").join(port.file_name())).or_else(console).ok_or_else(missing)
}

fn open_raw(path: &Path, is_read_too: bool) -> io::Result<File> {
    let access = if is_read_too { OFlags::RDWR } else { OFlags::WRONLY };
    let flags = access | OFlags::APPEND | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let device = rustix::fs::open(path, flags, Mode::empty())?;
    if rustix::fs::FileType::from_raw_mode(rustix::fs::fstat(&device)?.st_mode)
        == rustix::fs::FileType::BlockDevice
    {
        return Err(io::Error::other("that is a disk, not a channel"));
    }
    // A terminal would rewrite line ends.
    if let Ok(mut settings) = termios::tcgetattr(&device) {
        settings.make_raw();
        termios::tcsetattr(&device, OptionalActions::Now, &settings)?;
    }
    Ok(device.into())
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn a_console_gets_one_slice_for_any_number_of_prompts_and_none_without() {
        let (mut host, guest) = UnixStream::pair().unwrap();
        guest.set_nonblocking(true).unwrap();
        let mut channel = Channel {
            device: Some(OwnedFd::from(guest).into()),
            is_console: true,
            unsent: vec![7; 5000],
            ..Channel::new(None)
        };
        let sent = [0, 1, 0, 9000].map(|prompts| {
            host.write_all(&vec![0; prompts]).unwrap();
            channel.flush();
            channel.sent
        });
        assert_eq!(sent, [0, 1000, 1000, 2000]);
    }
}
