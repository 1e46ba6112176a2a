//! The read-only images under an overlay, as their headers name them.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use model::text::printable;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::qcow2::Header;
use crate::{access, names};

/// The most images in one base. It also ends a chain that leads back to itself.
const MAX_LAYERS: usize = 64;

model::keywords! {
    pub enum Format as "format" {
        Raw = "raw",
        Qcow2 = "qcow2",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Image {
    pub path: PathBuf,
    pub format: Format,
}

/// Tells a file from another under its name, and from itself once it has been written. A new owner or label does not count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileVersion {
    pub inode: u64,
    pub size: u64,
    pub modified: (i64, u32),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Layer {
    pub image: Image,
    pub version: FileVersion,
}

/// An image with its backing files. Together they hold one disk, which must not change while an overlay is on it.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Base {
    /// From the top. With none, the base is empty, and its overlay reads as if it had no backing file.
    pub layers: Vec<Layer>,
    /// Of the disk that they hold.
    pub size: u64,
}

/// What an image's header names as its backing file.
#[derive(Debug, Clone, PartialEq)]
pub enum Backing {
    None,
    File(Image),
    /// libvirt writes that when it makes a shallow copy of an attached disk.
    Relay,
}

#[derive(Debug, thiserror::Error)]
pub enum ChainError {
    #[error("cannot read {}: {cause}", shown(.path))]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{} is not a plain file", shown(.0))]
    NotAFile(PathBuf),
    #[error("{} is not a qcow2 image", shown(.0))]
    NotQcow2(PathBuf),
    #[error("{} is encrypted, or keeps its data in another file", shown(.0))]
    EncryptedOrDataFile(PathBuf),
    #[error("the backing file of {} is not a raw or qcow2 file", shown(.0))]
    UnsupportedBacking(PathBuf),
    #[error("{} does not record its backing file's format; `qemu-img rebase -u -F` adds it", shown(.0))]
    NoBackingFormat(PathBuf),
    #[error("{} has more than {MAX_LAYERS} backing files", shown(.0))]
    TooDeep(PathBuf),
    #[error("{} is a file of the host's own, and is not served as a backing file", shown(.0))]
    SystemFile(PathBuf),
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy()).into_owned()
}

fn unreadable(path: &Path) -> impl FnOnce(io::Error) -> ChainError {
    |cause| ChainError::Unreadable { path: path.to_owned(), cause }
}

impl FileVersion {
    pub fn of(file: &File) -> io::Result<Self> {
        Ok(Self::from(&file.metadata()?))
    }
}

impl From<&Metadata> for FileVersion {
    fn from(found: &Metadata) -> Self {
        let modified = (found.mtime(), found.mtime_nsec() as u32);
        Self { inode: found.ino(), size: found.len(), modified }
    }
}

impl Image {
    pub fn qcow2(path: PathBuf) -> Self {
        Self { path, format: Format::Qcow2 }
    }

    fn open(&self) -> Result<File, ChainError> {
        let file = access::open(&self.path).map_err(unreadable(&self.path))?;
        if !file.metadata().map_err(unreadable(&self.path))?.is_file() {
            return Err(ChainError::NotAFile(self.path.clone()));
        }
        Ok(file)
    }

    /// A raw image gets the header of a qcow2 image of its size with nothing special.
    pub fn header(&self) -> Result<Header, ChainError> {
        self.header_in(&self.open()?)
    }

    fn header_in(&self, file: &File) -> Result<Header, ChainError> {
        if self.format == Format::Raw {
            let size = file.metadata().map_err(unreadable(&self.path))?.len();
            // QEMU sees a file in whole sectors.
            return Ok(Header { size: size.next_multiple_of(512), ..Header::default() });
        }
        let header = Header::read(file).map_err(unreadable(&self.path))?;
        header.ok_or_else(|| ChainError::NotQcow2(self.path.clone()))
    }

    pub fn backing(&self) -> Result<Backing, ChainError> {
        self.backing_in(&self.header()?)
    }

