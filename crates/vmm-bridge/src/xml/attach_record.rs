//! The record from which detach restores a disk. It is kept in the domain's metadata, so that it migrates with the VM.
//!
//! docs/formats.md describes it under "The way back from the cache".

use std::collections::BTreeMap;
use std::path::PathBuf;

use model::VmId;
use roxmltree::Node;

use super::error::EditError;
use super::metadata::{self, entry, namespace};
use super::reader::{child_attribute, devices, parse_document};
use super::source::Source;
use super::writer::{escape, tag};

/// The attributes of `<driver>` that attach may change.
pub(super) const RECORDED_SETTINGS: [&str; 4] = ["error_policy", "rerror_policy", "cache", "name"];

const WITH_ORIGIN: &str = "urn:kindred:disk:1:";
/// Release 0.1.0 would detach a disk to no source at all if it found such a record in the namespace above.
const WITHOUT_ORIGIN: &str = "urn:kindred:driver:1:";

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct AttachRecord {
    /// The values that the disk had for [`RECORDED_SETTINGS`].
    pub(crate) settings: BTreeMap<&'static str, String>,
    /// `None` once the disk has moved to another store.
    pub(crate) origin: Option<Origin>,
}

/// The layer that the cache stands in for. Release 0.1.0 recorded only its `kind` and its `xml`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Origin {
    /// Its `type`.
    pub(crate) kind: Option<String>,
    /// Its `<source>` and `<auth>`.
    pub(crate) xml: String,
    /// The VM that it was recorded for. A copy of the definition has another.
    pub(crate) vm: Option<VmId>,
    /// The name of the cache's image.
    pub(crate) image: Option<String>,
    /// Whether it was the disk itself, and not a backing file.
    pub(crate) is_top: bool,
    /// How many `<backingStore>`s, from the bottom, attach wrote into the definition.
    pub(crate) pinned_layers: Option<usize>,
    /// If the backing file was named through a symbolic link, the link's target at the time.
    pub(crate) real_path: Option<PathBuf>,
    /// When a backing file had last been written, in nanoseconds of Unix time.
    pub(crate) modified: Option<u128>,
}

impl Origin {
    pub(crate) fn source(&self) -> Option<Source> {
        let kind = self.kind.as_deref().map(|kind| ("type", kind));
        let layer = tag("disk", kind.into_iter(), &self.xml);
        Source::of(parse_document(&layer).ok()?.root_element())
    }

    /// Whether `cached` is still the image that stands in for this origin. Someone may have put another in the definition.
    pub(crate) fn is_served_by(&self, cached: &Source) -> bool {
        self.image.as_ref().is_none_or(|image| *image == cached.name())
    }
}

impl AttachRecord {
    /// The records of all disks, by target.
    pub(crate) fn all(xml: &str) -> BTreeMap<String, Self> {
        let Ok(document) = parse_document(xml) else { return BTreeMap::new() };
        let domain = document.root_element();
        let targets =
            devices(domain, "disk").filter_map(|disk| child_attribute(disk, "target", "dev"));
        targets
            .filter_map(|target| Some((target.to_owned(), Self::read(domain, target)?)))
            .collect()
    }

    pub(crate) fn of(xml: &str, target: &str) -> Option<Self> {
        Self::all(xml).remove(target)
    }

    pub(crate) fn read(domain: Node, target: &str) -> Option<Self> {
        let with_origin = entry(domain, WITH_ORIGIN, target);
        let record = with_origin.or_else(|| entry(domain, WITHOUT_ORIGIN, target))?;
        let text = |name: &str| record.attribute(name).map(str::to_owned);
        Some(Self {
            settings: RECORDED_SETTINGS
                .into_iter()
                .filter_map(|name| Some((name, text(name)?)))
                .collect(),
            origin: with_origin.map(|record| Origin {
                kind: text("type"),
                xml: record.text().unwrap_or_default().to_owned(),
                vm: text("vm").and_then(|uuid| uuid.parse().ok()).map(VmId),
                image: text("image"),
                is_top: record.attribute("top") == Some("yes"),
                pinned_layers: text("pinned_layers").and_then(|count| count.parse().ok()),
                real_path: text("real_path").map(PathBuf::from),
                modified: text("modified").and_then(|time| time.parse().ok()),
            }),
        })
    }

