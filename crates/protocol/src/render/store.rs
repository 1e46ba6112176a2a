//! Why a store keeps a client from an image. "It" is the image.

use std::fmt;

use crate::store::claims::ImageRefusal;

impl fmt::Display for ImageRefusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Held { by, free_in: None } => write!(f, "it is in use by {by}"),
            Self::Held { by, free_in: Some(left) } => write!(
                f,
                "it is in use by {by}, which has fallen silent; it is free in {} s unless that returns",
                left.as_secs() + 1
            ),
            Self::Fenced { by } => write!(f, "it has passed to {by}"),
            Self::Locked => {
                f.write_str("another program, such as QEMU or qemu-img, holds the lock on its file")
            }
            Self::GrowingFormat(format) => write!(
                f,
                "it is a {format} file, which cannot grow behind the cache; convert it with `qemu-img convert -O raw`"
            ),
            Self::WritesLost => f.write_str("a crash of the store may have lost writes"),
        }
    }
}
