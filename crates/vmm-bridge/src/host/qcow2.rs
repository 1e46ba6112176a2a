//! The backing file that a qcow2 image's header names. Reading it takes no lock, so the image may be in use.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::mounts;

const MAGIC: &[u8] = b"QFI\xfb";
const VERSION_2_LENGTH: usize = 72;
const BACKING_FORMAT_EXTENSION: usize = 0xe279_2aca;
/// Nearly every header ends in here.
const FIRST_READ: u64 = 4096;
/// The header lies in the first cluster.
const MAX_CLUSTER_SIZE: u64 = 2 << 20;

#[derive(Debug, PartialEq)]
pub(crate) struct Header {
    /// As it is written: a path, which may be relative to the image's folder, or a URI.
    pub(crate) backing_file: Option<PathBuf>,
    pub(crate) backing_format: Option<String>,
}

impl Header {
    /// `None` if the file is no qcow2 image, or cannot be read now.
    pub(crate) fn read(path: &Path) -> Option<Self> {
        mounts::call(path, |path| {
            // Opening a pipe would wait for its writer.
            let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?;
            let mut bytes = Vec::new();
            (&file).take(FIRST_READ).read_to_end(&mut bytes).ok()?;
            if bytes.starts_with(MAGIC) && Self::parse(&bytes).is_none() {
                file.take(MAX_CLUSTER_SIZE - FIRST_READ).read_to_end(&mut bytes).ok()?;
            }
            Self::parse(&bytes)
        })?
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let field = |start: usize, length: usize| bytes.get(start..start.checked_add(length)?);
        let number = |start: usize, length: usize| {
            let digits = field(start, length)?.iter();
            usize::try_from(digits.fold(0, |sum: u64, digit| (sum << 8) | u64::from(*digit))).ok()
        };
        let mut extension = match (field(0, 4)?, number(4, 4)?) {
            (MAGIC, 2) => VERSION_2_LENGTH,
            (MAGIC, 3) => number(100, 4)?,
            _ => return None,
        };
        let (name_start, name_length) = (number(8, 8)?, number(16, 4)?);
        if name_start == 0 || name_length == 0 {
            return Some(Self { backing_file: None, backing_format: None });
        }
        let backing_file = Some(OsStr::from_bytes(field(name_start, name_length)?).into());
        let mut backing_format = None;
        while extension < name_start && number(extension, 4)? != 0 {
            let content = field(extension + 8, number(extension + 4, 4)?)?;
            if number(extension, 4)? == BACKING_FORMAT_EXTENSION {
                backing_format = Some(String::from_utf8_lossy(content).into_owned());
            }
            extension += 8 + content.len().next_multiple_of(8);
        }
        Some(Self { backing_file, backing_format })
    }
}
