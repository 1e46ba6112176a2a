//! Which host a libvirt URI leads to, for `kindred doctor`.

use crate::connection::hypervisor::Hypervisor;
use crate::connection::session::Session;
use crate::error::LibvirtError;
use crate::xml::error::DefinitionError;
use crate::xml::reader::child;

/// What tells hosts apart, and must agree between them for a migration.
#[derive(Debug, PartialEq)]
pub struct HostIdentity {
    pub uuid: Option<String>,
    /// The version of QEMU or Xen, such as "7.2".
    pub hypervisor_version: String,
}

impl Hypervisor {
    pub fn identity(&self) -> Result<HostIdentity, LibvirtError> {
        let (xml, version) = self.query_host(|Session { connection, .. }| {
            Ok((connection.capabilities()?, connection.hyp_version()?))
        })?;
        let document = roxmltree::Document::parse(&xml).map_err(DefinitionError::from)?;
        let uuid = child(document.root_element(), "host").and_then(|host| child(host, "uuid"));
        Ok(HostIdentity {
            uuid: uuid.and_then(|uuid| uuid.text()).map(str::to_owned),
            hypervisor_version: format!("{}.{}", version / 1_000_000, version / 1000 % 1000),
        })
    }

    /// Connects to another host as a migration would, and changes nothing there.
    pub fn probe(&self, migration_uri: &str) -> Result<HostIdentity, LibvirtError> {
        let features = self.query_host(|session| Ok(session.features))?;
        Self::new(features.with_own_driver(migration_uri)).identity()
    }
}
