//! An image on the user's own storage: a file, a block device or an NBD export. It is only ever read.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use model::Block;
use protocol::store::{Digest, Extent};
use rustix::fs::{major, minor};

use crate::files::{self, Stamp};
use crate::nbd::client::Client;
use crate::nbd::pool::ClientPool;

pub(crate) struct BackingImage {
    pub(crate) size: u64,
    kind: Kind,
}

enum Kind {
    File(File),
    Device(File),
    Nbd { uri: String, pool: ClientPool },
}

pub(crate) fn is_uri(location: &str) -> bool {
    location.starts_with("nbd") && location.contains("://")
}

impl BackingImage {
    pub(crate) fn open(location: &str) -> io::Result<Self> {
        if is_uri(location) {
            let uri = location.to_owned();
            let pool = ClientPool::new(move |_| Client::connect(&uri))?;
            return Ok(Self {
                size: pool.size,
                kind: Kind::Nbd { uri: location.to_owned(), pool },
            });
        }
        let kind = fs::metadata(location)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(io::Error::other("it is neither a file nor a block device"));
        }
        let mut file = File::open(location)?;
        Ok(Self {
            size: file.seek(SeekFrom::End(0))?,
            kind: if kind.is_file() { Kind::File(file) } else { Kind::Device(file) },
        })
    }

    /// Only a file shows when it has changed.
    pub(crate) fn file(&self) -> Option<&File> {
        if let Kind::File(file) = &self.kind { Some(file) } else { None }
    }

    /// Equal for two images only if they are the same one. A file's stamp also changes whenever the file does.
    pub(crate) fn stamp(&self) -> io::Result<Digest> {
        let name = match &self.kind {
            Kind::File(file) => return Ok(Stamp::of_file(file)?.digest()),
            Kind::Device(device) => format!("device {}", device.metadata()?.rdev()),
            Kind::Nbd { uri, .. } => uri.clone(),
        };
        Ok(Digest(blake3::hash(name.as_bytes()).into()))
    }

    /// The kernel already reads ahead in files and devices.
    pub(crate) fn needs_reading_ahead(&self) -> bool {
        matches!(self.kind, Kind::Nbd { .. })
    }

    /// Whether the kernel refuses writes to it. An NBD export that is read-only may still change at its server.
    pub(crate) fn is_write_protected(&self) -> bool {
        let Kind::Device(device) = &self.kind else { return false };
        let flag = device.metadata().and_then(|found| {
            fs::read_to_string(format!(
                "/sys/dev/block/{}:{}/ro",
                major(found.rdev()),
                minor(found.rdev())
            ))
        });
        flag.is_ok_and(|flag| flag.trim() == "1")
    }

    pub(crate) fn read(&self, first: u64, out: &mut [Block]) -> io::Result<()> {
        match &self.kind {
            Kind::File(file) | Kind::Device(file) => files::read_blocks(file, first, out),
            Kind::Nbd { pool, .. } => pool.read(first, out),
        }
    }

    pub(crate) fn extents(&self, offset: u64, length: u32) -> Vec<Extent> {
        self.file().map_or(vec![Extent { length, is_hole: false }], |file| {
            files::extents(file, offset, length)
        })
    }
}
