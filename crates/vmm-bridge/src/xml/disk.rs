//! What a `<disk>` says that matters for measuring and moving it.

use model::images::{DiskObstacle, IoLimits};
use roxmltree::Node;

use super::reader::{child, child_attribute};
use super::source::Source;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct DiskDescription {
    pub(crate) target: String,
    pub(crate) source: Source,
    pub(crate) format: String,
    pub(crate) is_removable: bool,
    pub(crate) is_writable: bool,
    /// Whether it is read through the host's page cache.
    pub(crate) uses_page_cache: bool,
    /// Whether a block copy keeps its holes, whatever the version of QEMU.
    pub(crate) copies_sparsely: bool,
    /// Why it cannot move.
    pub(crate) obstacle: Option<DiskObstacle>,
    pub(crate) limits: Option<IoLimits>,
    pub(crate) mirror: Option<Mirror>,
}

/// The other end of a block job.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Mirror {
    pub(crate) source: Option<Source>,
    pub(crate) is_ready: bool,
    /// A pivot or an abort has been ordered.
    pub(crate) is_ending: bool,
}

impl DiskDescription {
    /// `None` for an empty drive.
    pub(crate) fn of(disk: Node) -> Option<Self> {
        let source = Source::of(disk)?;
        let driver = |name: &str| child_attribute(disk, "driver", name);
        let format = driver("type").unwrap_or("raw");
        let element = child(disk, "source")?;
        Some(Self {
            target: child_attribute(disk, "target", "dev")?.to_owned(),
            format: format.to_owned(),
            is_removable: matches!(disk.attribute("device"), Some("cdrom" | "floppy")),
            is_writable: child(disk, "readonly").or(child(element, "readonly")).is_none(),
            uses_page_cache: uses_page_cache(disk)
                && !matches!(source, Source::Network { .. } | Source::Socket { .. }),
            copies_sparsely: format != "raw" || driver("discard") == Some("unmap"),
            obstacle: obstacle(disk, element, format),
            limits: child(disk, "iotune").map(limits),
            mirror: child(disk, "mirror").map(|mirror| Mirror {
                source: Source::of(mirror),
                is_ready: mirror.attribute("ready") == Some("yes"),
                is_ending: matches!(mirror.attribute("ready"), Some("pivot" | "abort")),
            }),
            source,
        })
    }
}

pub(crate) fn uses_page_cache(disk: Node) -> bool {
    !matches!(child_attribute(disk, "driver", "cache"), Some("none" | "directsync"))
}

/// The `<disk>` and its `<backingStore>`s from the top, without those that have no source.
pub(crate) fn backing_chain<'a, 'x>(disk: Node<'a, 'x>) -> impl Iterator<Item = Node<'a, 'x>> {
    std::iter::successors(Some(disk), |layer| child(*layer, "backingStore"))
        .filter(|layer| Source::of(*layer).is_some())
}

/// The image format of a `<disk>` or a `<backingStore>`.
pub(crate) fn format_of<'a>(layer: Node<'a, '_>) -> &'a str {
    let element = if layer.has_tag_name("disk") { "driver" } else { "format" };
    child_attribute(layer, element, "type").unwrap_or("raw")
}

/// The first obstacle that applies.
fn obstacle(disk: Node, source: Node, format: &str) -> Option<DiskObstacle> {
    let has = |name| child(disk, name).is_some() || child(source, name).is_some();
    let is_lun = disk.attribute("device") == Some("lun") || has("reservations");
    let needs_secret = has("encryption") || has("auth") || source.attribute("tls") == Some("yes");
    let obstacles = [
        has("readonly").then_some(DiskObstacle::ReadOnly),
        has("shareable").then_some(DiskObstacle::Shareable),
        has("transient").then_some(DiskObstacle::Transient),
        has("mirror").then_some(DiskObstacle::BeingCopied),
        is_lun.then_some(DiskObstacle::PassthroughLun),
        needs_secret.then_some(DiskObstacle::NeedsSecret),
        (has("slices") || has("dataStore")).then_some(DiskObstacle::SliceOrDataFile),
        (!matches!(format, "raw" | "qcow2")).then_some(DiskObstacle::UnsupportedFormat),
    ];
    obstacles.into_iter().flatten().next()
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
