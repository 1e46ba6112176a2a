//! The guest's end of its channel. No write ever waits: the host may not be reading.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use model::inventory::CHANNEL_NAME;
use protocol::codec::CodecError;
use protocol::guest::Report;
use rustix::fs::{Mode, OFlags};
use rustix::termios::{self, OptionalActions};

pub(crate) struct Channel {
    path: Option<PathBuf>,
    device: Option<File>,
    unsent: Vec<u8>,
    sent: usize,
}

impl Channel {
    /// Without a `path`, the channel is found by its name.
    pub(crate) fn new(path: Option<PathBuf>) -> Self {
        Self { path, device: None, unsent: Vec::new(), sent: 0 }
    }

    pub(crate) fn open(&mut self) -> io::Result<&File> {
        let device = match self.device.take() {
            Some(device) => device,
            None => open_raw(&self.path.clone().map_or_else(find_by_name, Ok)?)?,
        };
        Ok(self.device.insert(device))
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
            match self.device.as_ref().map(|mut device| device.write(&self.unsent[self.sent..])) {
                Some(Ok(written @ 1..)) => self.sent += written,
                Some(Err(error))
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    return;
                }
                _ => return self.device = None,
            }
        }
        if self.sent == self.unsent.len() {
            (self.unsent, self.sent) = (Vec::new(), 0);
        }
    }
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
    ours.map(|port| Path::new("/dev").join(port.file_name())).ok_or_else(missing)
}

fn open_raw(path: &Path) -> io::Result<File> {
    let flags =
        OFlags::WRONLY | OFlags::APPEND | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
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
