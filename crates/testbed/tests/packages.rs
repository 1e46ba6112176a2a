//! The Debian packages: what lintian makes of them, and their life in a clean system that boots with systemd.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use testbed::machines::debian::DebianSystem;
use testbed::machines::guest::{BootImage, has_kvm};
use testbed::machines::sandbox::Sandbox;
use testbed::support::programs::{built, output};
use testbed::support::wait::wait_for;

const PAGE: &str = include_str!("../../../docs/installing.md");
const UNITS: &str = "kindred kindred-node kindred-cache kindred-store kindred-guest";

/// What a guest does all day. It counts its passes on the console.
const WORK: &str = r#"
printf '#!/bin/sh\nwhile dd if=/usr/bin/perl of=/dev/null bs=1M iflag=direct status=none; do echo read-once-more >/dev/ttyS0; sleep 1; done\n' >/work
printf '[Service]\nExecStart=/work\n[Install]\nWantedBy=multi-user.target\n' >/etc/systemd/system/work.service
printf '#!/bin/sh\nmount -t devtmpfs dev /dev; exec /work\n' >/bare
chmod +x /work /bare; systemctl enable work; systemctl mask serial-getty@ttyS0 getty.target ldconfig
"#;

/// A container lets libvirt confine nothing.
const LIBVIRT: &str = r#"
printf 'security_driver="none"\nnamespaces=[]\ncgroup_controllers=[]\nmax_core=0\nremember_owner=0\n' >/etc/libvirt/qemu.conf
echo 127.0.0.1 localhost h1 storage >/etc/hosts; echo h1 >/etc/hostname
"#;

#[test]
fn lintian_finds_no_error_and_the_guest_depends_on_nothing_needs_packages() {
    let folder = built("../debian").unwrap();
    let lintian = "lintian --allow-root --fail-on error *.deb";
    let shell =
        |line: &str| output(Command::new("sh").args(["-ec", line]).current_dir(&folder)).unwrap();
    shell(lintian);
    assert_eq!(shell("dpkg-deb --field kindred-guest_*.deb Depends Pre-Depends Recommends"), "");
    assert!(shell("ldd guest/kindred-guest 2>&1 || true").contains("statically linked"));
    let files = shell("for package in *.deb; do dpkg-deb --contents $package; done");
    for program in UNITS.split(' ') {
        for file in ["man1/@.1.gz", "completions/@", "completions/_@", "@.fish", "system/@.service"]
        {
            assert!(files.contains(&(file.replace('@', program) + "\n")), "{file} of {program}");
        }
    }
}

fn shell_blocks(page: &str) -> impl Iterator<Item = &str> {
    page.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next())
}

/// Follows the page's blocks of commands. The manager, the host and the storage server are all one machine.
struct ManualFollower<'a> {
    machine: &'a DebianSystem,
    blocks: Vec<&'static str>,
    token: String,
}

impl ManualFollower<'_> {
    /// Runs the next block, which must hold `command`.
    fn follow(&mut self, command: &str) -> String {
        let block = self.blocks.remove(0);
        assert!(block.contains(command), "the page has changed: {block}");
        let uris = "qemu+ssh://h1/system qemu+ssh://h2/system";
        let lines = block.replace("TOKEN", &self.token).replace(uris, "qemu:///system");
        let printed = self.machine.run(&lines).expect("the page's commands");
        if let Some(token) =
            printed.lines().rfind(|line| line.starts_with("kindred-") && !line.contains(' '))
        {
            self.token = token.to_owned();
        }
        println!("{block}{printed}");
        printed
    }
}

fn define(machine: &DebianSystem, name: &str, boot: &str) -> Result<()> {
    let xml = format!(
        "<domain type='{}'><name>{name}</name><memory unit='MiB'>256</memory><features><acpi/></features>
           <os><type>hvm</type><kernel>/srv/kernel</kernel><initrd>/srv/initramfs</initrd>
             <cmdline>console=ttyS0 quiet no_timer_check systemd.journald.forward_to_console=1 system=/dev/vda {boot}</cmdline></os>
           <devices><serial type='file'><source path='/var/log/libvirt/{name}.console'/></serial>
             <disk type='file'><source file='/srv/images/{name}.img'/><target dev='vda' bus='virtio'/></disk>
             <controller type='virtio-serial'/></devices>
         </domain>",
        if has_kvm() { "kvm" } else { "qemu" }
    );
    fs::write(machine.path("/root/vm.xml"), xml)?;
    machine.run("virsh define vm.xml").map(drop)
}

/// Waits until the VM has read its disk twice more.
fn assert_at_work(machine: &DebianSystem, vm: &str) {
    let passes = || {
        fs::read(machine.path(&format!("/var/log/libvirt/{vm}.console")))
            .map(|log| String::from_utf8_lossy(&log).matches("read-once-more").count())
    };
    let before = passes().unwrap_or(0);
    let goes_on = || {
        ensure!(passes()? >= before + 2);
        Ok(())
    };
    wait_for(&format!("{vm} to read"), goes_on).expect("it works");
}

