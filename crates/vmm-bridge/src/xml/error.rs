//! Why a domain's XML cannot be read or edited.

use model::text::{TextError, suggest};

/// Above what libvirt's own parser takes.
pub(super) const MAX_NESTING: usize = 300;

/// Why a definition cannot be changed as was asked.
#[derive(Debug, thiserror::Error)]
pub enum EditError {
    #[error(transparent)]
    Xml(#[from] roxmltree::Error),
    #[error(transparent)]
    Definition(#[from] DefinitionError),
    #[error("its definition is empty")]
    EmptyDefinition,
    #[error("it has no disk \"{target}\"; {}", suggest(.target, .known.iter().map(String::as_str)))]
    NoSuchDisk { target: String, known: Vec<String> },
    #[error("that drive is empty")]
    EmptyDrive,
    #[error("the disk has no <driver>")]
    NoDriver,
    #[error(
        "the cache serves raw images, and this one is {format}. If it has a raw backing file, try again while the VM runs"
    )]
    NotRaw { format: String },
    #[error("a passed-through, encrypted or sliced disk cannot go behind the cache")]
    UncacheableDisk,
    #[error("Xen takes no backing file from a definition")]
    BackingFileOnXen,
    #[error("that disk does not read {0}")]
    NoSuchLayer(String),
    #[error("that disk is not behind the cache")]
    NotAttached,
    #[error("its backing chain has changed")]
    ChainChanged,
}

/// An element's text that should have been a number of vCPUs.
#[derive(Debug, thiserror::Error)]
#[error("\"{0:.40}\" is not a number of vCPUs")]
pub(super) struct InvalidVcpus(pub(super) String);

#[derive(Debug, thiserror::Error)]
pub enum DefinitionError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("not well-formed XML: {0}")]
    Xml(#[from] roxmltree::Error),
    #[error("elements are nested deeper than the limit of {MAX_NESTING}")]
    TooDeep,
    #[error("the root element is <{0}>, not <domain>; `virsh dumpxml VM` prints a domain")]
    NotADomain(String),
    #[error("line {line}, <{element}>: {cause}")]
    Value { line: u32, element: String, cause: String },
}
