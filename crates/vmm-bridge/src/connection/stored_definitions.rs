//! The definitions that libvirt keeps beside the live and the saved one. It starts a VM from the one in its managed
//! save, and a revert brings back the one in a snapshot.

use std::ffi::CStr;

use virt::domain::Domain;
use virt::error::ErrorNumber;
use virt::sys;

use super::session::Session;
use crate::error::LibvirtError;
use crate::xml::definition::Definition;
use crate::xml::reader::{child, parse_document};

pub(crate) enum ManagedSave {
    Absent,
    Unreadable,
    Present(Box<Definition>),
}

impl ManagedSave {
    pub(crate) fn definition(self) -> Option<Definition> {
        if let Self::Present(definition) = self { Some(*definition) } else { None }
    }
}

impl Session {
    pub(crate) fn managed_save(&self, domain: &Domain) -> Result<ManagedSave, LibvirtError> {
        if domain.is_active()? || !has_managed_save(domain)? {
            return Ok(ManagedSave::Absent);
        }
        let xml = self.features.describes_saves.then(|| managed_save_xml(domain)).flatten();
        let definition = xml.and_then(|xml| Definition::parse(&xml).ok());
        Ok(definition.map_or(ManagedSave::Unreadable, |found| ManagedSave::Present(found.into())))
    }

    /// Each with its snapshot's name. A snapshot of a running VM has two definitions, and is listed twice.
    pub(crate) fn snapshot_definitions(
        &self,
        domain: &Domain,
    ) -> Result<Vec<(String, Definition)>, LibvirtError> {
        if !self.features.has_snapshots {
            return Ok(Vec::new());
        }
        let mut definitions = Vec::new();
        for snapshot in domain.list_all_snapshots(0)? {
            let xml = snapshot.xml_desc(0)?;
            let document = parse_document(&xml)?;
            let stored = ["domain", "inactiveDomain"].into_iter();
            for node in stored.filter_map(|name| child(document.root_element(), name)) {
                definitions.push((snapshot.name()?, Definition::of(node)?));
            }
        }
        Ok(definitions)
    }
}

fn has_managed_save(domain: &Domain) -> Result<bool, LibvirtError> {
    match domain.has_managed_save(0) {
        Err(error) if error.code().is(ErrorNumber::NoSupport) => Ok(false),
        answer => Ok(answer?),
    }
}

/// The virt crate does not wrap this call.
#[allow(unsafe_code)]
fn managed_save_xml(domain: &Domain) -> Option<String> {
    // SAFETY: the domain outlives the call.
    let text = unsafe { sys::virDomainManagedSaveGetXMLDesc(domain.as_ptr(), 0) };
    if text.is_null() {
        return None;
    }
    // SAFETY: libvirt has returned a string from malloc, which is ours to free, and is freed once.
    unsafe {
        let xml = CStr::from_ptr(text).to_string_lossy().into_owned();
        libc::free(text.cast());
        Some(xml)
    }
}