    /// The image that was the whole disk of the VM with this UUID when it was attached.
    pub(crate) fn own_image(self, uuid: &str) -> Option<String> {
        let vm = uuid.parse().ok().map(VmId)?;
        self.origin.filter(|origin| origin.is_top && origin.vm == Some(vm))?.image
    }

    /// Whether the disk had the error policy `stop` before it was attached.
    pub(crate) fn had_stop_policy(&self) -> bool {
        let is_stop = |name: &str| self.settings.get(name).is_some_and(|value| value == "stop");
        is_stop("error_policy") || is_stop("rerror_policy")
    }

    fn element(&self, target: &str) -> String {
        let prefix = if self.origin.is_some() { WITH_ORIGIN } else { WITHOUT_ORIGIN };
        let mut attributes = vec![("xmlns:kindred", namespace(prefix, target))];
        attributes.extend(self.settings.clone());
        if let Some(origin) = self.origin.clone() {
            let optional = [
                ("type", origin.kind),
                ("vm", origin.vm.map(|vm| vm.to_string())),
                ("image", origin.image),
                ("top", origin.is_top.then(|| "yes".to_owned())),
                ("pinned_layers", origin.pinned_layers.map(|count| count.to_string())),
                ("real_path", origin.real_path.and_then(|path| Some(path.to_str()?.to_owned()))),
                ("modified", origin.modified.map(|time| time.to_string())),
            ];
            attributes.extend(optional.into_iter().filter_map(|(name, text)| Some((name, text?))));
        }
        let content = self.origin.as_ref().map(|origin| escape(&origin.xml)).unwrap_or_default();
        let attributes = attributes.iter().map(|(name, value)| (*name, value.as_str()));
        tag("kindred:original", attributes, &content)
    }

    /// Returns the definition with this record in place of any that the disk has.
    pub(crate) fn save(&self, xml: &str, target: &str) -> Result<String, EditError> {
        metadata::replace(xml, &[WITH_ORIGIN, WITHOUT_ORIGIN], target, &self.element(target))
    }

    pub(crate) fn remove(xml: &str, target: &str) -> Result<String, EditError> {
        metadata::replace(xml, &[WITH_ORIGIN, WITHOUT_ORIGIN], target, "")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_saved_and_removed_beside_the_entries_of_others() {
        let origin = Origin {
            kind: Some("file".to_owned()),
            xml: "<source file='/a&amp;b'/>".to_owned(),
            vm: Some(7.into()),
            image: Some("'/><x>&".to_owned()),
            is_top: true,
            pinned_layers: Some(2),
            real_path: Some("/\"\n".into()),
            modified: Some(1_800_000_000_123_456_789),
        };
        assert_eq!(origin.source(), Some(Source::File("/a&b".into())));
        let whole =
            AttachRecord { settings: [("cache", "none".to_owned())].into(), origin: Some(origin) };
        let moved = AttachRecord { origin: None, ..whole.clone() };
        for metadata in ["", "<metadata xmlns:o='urn:other'><o:entry/></metadata>"] {
            let plain = format!(
                "<domain>{metadata}<devices><disk><target dev='vda'/></disk></devices></domain>"
            );
            let saved = whole.save(&plain, "vda").unwrap();
            assert_eq!(AttachRecord::of(&saved, "vda").as_ref(), Some(&whole));
            let saved = moved.save(&saved, "vda").unwrap();
            assert_eq!(AttachRecord::of(&saved, "vda").as_ref(), Some(&moved));
            assert!(!saved.contains(WITH_ORIGIN), "{saved}");
            assert_eq!(AttachRecord::remove(&saved, "vda").unwrap(), plain);
        }
    }
}
