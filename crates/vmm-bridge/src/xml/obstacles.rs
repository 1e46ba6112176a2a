//! What in a definition ties a domain to its host.

use model::inventory::{Obstacle, PassthroughKind};
use roxmltree::Node;

use super::reader::{child, child_attribute, children, devices};

/// `test` is libvirt's stand-in for a hypervisor.
const HYPERVISORS: [&str; 4] = ["kvm", "qemu", "xen", "test"];

pub(crate) fn of(domain: Node) -> Vec<Obstacle> {
    let kind = domain.attribute("type").unwrap_or("unknown");
    let os_type = child(domain, "os").and_then(|os| child(os, "type")?.text());
    if kind == "lxc" || os_type == Some("exe") {
        return vec![Obstacle::Container];
    }
    if !HYPERVISORS.contains(&kind) {
        return vec![Obstacle::OtherHypervisor { kind: kind.to_owned() }];
    }
    let mut obstacles = host_resources(domain);
    obstacles.extend(devices(domain, "disk").filter_map(of_disk));
    let passed_through = passthrough_devices(domain).into_iter();
    obstacles.extend(passed_through.map(|kind| Obstacle::PassthroughDevice { kind }));
    obstacles.sort_unstable();
    obstacles.dedup();
    obstacles
}

fn of_disk(element: Node) -> Option<Obstacle> {
    let disk = child_attribute(element, "target", "dev").unwrap_or_default().to_owned();
    let is_removable = matches!(element.attribute("device"), Some("cdrom" | "floppy"));
    let is_on_host_drive = child_attribute(element, "source", "dev").is_some_and(is_host_drive);
    match element.attribute("type") {
        Some("nvme") => Some(Obstacle::NvmeDisk { disk }),
        Some("dir") => Some(Obstacle::FolderDisk { disk }),
        Some("block") if is_removable && is_on_host_drive => Some(Obstacle::HostDrive { disk }),
        _ => child(element, "transient").map(|_| Obstacle::TransientDisk { disk }),
    }
}

fn is_host_drive(path: &str) -> bool {
    ["/dev/sr", "/dev/cdrom", "/dev/dvd", "/dev/fd"].iter().any(|prefix| path.starts_with(prefix))
}

fn passthrough_devices(domain: Node) -> Vec<PassthroughKind> {
    let has = |element: &'static str, attribute: &str, values: &[&str]| {
        let mut found = devices(domain, element).filter_map(|device| device.attribute(attribute));
        found.any(|value| values.contains(&value))
    };
    let has_host_tpm = devices(domain, "tpm")
        .any(|tpm| child_attribute(tpm, "backend", "type") == Some("passthrough"));
    let kinds = [
        has("interface", "type", &["hostdev", "vdpa"]).then_some(PassthroughKind::Network),
        has("input", "type", &["passthrough", "evdev"]).then_some(PassthroughKind::Input),
        has("smartcard", "mode", &["host"]).then_some(PassthroughKind::SmartCard),
        has("serial", "type", &["dev"]).then_some(PassthroughKind::Serial),
        has("parallel", "type", &["dev"]).then_some(PassthroughKind::Parallel),
        has_host_tpm.then_some(PassthroughKind::Tpm),
    ];
    let hostdevs = devices(domain, "hostdev")
        .map(|device| PassthroughKind::Hostdev(device.attribute("type").map(str::to_owned)));
    kinds.into_iter().flatten().chain(hostdevs).collect()
}

fn host_resources(domain: Node) -> Vec<Obstacle> {
    let mut cpu_features = children(domain, "cpu").flat_map(|cpu| children(cpu, "feature"));
    let has_invariant_tsc = cpu_features.any(|feature| {
        feature.attribute("name") == Some("invtsc")
            && matches!(feature.attribute("policy"), None | Some("require" | "force"))
    });
    let mut timers = children(domain, "clock").flat_map(|clock| children(clock, "timer"));
    let has_fixed_tsc = timers
        .any(|timer| timer.attribute("name") == Some("tsc") && timer.has_attribute("frequency"));
    let has_3d = devices(domain, "video")
        .filter_map(|video| child(video, "model"))
        .any(|model| child_attribute(model, "acceleration", "accel3d") == Some("yes"));
    let shares_memory =
        devices(domain, "shmem").any(|node| node.attribute("role") != Some("master"));
    let obstacles = [
        child(domain, "launchSecurity").map(|_| Obstacle::EncryptedMemory),
        devices(domain, "filesystem").next().map(|_| Obstacle::HostFilesystem),
        shares_memory.then_some(Obstacle::SharedMemory),
        (has_invariant_tsc && !has_fixed_tsc).then_some(Obstacle::InvariantTsc),
        has_3d.then_some(Obstacle::HostGpu),
    ];
    obstacles.into_iter().flatten().collect()
}