    fn backing_in(&self, header: &Header) -> Result<Backing, ChainError> {
        let Some(name) = &header.backing_file else { return Ok(Backing::None) };
        let unsupported = || ChainError::UnsupportedBacking(self.path.clone());
        let text = name.to_str().ok_or_else(unsupported)?;
        if names_a_relay(text) {
            return Ok(Backing::Relay);
        }
        // QEMU takes a colon before the first slash for a protocol.
        if text.split('/').next().is_some_and(|start| start.contains(':')) {
            return Err(unsupported());
        }
        let path = self.path.parent().unwrap_or(&self.path).join(name);
        let format = match &header.backing_format {
            Some(format) => format.parse().map_err(|_| unsupported())?,
            None => self.probe_backing(&path)?,
        };
        Ok(Backing::File(Self { path, format }))
    }

    /// As libvirt does it. A guest may have written the header that is found, so one that leads further is not trusted.
    fn probe_backing(&self, path: &Path) -> Result<Format, ChainError> {
        match Self::qcow2(path.to_owned()).header() {
            Ok(header) if header.backing_file.is_none() && !header.has_data_file => {
                Ok(Format::Qcow2)
            }
            Ok(_) => Err(ChainError::NoBackingFormat(self.path.clone())),
            Err(ChainError::NotQcow2(_)) => Ok(Format::Raw),
            Err(error) => Err(error),
        }
    }

    /// The options with which QEMU's tools open this image over `backing`, whatever its header names. They take no lock.
    pub fn options(&self, backing: Value) -> Value {
        let file =
            json!({"driver": "file", "filename": self.path.to_string_lossy(), "locking": "off"});
        match self.format {
            Format::Raw => json!({"driver": "raw", "file": file}),
            Format::Qcow2 => json!({"driver": "qcow2", "file": file, "backing": backing}),
        }
    }

    /// The same for a whole chain, from its top.
    pub fn chain_options(chain: &[Self]) -> Value {
        chain.iter().rfold(Value::Null, |backing, image| image.options(backing))
    }
}

/// libvirt spells a server on a Unix socket as JSON, and people as a URI.
fn names_a_relay(name: &str) -> bool {
    let socket = match name.strip_prefix("json:") {
        Some(text) => serde_json::from_str::<Value>(text)
            .ok()
            .and_then(|options| Some(options["file"]["server"]["path"].as_str()?.to_owned())),
        None => name.split_once("?socket=").map(|(_, socket)| socket.to_owned()),
    };
    socket.is_some_and(|socket| names::relay_owner(socket.as_ref()).is_some())
}

/// A QEMU can write any path into its overlay's header. libvirt's helper for AppArmor refuses such folders too.
fn is_system_file(file: &File) -> bool {
    const FOLDERS: [&str; 9] = [
        "/boot",
        "/etc",
        "/proc",
        "/root/.ssh",
        "/sys",
        "/usr",
        "/var/lib/kindred",
        "/var/lib/kindred-cache",
        "/var/lib/kindred-node",
    ];
    let link = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file));
    std::fs::read_link(link).is_ok_and(|path| FOLDERS.iter().any(|it| path.starts_with(it)))
}

impl Base {
    /// Follows the headers from this image down.
    pub fn read(top: &Image) -> Result<Self, ChainError> {
        let mut base = Self::default();
        let mut image = top.clone();
        while base.layers.len() < MAX_LAYERS {
            let file = image.open()?;
            if is_system_file(&file) {
                return Err(ChainError::SystemFile(image.path));
            }
            let version = FileVersion::of(&file).map_err(unreadable(&image.path))?;
            let header = image.header_in(&file)?;
            if header.is_encrypted || header.has_data_file {
                return Err(ChainError::EncryptedOrDataFile(image.path));
            }
            if base.layers.is_empty() {
                base.size = header.size;
            }
            let backing = image.backing_in(&header)?;
            base.layers.push(Layer { image: image.clone(), version });
            match backing {
                Backing::None => return Ok(base),
                Backing::File(next) => image = next,
                Backing::Relay => return Err(ChainError::UnsupportedBacking(image.path)),
            }
        }
        Err(ChainError::TooDeep(top.path.clone()))
    }