#[test]
fn the_installation_page_leads_to_a_running_cluster_that_an_upgrade_and_a_removal_do_not_harm_needs_root()
 {
    let sandbox = Sandbox::temporary().unwrap();
    let [guest, mut machine] =
        ["guest", "host"].map(|kind| DebianSystem::new(&sandbox, kind).unwrap());
    let blocks = shell_blocks(PAGE);
    let (in_guests, blocks): (Vec<_>, Vec<_>) =
        blocks.partition(|block| block.starts_with("# In each guest"));
    guest.run(&format!("{}{WORK}rm -r *", in_guests[0])).unwrap();
    guest.copy_into(&machine, "/srv/images/web1.img").unwrap();
    let image = BootImage::build(&sandbox.folder().join("boot"), &[], &[]).unwrap();
    fs::copy(image.kernel, machine.path("/srv/kernel")).unwrap();
    fs::copy(image.initramfs, machine.path("/srv/initramfs")).unwrap();
    machine.run(&format!("{LIBVIRT}cp /srv/images/web1.img /srv/images/web2.img")).unwrap();
    machine.boot().unwrap();
    let (machine, run) = (&machine, |lines: &str| machine.run(lines).unwrap());
    let json = |line: &str| {
        serde_json::from_str::<Value>(&run(&format!("kindred {line} --json"))).unwrap()
    };
    define(machine, "web1", "").unwrap();
    define(machine, "web2", "first=/bare").unwrap();
    run("virsh start web1");
    let mut reader = ManualFollower { machine, blocks, token: String::new() };

    assert!(reader.follow("--connect").contains("Estimated plan: no moves."));
    run("mkdir /var/lib/kindred; echo epoch_seconds = 12 >/var/lib/kindred/kindred.toml");
    reader.follow("kindred init");
    reader.follow("kindred-node join");
    assert_at_work(machine, "web1");
    reader.follow("kindred enroll");
    let reports = || {
        let status = json("status");
        ensure!(status["vms"][0]["reading"]["read_bytes"].as_u64() > Some(0), "{status}");
        Ok(())
    };
    wait_for("the agent to start and report", reports).unwrap();
    assert!(run("curl -sS http://127.0.0.1:7422/").contains("<title>Kindred</title>"));

    reader.follow("kindred-cache");
    assert!(reader.follow("kindred cache attach").contains("1 disk attached"));
    assert_at_work(machine, "web1");
    reader.follow("kindred-store");
    reader.follow("kindred-cache");
    reader.follow("kindred cache attach");
    run("virsh start web2");
    assert_at_work(machine, "web2");
    for port in 7423..=7425 {
        testbed::cluster::web_client::promtool(
            &["check", "metrics"],
            &run(&format!("curl -fsS 127.0.0.1:{port}/metrics")),
        )
        .unwrap();
    }
    assert_eq!(json("doctor")["faults"], 0);
    run("mkdir -p /nfs/golden; cp /usr/bin/perl /nfs/golden/debian.raw");
    for page in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs")).unwrap() {
        let text = fs::read_to_string(page.unwrap().path()).unwrap_or_default();
        shell_blocks(&text).filter(|_| text != PAGE).for_each(|block| drop(run(block)));
    }
    run("dpkg --install kindred-guest_*.deb");
    assert_eq!(
        run(&format!(
            "for unit in {UNITS}; do systemd-analyze verify --man=no $unit.service; done"
        )),
        ""
    );
    println!(
        "{}",
        run(&format!(
            "for unit in {UNITS}; do systemd-analyze security --threshold=50 $unit | tail -n 1; done"
        ))
    );
    let first_entry =
        run("journalctl --unit kindred --priority info..info --grep 'is running' --output cat");
    assert!(first_entry.starts_with("the manager is running listen="), "{first_entry}");

    let processes = || {
        ["kindred", "kindred-node", "kindred-cache", "kindred-store"]
            .map(|unit| run(&format!("systemctl show --value -p MainPID {unit}")))
    };
    let before = processes();
    let epoch = json("status")["epoch"].as_u64();
    assert!(run("dpkg --install *.deb").contains("kindred-cache was not restarted"));
    assert_eq!(
        std::array::from_fn(|unit| processes()[unit] == before[unit]),
        [false, false, true, true]
    );
    let is_online = || {
        ensure!(json("status")["hosts"][0]["state"] == "online");
        Ok(())
    };
    wait_for("the node to be back", is_online).unwrap();
    assert!(
        json("status")["epoch"].as_u64() >= epoch
            && json("user list")["users"][0]["name"] == json!("admin")
    );
    ["web1", "web2"].iter().for_each(|vm| assert_at_work(machine, vm));

    let removal = reader.follow("apt-get remove")
        + &run("apt-get purge -y kindred kindred-node kindred-store");
    assert!(
        removal.contains("still use kindred-cache:\nweb1: ")
            && removal.contains("\nweb2: web2.img")
            && removal.contains("open:\n/srv/images/web2.img"),
        "{removal}"
    );
    assert!(reader.blocks.is_empty() && !machine.path("/var/lib/kindred").exists());
    assert_eq!(processes(), ["0\n", "0\n", &before[2], &before[3]]);
    ["web1", "web2"].iter().for_each(|vm| assert_at_work(machine, vm));
}
