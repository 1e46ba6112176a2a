//! The file of digests beside an image: a header of 4 KiB, then 32 bytes for each block, all zero where unknown.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use indicatif::{ProgressBar, ProgressStyle};
use model::Block;
use protocol::codec::{self, Message};
use protocol::store::Digest;
use serde::{Deserialize, Serialize};

use super::Stamp;
use crate::blocks::BLOCK;
use crate::content::{ZERO_BLOCK, ZERO_DIGEST, digest_of};
use crate::files;

pub(crate) const SUFFIX: &str = ".kdigest";
const MAGIC: &[u8; 8] = b"KINDIGST";
const HEADER_SIZE: usize = 4096;
/// The header's last eight bytes hold a running store's [generation](DigestFile::generation).
const GENERATION_OFFSET: u64 = HEADER_SIZE as u64 - 8;
const BLOCKS_PER_READ: u64 = 256;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Header {
    /// The digests are valid only while the image has this stamp. `None` marks the file dirty, while the store writes
    /// to the image.
    pub(crate) stamp: Option<Stamp>,

    /// Where the data is, if not in the file beside this one.
    pub(crate) source: Option<Source>,
    /// A hash of all the digests, if they were built in one go.
    pub(crate) root: Option<Digest>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Source {
    pub(crate) location: String,
    pub(crate) size: u64,
    /// The operator has declared that it never changes.
    pub(crate) immutable: bool,
}

impl Message for Header {
    const VERSION: u8 = 1;
    const MAX_SIZE: usize = HEADER_SIZE - 16;
}

/// The path of an image's digest file.
pub(crate) fn beside(image: &Path) -> PathBuf {
    image.with_added_extension(&SUFFIX[1..])
}

pub(crate) struct DigestFile(pub(crate) File);

impl DigestFile {
    /// Digests tell what an image holds, so a new file gets the image's permissions.
    pub(crate) fn open_or_create(path: &Path, mode: u32) -> io::Result<Self> {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(mode & 0o666 | 0o600)
            .open(path)
            .map(Self)
    }

    pub(crate) fn header(&self) -> io::Result<Header> {
        self.read_header()
    }

    /// The digests of a base have another kind of header.
    pub(crate) fn read_header<H: Message>(&self) -> io::Result<H> {
        let mut bytes = [0; HEADER_SIZE];
        files::read_padded(&self.0, 0, &mut bytes)?;
        let body = bytes.strip_prefix(MAGIC).and_then(|rest| {
            let (checksum, rest) = rest.split_first_chunk()?;
            let (length, rest) = rest.split_first_chunk()?;
            rest.get(..u32::from_le_bytes(*length) as usize)
                .filter(|body| crc32fast::hash(body).to_le_bytes() == *checksum)
        });
        codec::decode(body.ok_or_else(|| io::Error::other("it is not a whole digest file"))?)
            .map_err(io::Error::other)
    }

    /// Syncs the header. One that declares the digests valid is written only after they have been synced.
    pub(crate) fn set_header(&self, header: &Header) -> io::Result<()> {
        if header.stamp.is_some() || header.source.is_some() {
            self.0.sync_data()?;
        }
        self.write_header(header)
    }

    pub(crate) fn write_header(&self, header: &impl Message) -> io::Result<()> {
        let body = codec::encode(header).map_err(io::Error::other)?;
        let bytes = [
            &MAGIC[..],
            &crc32fast::hash(&body).to_le_bytes(),
            &(body.len() as u32).to_le_bytes(),
            &body,
        ]
        .concat();
        self.0.write_all_at(&bytes, 0)?;
        self.0.sync_data()
    }

    /// A counter that the store raises with each of its own changes, so that it notices when an older copy is written
    /// over the file.
    pub(crate) fn generation(&self) -> io::Result<u64> {
        let mut bytes = [0; 8];
        files::read_padded(&self.0, GENERATION_OFFSET, &mut bytes)?;
        Ok(u64::from_le_bytes(bytes))
    }

    pub(crate) fn set_generation(&self, generation: u64) -> io::Result<()> {
        self.0.write_all_at(&generation.to_le_bytes(), GENERATION_OFFSET)
    }

    /// The first block from `block` on that may have a digest.
    pub(crate) fn next_known(&self, block: u64) -> Option<u64> {
        let offset = files::next_data(&self.0, Self::offset(block))?;
        Some((offset - HEADER_SIZE as u64) / size_of::<Digest>() as u64)
    }

    fn offset(block: u64) -> u64 {
        HEADER_SIZE as u64 + block * size_of::<Digest>() as u64
    }

    pub(crate) fn get(&self, blocks: Range<u64>) -> io::Result<Vec<Digest>> {
        let mut raw = vec![[0; 32]; (blocks.end - blocks.start) as usize];
        files::read_padded(&self.0, Self::offset(blocks.start), raw.as_flattened_mut())?;
        Ok(raw.into_iter().map(Digest).collect())
    }

    pub(crate) fn set(&self, first: u64, digests: &[Digest]) -> io::Result<()> {
        self.0.write_all_at(
            digests.iter().map(|digest| digest.0).collect::<Vec<_>>().as_flattened(),
            Self::offset(first),
        )
    }

    pub(crate) fn forget(&self, blocks: Range<u64>) -> io::Result<()> {
        files::zero(
            &self.0,
            Self::offset(blocks.start),
            Self::offset(blocks.end) - Self::offset(blocks.start),
            true,
        )
    }

    pub(crate) fn forget_all(&self) -> io::Result<()> {
        self.0.set_len(HEADER_SIZE as u64)
    }

    /// Digests the pieces that the scan visits, and returns the root hash. The header is the caller's to write.
    pub(crate) fn build(&self, scan: &Scan) -> io::Result<Digest> {
        let mut root = blake3::Hasher::new();
        root.update(&scan.size.to_le_bytes());
        let mut expected = 0;
        scan.run(|first, digests| {
            if first != expected {
                root.update(&first.to_le_bytes());
            }
            expected = first + digests.len() as u64;
            for digest in digests {
                root.update(&digest.0);
            }
            self.set(first, digests)
        })?;
        Ok(Digest(root.finalize().into()))
    }
}

/// One pass over an image, which shows its progress.
pub(crate) struct Scan<'a> {
    pub(crate) name: &'a str,
    pub(crate) size: u64,
    /// Set if the image is a file, so that its holes can be skipped.
    pub(crate) file: Option<&'a File>,
    pub(crate) read: &'a dyn Fn(u64, &mut [Block]) -> io::Result<()>,
    /// Gives the first block to visit at or after this one.
    pub(crate) next: &'a dyn Fn(u64) -> Option<u64>,
}

