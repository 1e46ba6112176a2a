//! The testbed's hosts really run two versions of libvirt, and a guest can move between them.

use testbed::cluster::site::{Site, run_quietly};
use testbed::machines::guest::{BootImage, GUEST_MEMORY, Guest};
use testbed::machines::host::Libvirt;
use testbed::machines::sandbox::Sandbox;

#[test]
fn a_guest_migrates_from_libvirt_9_to_11_and_back_needs_root() {
    let versions = [Libvirt::V9, Libvirt::V11, Libvirt::V11];
    let site = Site::start_with_libvirt(Sandbox::temporary().unwrap(), &versions).unwrap();
    for (host, version) in site.hosts.iter().zip(["9.", "11.", "11."]) {
        let report = host.virsh(&["version", "--daemon"]).unwrap();
        assert!(report.contains(&format!("Running against daemon: {version}")), "{report}");
    }
    site.install_kindred(&run_quietly, "").unwrap();

    std::fs::write(site.disks().join("vm.img"), vec![7; 1 << 20]).unwrap();
    let image = BootImage::build(site.sandbox.folder(), &[], &[]).unwrap();
    let disk = Site::disk_xml("vm.img", "vda");
    let guest = Guest::define(&site.hosts[0], &image, "vm", GUEST_MEMORY, &disk, "").unwrap();
    guest.boot(&site.hosts[0]).unwrap();
    let identify = "cat /proc/sys/kernel/random/boot_id; sha1sum /dev/vda";
    let identity = guest.run(&site.hosts[0], identify).unwrap();

    for (from, to) in [(0, 1), (1, 2), (2, 0)] {
        let source = &site.hosts[from];
        let target = &site.hosts[to];
        let uri = format!("qemu+tcp://{}/system", target.address);
        let flags = ["--live", "--p2p", "--persistent", "--undefinesource"];
        source.virsh(&[&["migrate", "vm", &uri], &flags[..]].concat()).unwrap();
        assert_eq!(guest.run(target, identify).unwrap(), identity);
        site.wait_for_status("vms", |vm| vm["host"] == *target.name).unwrap();
    }
}
