//! What a domain's metadata keeps of an attached disk's base, with the journal of a change that is under way.
//!
//! libvirt writes a definition in one piece, and sends it along in a migration. docs/formats.md describes the record.

use backing::{Format, Image, names};
use model::{CacheAction, VmId};
use roxmltree::Node;

use super::error::EditError;
use super::metadata;
use super::writer::tag;

const PREFIX: &str = "urn:kindred:base:1:";

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct BaseRecord {
    /// The VM that it was made for. A copy of the definition has another.
    pub(crate) vm: VmId,
    /// The top image of those that are behind the cache.
    pub(crate) base: Image,
    /// Whether Kindred made the overlay on it.
    pub(crate) is_frozen: bool,
    /// An operator has detached the disk, so no rule attaches it again.
    pub(crate) is_kept_out: bool,
    /// The definition listed the backing files before, as AppArmor needs where NFS squashes root.
    pub(crate) was_listed: bool,
    pub(crate) journal: Option<Journal>,
}

model::keywords! {
    pub(crate) enum Goal as "goal" {
        /// The disk keeps its overlay, and reads its base through the relay.
        Attach = "attach",
        /// The disk keeps its overlay, and reads its base directly.
        Detach = "detach",
        /// The disk gets an overlay, and reads its image through the relay.
        Freeze = "freeze",
        /// The overlay goes into the image, which the disk then writes directly.
        Fold = "fold",
        /// The overlay goes into the image, and the goal then becomes `Freeze`.
        Refresh = "refresh",
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Journal {
    pub(crate) goal: Goal,
    /// The image that the VM wrote when the change began.
    pub(crate) top: Image,
    /// A step has failed, and the disk only has to get off its temporary overlays.
    pub(crate) is_undoing: bool,
    pub(crate) removes_digests: bool,
}

impl BaseRecord {
    pub(crate) fn new(vm: VmId, base: Image) -> Self {
        Self { vm, base, is_frozen: false, is_kept_out: false, was_listed: false, journal: None }
    }

    /// Where Kindred's overlay is, or would be.
    pub(crate) fn overlay(&self) -> Image {
        Image::qcow2(names::overlay_of(&self.base.path))
    }

    /// What the change that is under way was ordered as.
    pub(crate) fn under_way(&self) -> Option<CacheAction> {
        let journal = self.journal.as_ref()?;
        Some(match journal.goal {
            Goal::Attach => CacheAction::Attach,
            // A refresh ends as a freeze, but has begun on the overlay.
            Goal::Freeze if journal.top != self.overlay() => CacheAction::Freeze,
            Goal::Freeze | Goal::Refresh => CacheAction::Refresh,
            Goal::Detach | Goal::Fold => CacheAction::Detach,
        })
    }

    /// Whether these files of a disk, from its top, end in Kindred's overlay and the base.
    pub(crate) fn has_overlay_in(&self, chain: &[Image]) -> bool {
        chain.ends_with(&[self.overlay(), self.base.clone()])
    }

    /// Whether a disk that has no relay, in its definition or in a header, must still keep this record.
    pub(crate) fn outlives_relay(&self) -> bool {
        self.is_frozen || self.is_kept_out
    }

    pub(crate) fn read(domain: Node, target: &str) -> Option<Self> {
        let record = metadata::entry(domain, PREFIX, target)?;
        let is_set = |name: &str| record.attribute(name) == Some("yes");
        let image = |path: &str, format: &str| {
            let format: Format = record.attribute(format)?.parse().ok()?;
            Some(Image { path: record.attribute(path)?.into(), format })
        };
        let journal = || {
            Some(Journal {
                goal: record.attribute("goal")?.parse().ok()?,
                top: image("top", "top_format")?,
                is_undoing: is_set("undoing"),
                removes_digests: is_set("removes_digests"),
            })
        };
        Some(Self {
            vm: VmId(record.attribute("vm")?.parse().ok()?),
            base: image("file", "format")?,
            is_frozen: is_set("frozen"),
            is_kept_out: is_set("kept_out"),
            was_listed: is_set("listed"),
            journal: journal(),
        })
    }

    fn attributes(&self) -> Vec<(&'static str, String)> {
        let path = |image: &Image| image.path.to_string_lossy().into_owned();
        let mut attributes = vec![
            ("vm", self.vm.to_string()),
            ("file", path(&self.base)),
            ("format", self.base.format.to_string()),
        ];
        let mut flags = vec![
            ("frozen", self.is_frozen),
            ("kept_out", self.is_kept_out),
            ("listed", self.was_listed),
        ];
        if let Some(Journal { goal, top, is_undoing, removes_digests }) = &self.journal {
            attributes.push(("goal", goal.to_string()));
            attributes.push(("top", path(top)));
            attributes.push(("top_format", top.format.to_string()));
            flags.extend([("undoing", *is_undoing), ("removes_digests", *removes_digests)]);
        }
        let set = flags.into_iter().filter(|(_, is_set)| *is_set);
        attributes.extend(set.map(|(name, _)| (name, "yes".to_owned())));
        attributes
    }

    pub(crate) fn namespace(target: &str) -> String {
        metadata::namespace(PREFIX, target)
    }

    /// For libvirt's own call, which adds the namespace.
    pub(crate) fn bare_element(&self) -> String {
        let attributes = self.attributes();
        tag("base", attributes.iter().map(|(name, value)| (*name, value.as_str())), "")
    }

    /// Returns the definition with this record in place of any that the disk has, or with none.
    pub(crate) fn save(
        record: Option<&Self>,
        xml: &str,
        target: &str,
    ) -> Result<String, EditError> {
        let element = record.map(|record| {
            let mut attributes = vec![("xmlns:kindred", Self::namespace(target))];
            attributes.extend(record.attributes());
            tag("kindred:base", attributes.iter().map(|(name, value)| (*name, value.as_str())), "")
        });
        metadata::replace(xml, &[PREFIX], target, &element.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::xml::reader::parse_document;

    #[test]
    fn a_refresh_is_called_one_to_its_end() {
        let record = BaseRecord::new(7.into(), Image::qcow2("/db.qcow2".into()));
        let freezing = |top| {
            let journal =
                Journal { goal: Goal::Freeze, top, is_undoing: false, removes_digests: false };
            BaseRecord { journal: Some(journal), ..record.clone() }.under_way()
        };
        assert_eq!(freezing(record.base.clone()), Some(CacheAction::Freeze));
        assert_eq!(freezing(record.overlay()), Some(CacheAction::Refresh));
    }

    #[test]
    fn a_record_keeps_any_name_and_leaves_nothing_behind() {
        let plain = "<domain><name>a</name></domain>";
        let top = Image::qcow2("/'\"<&\n top".into());
        let journal = Journal { goal: Goal::Fold, top, is_undoing: true, removes_digests: true };
        let base = Image { path: "/a&b".into(), format: Format::Raw };
        let record = BaseRecord {
            is_frozen: true,
            journal: Some(journal),
            ..BaseRecord::new(7.into(), base)
        };
        let saved = BaseRecord::save(Some(&record), plain, "vda").unwrap();
        let document = parse_document(&saved).unwrap();
        assert_eq!(BaseRecord::read(document.root_element(), "vda"), Some(record));
        assert_eq!(BaseRecord::read(document.root_element(), "vdb"), None);
        assert_eq!(BaseRecord::save(None, &saved, "vda").unwrap(), plain);
    }
}