/// The first block from `block` on that is not all hole.
pub(crate) fn next_data_block(file: &File, block: u64) -> Option<u64> {
    Some(files::next_data(file, block * BLOCK)? / BLOCK)
}

impl Scan<'_> {
    /// Reads the image piece by piece, and passes each piece's first block and digests to `take`.
    pub(crate) fn run(
        &self,
        mut take: impl FnMut(u64, &[Digest]) -> io::Result<()>,
    ) -> io::Result<()> {
        let style =
            ProgressStyle::with_template("{msg} {bar:30.cyan/blue} {bytes} of {total_bytes}")
                .map_err(io::Error::other)?;
        let bar = ProgressBar::new(self.size)
            .with_style(style)
            .with_message(model::text::printable(self.name).into_owned());
        let blocks = self.size.div_ceil(BLOCK);
        let mut buffer = vec![ZERO_BLOCK; BLOCKS_PER_READ as usize];
        let mut end = 0;
        while let Some(next) = (self.next)(end).filter(|&next| next < blocks) {
            let first = next / BLOCKS_PER_READ * BLOCKS_PER_READ;
            end = blocks.min(first + BLOCKS_PER_READ);
            let piece = &mut buffer[..(end - first) as usize];
            let is_hole = self
                .file
                .is_some_and(|file| next_data_block(file, first).is_none_or(|data| data >= end));
            let digests: Vec<Digest> = if is_hole {
                vec![*ZERO_DIGEST; piece.len()]
            } else {
                (self.read)(first, piece)?;
                piece.iter().map(digest_of).collect()
            };
            take(first, &digests)?;
            bar.set_position(first * BLOCK);
        }
        bar.finish_and_clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_files_of_release_0_1_0_describe_their_images() {
        let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures/0.1.0");
        for image in ["images/golden.raw", "store/web.img"].map(|name| fixtures.join(name)) {
            let content = std::fs::read(&image).unwrap();
            let expected: Vec<Digest> = content.as_chunks().0.iter().map(digest_of).collect();
            let file = DigestFile(File::open(beside(&image)).unwrap());
            file.header().unwrap();
            assert_eq!(file.get(0..expected.len() as u64).unwrap(), expected);
        }
    }
}