    pub fn top(&self) -> Option<&Image> {
        self.layers.first().map(|layer| &layer.image)
    }

    pub fn images(&self) -> Vec<Image> {
        self.layers.iter().map(|layer| layer.image.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::process::Command;

    use super::*;

    fn qemu_img(folder: &Path, line: &str) {
        let status = Command::new("qemu-img").current_dir(folder).args(line.split(' ')).status();
        assert!(status.unwrap().success(), "{line}");
    }

    #[test]
    fn a_chain_is_followed_and_what_cannot_be_served_is_named() {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        let read = |name: &str| Base::read(&Image::qcow2(folder.join(name)));
        fs::write(folder.join("bottom"), [1; 1000]).unwrap();
        qemu_img(folder, "create -q -f qcow2 -o compat=0.10 -b bottom -F raw middle 2M");
        qemu_img(folder, "create -q -f qcow2 -b middle -F qcow2 top 3M");
        let base = read("top").unwrap();
        let formats: Vec<Format> = base.images().iter().map(|image| image.format).collect();
        assert_eq!(formats, [Format::Qcow2, Format::Qcow2, Format::Raw]);
        assert_eq!(base.size, 3 << 20);
        assert_eq!(Base::read(&base.layers[2].image).unwrap().size, 1024);

        qemu_img(folder, "create -q -f qcow2 -u -b ./circle -F qcow2 circle 1M");
        qemu_img(folder, "create -q -f qcow2 -u -b nbd://server/disk -F raw remote 1M");
        qemu_img(folder, "create -q -f qcow2 -o data_file=data split 1M");
        qemu_img(folder, "create -q -f qcow2 -b /etc/passwd -F raw prying 1M");
        assert!(matches!(read("prying"), Err(ChainError::SystemFile(_))));
        assert!(matches!(read("circle"), Err(ChainError::TooDeep(_))));
        assert!(matches!(read("remote"), Err(ChainError::UnsupportedBacking(_))));
        assert!(matches!(read("split"), Err(ChainError::EncryptedOrDataFile(_))));
        assert!(matches!(read("bottom"), Err(ChainError::NotQcow2(_))));
        assert!(matches!(read("."), Err(ChainError::NotAFile(_))));
        assert!(matches!(read("missing"), Err(ChainError::Unreadable { .. })));
    }

    #[test]
    fn snapshots_and_bitmaps_show_and_no_damage_to_a_header_panics() {
        let folder = tempfile::tempdir().unwrap();
        let image = Image::qcow2(folder.path().join("disk"));
        let extras = || image.header().map(|header| (header.has_snapshots, header.has_bitmaps));
        qemu_img(folder.path(), "create -q -f qcow2 -u -b other -F raw disk 1M");
        assert_eq!(extras().unwrap(), (false, false));
        fs::write(folder.path().join("other"), "").unwrap();
        qemu_img(folder.path(), "bitmap --add disk monday");
        qemu_img(folder.path(), "snapshot -c before disk");
        assert_eq!(extras().unwrap(), (true, true));

        let whole = fs::read(&image.path).unwrap();
        for position in 0..600 {
            let mut damaged = whole[..1024].to_vec();
            damaged[position] = 0xff;
            fs::write(&image.path, damaged).unwrap();
            Base::read(&image).ok();
        }
    }

    #[test]
    fn a_relay_is_recognised_in_both_spellings() {
        let socket = names::relay_socket("/run/c.d".as_ref(), 7.into());
        let server = json!({"file": {"driver": "nbd", "server": {"path": socket}}});
        assert!(names_a_relay(&format!("json:{server}")));
        assert!(names_a_relay(&format!("nbd+unix:///vda?socket={}", socket.display())));
        assert!(!names_a_relay("nbd+unix:///vda?socket=/run/nbdkit.sock"));
    }
}
