//! What in a definition ties a domain to its host.

use roxmltree::Node;

use crate::definition::{child, child_attribute, children, devices};

/// `test` is libvirt's stand-in for a hypervisor.
const HYPERVISORS: [&str; 4] = ["kvm", "qemu", "xen", "test"];

pub(crate) fn of(domain: Node) -> Vec<String> {
    let kind = domain.attribute("type").unwrap_or("unknown");
    if kind == "lxc" || child(domain, "os").and_then(|os| child(os, "type")?.text()) == Some("exe")
    {
        return vec!["it is a container".to_owned()];
    }
    if !HYPERVISORS.contains(&kind) {
        return vec![format!("it belongs to another hypervisor ({kind})")];
    }
    let mut reasons = [passed_through(domain), host_bound(domain)].concat();
    for disk in devices(domain, "disk") {
        let target = child_attribute(disk, "target", "dev").unwrap_or_default();
        let is_drive = matches!(disk.attribute("device"), Some("cdrom" | "floppy"));
        match disk.attribute("type") {
            Some("nvme") => reasons.push(format!("disk {target} is an NVMe device of the host")),
            Some("dir") => reasons.push(format!("disk {target} is a folder of the host")),
            Some("block")
                if is_drive
                    && child_attribute(disk, "source", "dev").is_some_and(is_host_drive) =>
            {
                reasons.push(format!("{target} is a drive of the host"));
            }
            _ if child(disk, "transient").is_some() => {
                reasons.push(format!("disk {target} is transient"))
            }
            _ => {}
        }
    }
    reasons.sort_unstable();
    reasons.dedup();
    reasons
}

fn is_host_drive(path: &str) -> bool {
    ["/dev/sr", "/dev/cdrom", "/dev/dvd", "/dev/fd"].iter().any(|prefix| path.starts_with(prefix))
}

fn passed_through(domain: Node) -> Vec<String> {
    let is = |node: Node, attribute: &str, values: &[&str]| {
        node.attribute(attribute).is_some_and(|v| values.contains(&v))
    };
    let mut kinds: Vec<&str> =
        devices(domain, "hostdev").map(|node| node.attribute("type").unwrap_or("host")).collect();
    kinds.extend(
        devices(domain, "interface")
            .filter(|node| is(*node, "type", &["hostdev", "vdpa"]))
            .map(|_| "network"),
    );
    kinds.extend(
        devices(domain, "input")
            .filter(|node| is(*node, "type", &["passthrough", "evdev"]))
            .map(|_| "input"),
    );
    kinds.extend(
        devices(domain, "smartcard")
            .filter(|node| is(*node, "mode", &["host"]))
            .map(|_| "smart card"),
    );
    kinds.extend(
        devices(domain, "serial").filter(|node| is(*node, "type", &["dev"])).map(|_| "serial"),
    );
    kinds.extend(
        devices(domain, "parallel").filter(|node| is(*node, "type", &["dev"])).map(|_| "parallel"),
    );
    let tpm_backends = devices(domain, "tpm").filter_map(|tpm| child(tpm, "backend"));
    kinds.extend(tpm_backends.filter(|node| is(*node, "type", &["passthrough"])).map(|_| "TPM"));
    kinds.into_iter().map(|kind| format!("it has a passed-through {kind} device")).collect()
}

fn host_bound(domain: Node) -> Vec<String> {
    let mut cpu_features = children(domain, "cpu").flat_map(|cpu| children(cpu, "feature"));
    let invariant_tsc = cpu_features.any(|feature| {
        feature.attribute("name") == Some("invtsc")
            && matches!(feature.attribute("policy"), None | Some("require" | "force"))
    });
    let mut timers = children(domain, "clock").flat_map(|clock| children(clock, "timer"));
    let fixed_tsc = timers
        .any(|timer| timer.attribute("name") == Some("tsc") && timer.has_attribute("frequency"));
    let mut video_models = devices(domain, "video").filter_map(|video| child(video, "model"));
    [
        (child(domain, "launchSecurity").is_some(), "its memory is encrypted for this host"),
        (devices(domain, "filesystem").next().is_some(), "it mounts a folder of the host"),
        (
            devices(domain, "shmem").any(|node| node.attribute("role") != Some("master")),
            "it shares memory with the host",
        ),
        (invariant_tsc && !fixed_tsc, "its CPU has invtsc and no fixed TSC frequency"),
        (
            video_models
                .any(|model| child_attribute(model, "acceleration", "accel3d") == Some("yes")),
            "it draws with the host's GPU",
        ),
    ]
    .into_iter()
    .filter(|(applies, _)| *applies)
    .map(|(_, reason)| reason.to_owned())
    .collect()
}
