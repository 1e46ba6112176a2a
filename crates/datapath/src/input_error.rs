//! Mistakes on the command line of kindred-cache and kindred-store. They end the program with exit status 2.

use std::io;
use std::path::PathBuf;

use crate::files::digests::SUFFIX;

#[derive(Debug, thiserror::Error)]
pub(crate) enum InputError {
    #[error("{} is not a folder", .0.display())]
    NotAFolder(PathBuf),

    // kindred-cache
    #[error("cannot use the key {}: {cause}", path.display())]
    UnusableKey { path: PathBuf, cause: io::Error },
    #[error("a store on TCP needs --key FILE; `kindred-store key HOST` there makes one")]
    MissingKey,
    #[error("there is no group {0}")]
    UnknownGroup(String),
    #[error("cannot read {location}: {cause}")]
    UnreadableImage { location: String, cause: io::Error },
    #[error(
        "a change to a block device or an NBD export would go unnoticed. Make the device read-only \
         (blockdev --setro), or pass --immutable if it is a snapshot or else cannot change"
    )]
    MayChangeUnnoticed,
    #[error("name the digest with --output DIR/NAME{suffix}", suffix = SUFFIX)]
    MissingOutput,

    // kindred-store
    #[error("name the folder of images with --dir")]
    MissingDir,
    #[error("a key's name must be a plain file name")]
    InvalidKeyName,
    #[error("{} has no image \"{name}\"; {suggestion}", dir.display())]
    UnknownImage { dir: PathBuf, name: String, suggestion: String },
}
