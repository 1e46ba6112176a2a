//! What a `<disk>` says that matters for measuring and moving it.

use model::images::IoLimits;
use roxmltree::Node;

use crate::definition::{child, child_attribute};
use crate::storage::Source;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct DiskDescription {
    pub(crate) target: String,
    pub(crate) source: Source,
    pub(crate) format: String,
    pub(crate) is_removable: bool,
    pub(crate) is_writable: bool,
    /// Whether it is read through the host's page cache.
    pub(crate) is_paged: bool,
    /// With any QEMU.
    pub(crate) copies_sparsely: bool,
    /// Why it cannot move.
    pub(crate) obstacle: Option<&'static str>,
    pub(crate) limits: Option<IoLimits>,
    pub(crate) mirror: Option<Mirror>,
}

/// The other end of a block job.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Mirror {
    pub(crate) source: Option<Source>,
    pub(crate) is_ready: bool,
}

impl DiskDescription {
    /// `None` for an empty drive.
    pub(crate) fn of(disk: Node) -> Option<Self> {
        let (source, origin) = (Source::of(disk)?, child(disk, "source")?);
        let (driver, has) = (
            |name: &str| child_attribute(disk, "driver", name),
            |name| child(disk, name).or(child(origin, name)).is_some(),
        );
        let format = driver("type").unwrap_or("raw");
        let obstacles = [
            (has("readonly"), "it is read-only"),
            (has("shareable"), "it is shared"),
            (has("transient"), "it is transient"),
            (has("mirror"), "it is being copied"),
            (
                disk.attribute("device") == Some("lun") || has("reservations"),
                "it is a passed-through LUN",
            ),
            (
                has("encryption") || has("auth") || origin.attribute("tls") == Some("yes"),
                "it is encrypted or needs credentials",
            ),
            (
                has("slices") || has("dataStore"),
                "it is a slice of its image, or keeps its data in another file",
            ),
            (!["raw", "qcow2"].contains(&format), "it is neither raw nor qcow2"),
        ];
        Some(Self {
            target: child_attribute(disk, "target", "dev")?.to_owned(),
            format: format.to_owned(),
            is_removable: matches!(disk.attribute("device"), Some("cdrom" | "floppy")),
            is_writable: !has("readonly"),
            is_paged: crate::definition::uses_page_cache(disk)
                && !matches!(source, Source::Network { .. } | Source::Socket { .. }),
            copies_sparsely: format != "raw" || driver("discard") == Some("unmap"),
            obstacle: obstacles.into_iter().find(|(applies, _)| *applies).map(|(_, why)| why),
            limits: child(disk, "iotune").map(limits),
            mirror: child(disk, "mirror").map(|mirror| Mirror {
                source: Source::of(mirror),
                is_ready: mirror.attribute("ready") == Some("yes"),
            }),
            source,
        })
    }
}

fn limits(tuning: Node) -> IoLimits {
    let text = |name: &'static str| {
        child(tuning, name).and_then(|node| node.text()).unwrap_or_default().trim()
    };
    let number = |name: &'static str| text(name).parse().unwrap_or(0);
    IoLimits {
        requests: ["total_iops_sec", "read_iops_sec", "write_iops_sec"].map(number),
        bytes: ["total_bytes_sec", "read_bytes_sec", "write_bytes_sec"].map(number),
        group: text("group_name").to_owned(),
    }
}
