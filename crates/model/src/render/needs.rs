//! A need as a noun phrase, which fits after "needs" and after "lacks".

use std::fmt;

use crate::text::printable;
use crate::{Need, UnknownVariant};

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hypervisor { kind, architecture } => write!(f, "{kind} for {architecture}"),
            Self::Network { name } => write!(f, "the network {name}"),
            Self::Interface { name } => write!(f, "the interface {name}"),
            Self::StoragePool { name } => write!(f, "the storage pool {name}"),
            Self::SharedPath { path } => write!(f, "the shared path {path}"),
            Self::Mount { source, mount_point } => write!(f, "{source} mounted at {mount_point}"),
            Self::SameCpu { model, digest } => write!(f, "the very same {model} CPU ({digest})"),
            Self::CpuModel { model, digest } => write!(f, "a CPU that can be {model} ({digest})"),
            Self::Cache { socket } => write!(f, "a cache at {socket}"),
            Self::Relay { socket } => write!(f, "Kindred's hook for the cache at {socket}"),
            Self::CacheImage { name, identity } => write!(f, "the image {name} ({identity})"),
            Self::Store { identity } => write!(f, "the store {identity}"),
            Self::FirstStore { identity } => write!(f, "the store {identity} as its cache's first"),
            Self::Label(text) => f.write_str(text),
            Self::Unknown(unknown) => unknown.fmt(f),
        }
    }
}

impl fmt::Display for UnknownVariant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.code))?;
        if self.fields.is_empty() {
            return Ok(());
        }
        let fields: Vec<String> =
            self.fields.iter().map(|(name, value)| format!("{name}: {value}")).collect();
        write!(f, " ({})", printable(&fields.join(", ")))
    }
}
