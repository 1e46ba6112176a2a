//! Domain definitions: our own, and the public ones under `KINDRED_PUBLIC_DATA`.

use std::fs::{self, File};
use std::path::PathBuf;

use model::Bytes;
use model::inventory::Activity;
use vmm_bridge::{Definition, Hypervisor};

fn public_data() -> Option<PathBuf> {
    let folder = std::env::var_os("KINDRED_PUBLIC_DATA").map(PathBuf::from);
    if folder.is_none() {
        println!("skipped: KINDRED_PUBLIC_DATA is not set");
    }
    folder
}

fn read(inside: &str) -> Result<Definition, String> {
    let xml = format!("<domain type='kvm'>\n<name>a&amp;b</name>\n{inside}</domain>");
    Definition::read(xml.as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn sizes_tenants_and_the_channel_are_read() {
    let definition = read(
        "<memory unit='GB'>2</memory><currentMemory>1</currentMemory><vcpu current='2'>8</vcpu>
         <metadata><k:vm xmlns:k='urn:kindred:1' tenant='acme'/></metadata>
         <devices><channel type='unix'><target type='virtio' name='org.kindred.agent.0'/></channel></devices>",
    )
    .unwrap();
    assert_eq!(
        (definition.name.unwrap().as_str(), definition.tenant.unwrap().as_str()),
        ("a&b", "acme")
    );
    assert_eq!(
        (definition.memory, definition.vcpus, definition.has_channel),
        (Bytes::new(2_000_000_000), 2, true)
    );
    assert!(definition.obstacles.is_empty());
}

#[test]
fn each_tie_to_the_host_is_a_reason() {
    for (device, reason) in [
        ("<hostdev mode='subsystem' type='pci'/>", "it has a passed-through pci device"),
        ("<interface type='hostdev'/>", "it has a passed-through network device"),
        ("<tpm><backend type='passthrough'/></tpm>", "it has a passed-through TPM device"),
        ("<filesystem type='mount'/>", "it mounts a folder of the host"),
        ("<disk type='nvme'><target dev='vdb'/></disk>", "disk vdb is an NVMe device of the host"),
        (
            "<disk type='block' device='cdrom'><source dev='/dev/sr0'/><target dev='sda'/></disk>",
            "sda is a drive of the host",
        ),
    ] {
        let definition = read(&format!(
            "<memory>1024</memory><devices>{device}<tpm><backend type='emulator'/></tpm></devices>"
        ));
        let shown: Vec<_> = definition.unwrap().obstacles.iter().map(ToString::to_string).collect();
        assert_eq!(shown, [reason]);
    }
}

#[test]
fn a_bad_tenant_holds_its_own_vm_and_is_shared_with_no_other() {
    let definition =
        read("<memory>1</memory><metadata><k:vm xmlns:k='urn:kindred:1' tenant=''/></metadata>")
            .unwrap();
    assert!(
        definition.obstacles[0].to_string().starts_with("its tenant is not valid")
            && definition.tenant.is_some()
    );
}

#[test]
fn a_stopped_vm_with_firmware_state_is_not_moved() {
    let folder = tempfile::tempdir().unwrap();
    let node = "<node><domain type='test' xmlns:test='http://libvirt.org/schemas/domain/test/1.0'>
        <name>a</name><memory>1024</memory><test:runstate>5</test:runstate><os><type>hvm</type></os>
        <devices><tpm model='tpm-tis'><backend type='emulator' version='2.0'/></tpm></devices></domain></node>";
    fs::write(folder.path().join("node.xml"), node).unwrap();
    let hypervisor = Hypervisor::new(format!("test://{}/node.xml", folder.path().display()));
    let domain = hypervisor.inventory().unwrap().domains.remove(0);
    assert_eq!(
        domain.immovable,
        [hypervisor.migrate(domain.id, "test:///default").unwrap_err().to_string()]
    );
}

#[test]
fn bad_definitions_are_refused_with_the_place() {
    assert_eq!(
        read("<vcpu>many</vcpu>").unwrap_err(),
        "line 3, <vcpu>: \"many\" is not a number of vCPUs"
    );
    assert!(
        read("<memory unit='lots'>1</memory>")
            .unwrap_err()
            .starts_with("line 3, <memory>: unknown unit \"lots\"")
    );
    assert!(read("<devices>").unwrap_err().starts_with("not well-formed XML"));
    assert!(read(&"<a>".repeat(500_000)).unwrap_err().contains("nested deeper than the limit"));
}

#[test]
fn an_unreachable_libvirt_says_what_to_check() {
    let folder = tempfile::tempdir().unwrap();
    let uri = format!("qemu+unix:///system?socket={}/absent", folder.path().display());
    let error = Hypervisor::new(uri).inventory().unwrap_err().to_string();
    assert!(
        error.starts_with("cannot reach libvirt at qemu+unix")
            && error.contains("Check that libvirtd runs"),
        "{error}"
    );
}

#[test]
fn every_public_domain_is_read() {
    let Some(data) = public_data() else { return };
    let files: Vec<PathBuf> =
        fs::read_dir(data.join("domains")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!files.is_empty());
    for path in files {
        let definition = Definition::read(File::open(&path).unwrap())
            .unwrap_or_else(|error| panic!("{path:?}: {error}"));
        let xml = fs::read_to_string(&path).unwrap().replace('\'', "\"");
        assert_eq!(definition.disks.len(), xml.matches("<disk ").count(), "{path:?}");
        assert_eq!(definition.memory.is_zero(), !xml.contains("</memory>"), "{path:?}");
        let tied = [
            "type=\"lxc\"",
            "type=\"vz\"",
            "type=\"bhyve\"",
            "type=\"hvf\"",
            "<hostdev",
            "<launchSecurity",
        ];
        assert!(
            !tied.iter().any(|mark| xml.contains(mark)) || !definition.obstacles.is_empty(),
            "{path:?}"
        );
    }
}

#[test]
fn the_public_test_node_gives_an_inventory() {
    let Some(data) = public_data() else { return };
    let uri = format!("test://{}", data.canonicalize().unwrap().join("testsuite.xml").display());
    let inventory = Hypervisor::new(uri).inventory().unwrap();
    assert!(
        inventory.cpus > 0
            && inventory.domains.iter().any(|domain| domain.activity == Activity::Running)
    );
    assert!(
        inventory
            .domains
            .iter()
            .flat_map(|domain| &domain.immovable)
            .any(|reason| reason.contains("not known to be shared"))
    );
}
