//! What a qcow2 image's header says. Reading it takes no lock, so the image may be in use.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

const MAGIC: &[u8] = b"QFI\xfb";
const VERSION_2_LENGTH: usize = 72;
const BACKING_FORMAT_EXTENSION: usize = 0xe279_2aca;
const BITMAPS_EXTENSION: usize = 0x2385_2875;
const EXTERNAL_DATA_FILE: usize = 1 << 2;
/// Nearly every header ends in here.
const FIRST_READ: u64 = 4096;
/// The header lies in the first cluster.
const MAX_CLUSTER_SIZE: u64 = 2 << 20;

#[derive(Debug, Default, PartialEq)]
pub struct Header {
    /// As it is written: a path, which may be relative to the image's folder, or a URI.
    pub backing_file: Option<PathBuf>,
    pub backing_format: Option<String>,
    /// Of the disk that it holds.
    pub size: u64,
    pub is_encrypted: bool,
    pub has_data_file: bool,
    pub has_snapshots: bool,
    /// A running QEMU writes its new bitmaps only when it closes the image.
    pub has_bitmaps: bool,
}

impl Header {
    /// Reads from a file that was just opened. `None` if it is no qcow2 image.
    pub fn read(file: &File) -> io::Result<Option<Self>> {
        let mut bytes = Vec::new();
        file.take(FIRST_READ).read_to_end(&mut bytes)?;
        if bytes.starts_with(MAGIC) && Self::parse(&bytes).is_none() {
            file.take(MAX_CLUSTER_SIZE - FIRST_READ).read_to_end(&mut bytes)?;
        }
        Ok(Self::parse(&bytes))
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let field = |start: usize, length: usize| bytes.get(start..start.checked_add(length)?);
        let number = |start: usize, length: usize| {
            let digits = field(start, length)?.iter();
            usize::try_from(digits.fold(0, |sum: u64, digit| (sum << 8) | u64::from(*digit))).ok()
        };
        let (mut extension, incompatible_features) = match (field(0, 4)?, number(4, 4)?) {
            (MAGIC, 2) => (VERSION_2_LENGTH, 0),
            (MAGIC, 3) => (number(100, 4)?, number(72, 8)?),
            _ => return None,
        };
        let mut header = Self {
            size: number(24, 8)? as u64,
            is_encrypted: number(32, 4)? != 0,
            has_data_file: incompatible_features & EXTERNAL_DATA_FILE != 0,
            has_snapshots: number(60, 4)? != 0,
            ..Self::default()
        };
        let (name_start, name_length) = (number(8, 8)?, number(16, 4)?);
        let mut end = usize::MAX;
        if name_start != 0 && name_length != 0 {
            header.backing_file = Some(OsStr::from_bytes(field(name_start, name_length)?).into());
            end = name_start;
        }
        while extension < end && number(extension, 4)? != 0 {
            let content = field(extension + 8, number(extension + 4, 4)?)?;
            match number(extension, 4)? {
                BACKING_FORMAT_EXTENSION => {
                    header.backing_format = Some(String::from_utf8_lossy(content).into_owned());
                }
                BITMAPS_EXTENSION => header.has_bitmaps = true,
                _ => {}
            }
            extension += 8 + content.len().next_multiple_of(8);
        }
        Some(header)
    }
}
