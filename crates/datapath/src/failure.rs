//! The I/O errors that cache and store raise themselves.
//!
//! All of them are `EIO` to the guest. They travel as [`Fault::Io`], because release 0.1.0 knows no other variant.

use protocol::store::Fault;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    // Raised by the cache.
    #[error("the client has gone")]
    ClientGone,
    #[error("no such store is within this cache's reach")]
    UnknownStore,
    #[error("the store does not answer")]
    StoreSilent,
    #[error("the connection to the store broke")]
    ConnectionLost,
    #[error("the store's answer does not fit the question")]
    UnexpectedAnswer,
    #[error("the store sent a block that does not match its digest")]
    DigestMismatch,
    #[error("the file that was open as {image} has been replaced")]
    Replaced { image: String },
    #[error("another file has taken the name {image}")]
    NameTaken { image: String },
    #[error("a crash of the store may have lost writes to {image}")]
    WritesLost { image: String },
    #[error("the storage fails to keep the writes to {image}")]
    ReplayFailed { image: String },
    #[error("the image has been written since it was opened")]
    BaseChanged,

    // Raised by the store.
    #[error("the file that was open as {image} has been deleted or replaced, or is not mounted")]
    FileGone { image: String },
    #[error("a cache has it open")]
    StillOpen,
    #[error("another program keeps changing the image")]
    KeepsChanging,
    #[error("the storage failed to keep some writes")]
    SyncFailed,
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::Io(failure.to_string())
    }
}
