//! The main job on two emulated Debian 13 hosts, as the packages and the manual set it up: systemd, KVM, AppArmor,
//! libvirt over TLS, and the kernel's NFS with root_squash.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use testbed::machines::emulated::{EmulatedHost, HostImage};
use testbed::machines::load;
use testbed::machines::sandbox::Sandbox;
use testbed::support::parallel::in_parallel;
use testbed::support::wait::wait_for;

/// Each with its host and its image's format. The letter says which data it has.
const GUESTS: [(&str, usize, &str); 4] =
    [("a1", 0, "qcow2"), ("b1", 0, "raw"), ("a2", 1, "qcow2"), ("b2", 1, "qcow2")];
/// a1 and b2 are linked clones, and the others full copies.
const IMAGES: &str = "cd /vms; umask 077
    for data in a b; do head -c 6M /dev/urandom >$data.raw; qemu-img convert -O qcow2 $data.raw $data.qcow2; done
    qemu-img create -q -f qcow2 -b a.qcow2 -F qcow2 a1.img; cp a.qcow2 a2.img
    qemu-img create -q -f qcow2 -b b.qcow2 -F qcow2 b2.img; cp b.raw b1.img; rm a.raw b.raw";
const AS_QEMU: &str = "setpriv --reuid libvirt-qemu --regid libvirt-qemu --clear-groups sh -ec";
/// A cache holds the 5 MiB of one kind of guest, and not those of both.
const CACHE_OPTIONS: &str = "--size 7M --one-in 4";
const SETTINGS: &str = "epoch_seconds = 40\n[policy]\ncpu_limit_percent = 100\nmigration_weight = 0.001\n\
    [hosts.e1]\nreserved_memory = 0\n[hosts.e2]\nreserved_memory = 0";
/// The load verifies its writes to the first MiB, and the loop reads the rest, which must stay the same.
const WORK: &str = "rest() { dd if=/dev/vda bs=256k skip=4 iflag=direct status=none | md5sum; }; first=$(rest); \
    while [ \"$(rest)\" = \"$first\" ]; do sleep 4; done >/dev/null 2>&1 && touch /tmp/wrong & \
    /var/tmp/*/kindred-load vda 1 1 1 64 50 100 1 >/dev/null 2>&1 & load=$!; \
    until [ -e /tmp/vda.load ]; do sleep 1; done; echo $load >/tmp/load.pid; kill -STOP $load";

/// libvirt's helper for AppArmor runs as root, and cannot read the headers. So a clone's definition lists its backing file.
fn domain(name: &str, format: &str) -> String {
    let listed = format!(
        "<backingStore type='file'><format type='qcow2'/><source file='/vms/{}.qcow2'/><backingStore/></backingStore>",
        &name[..1]
    );
    let backing = if ["a1", "b2"].contains(&name) { &listed } else { "" };
    format!(
        "<domain type='kvm'><name>{name}</name><memory unit='MiB'>160</memory><cpu mode='host-model'/>
           <os><type machine='pc'>hvm</type><kernel>/var/lib/libvirt/boot/kernel</kernel><initrd>/var/lib/libvirt/boot/initramfs</initrd>
             <cmdline>console=ttyS0 quiet panic=-1 no_timer_check mitigations=off</cmdline></os>
           <features><acpi/></features><on_reboot>destroy</on_reboot>
           <devices><controller type='usb' model='none'/><memballoon model='none'/>
             <disk type='file'><driver name='qemu' type='{format}' cache='none'/><source file='/vms/{name}.img'/>{backing}<target dev='vda' bus='virtio'/></disk>
             <serial type='file'><source path='/var/log/libvirt/qemu/{name}.console'/></serial>
             <serial type='unix'><source mode='bind' path='/var/lib/libvirt/qemu/{name}.shell'/></serial></devices>
         </domain>"
    )
}

fn boot(host: &EmulatedHost, guest: &str) -> Result<()> {
    let console = format!("/var/log/libvirt/qemu/{guest}.console");
    host.run(&format!("rm -f {console}; virsh start {guest}; until grep -q 'guest ready' {console}; do sleep 2; done"))?;
    in_guest(host, guest, WORK).map(drop)
}

fn in_guest(host: &EmulatedHost, guest: &str, line: &str) -> Result<String> {
    let printed = host.run(&format!(
        "cat >line <<'END'\n{line}\nEND\n: >answer
         socat UNIX-CONNECT:/var/lib/libvirt/qemu/{guest}.shell SYSTEM:'cat line; sed /@exit/q >answer'; tr @ = <answer"
    ))?;
    Ok(printed.strip_suffix("=exit 0\n").with_context(|| format!("{guest}: {printed}"))?.to_owned())
}

struct Cluster(Vec<EmulatedHost>);

impl Cluster {
    fn json(&self, line: &str) -> Result<Value> {
        Ok(serde_json::from_str(
            &self.0[0].run(&format!("kindred {line} --json 2>error || {{ cat error; false; }}"))?,
        )?)
    }

    fn in_each_guest(&self, line: &str) -> Result<()> {
        in_parallel(&self.0, |host| {
            let running = host.run("virsh list --name")?;
            running.split_whitespace().try_for_each(|guest| in_guest(host, guest, line).map(drop))
        })
        .map(drop)
    }

    /// The loads rest at other times, since they would take all of an emulated host.
    fn while_guests_write<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let spurts = "{ while [ ! -e /tmp/rest ]; do kill -CONT $load; sleep 0.1; kill -STOP $load; sleep 2; done; rm /tmp/rest; } >/dev/null 2>&1 &";
        self.in_each_guest(&format!("load=$(cat /tmp/load.pid); {spurts}"))?;
        let result = work()?;
        self.in_each_guest(
            "touch /tmp/rest /tmp/vda.check; while [ -e /tmp/rest ]; do sleep 1; done; load=$(cat /tmp/load.pid); kill -CONT $load; \
             while [ -e /tmp/vda.check ]; do sleep 0.2; done; kill -STOP $load; cat /tmp/vda.load; grep -q ' 0$' /tmp/vda.load && [ ! -e /tmp/wrong ]",
        )?;
        Ok(result)
    }

    /// What the NFS server reads in a minute.
    fn storage_reads(&self) -> Result<u64> {
        let read = "read=$(awk '/^io/ { print $2 }' /proc/net/rpc/nfsd)";
        Ok(self.0[0]
            .run(&format!("{read}; before=$read; sleep 60; {read}; echo $((read - before))"))?
            .trim()
            .parse()?)
    }
}

#[test]
#[ignore = "boots two emulated hosts, and four guests in them"]
fn the_main_job_runs_on_debian_13_with_apparmor_tls_and_squashed_nfs_needs_root() -> Result<()> {
    let began = Instant::now();
    let progress = |text: &str| println!("[{} s] {text}", began.elapsed().as_secs());
    let sandbox = Sandbox::temporary()?;
    let guest = load::image(sandbox.folder())?;
    let image =
        HostImage::build(&sandbox, &[("kernel", &guest.kernel), ("initramfs", &guest.initramfs)])?;
    let cluster =
        Cluster(in_parallel([1, 2], |number| EmulatedHost::boot(&sandbox, &image, number))?);
    let hosts = &cluster.0;
    progress("The hosts are up.");

    hosts[0].run(&format!(
        "systemctl start nfs-server; mount -t nfs4 e1:/srv/vms /vms; {AS_QEMU} '{IMAGES}'
         kindred init --listen 10.77.0.21:7420; printf 'listen = \"10.77.0.21:7420\"\n{SETTINGS}\n' >/var/lib/kindred/kindred.toml
         systemctl restart kindred"
    ))?;
    hosts[1].run(
        "mount -t nfs4 e1:/srv/vms /vms; if cat /vms/a1.img || touch /vms/root; then false; fi",
    )?;
    in_parallel(hosts.iter().enumerate(), |(number, host)| {
        let token = hosts[0].run("kindred token 2>/dev/null")?;
        host.run(&format!(
            "kindred-node join {}; echo 'OPTIONS=\"{CACHE_OPTIONS}\"' >/etc/default/kindred-cache
             systemctl restart kindred-node; systemctl enable --now kindred-cache",
            token.trim()
        ))?;
        for (name, _, format) in GUESTS.into_iter().filter(|(_, its, _)| *its == number) {
            host.run(&format!(
                "cat >vm.xml <<'END'\n{}\nEND\nvirsh define vm.xml",
                domain(name, format)
            ))?;
            boot(host, name)?;
        }
        Ok(())
    })?;
    progress("The guests run.");

    let attached = cluster.while_guests_write(|| cluster.json("cache attach --all --yes"))?;
    let outcomes = |result: &Value, outcome: &str| {
        result["disks"]
            .as_array()
            .map_or(0, |all| all.iter().filter(|it| it["outcome"] == outcome).count())
    };
    assert_eq!(outcomes(&attached, "done"), 4, "{attached}");
    // The relays outlast the node that has started them, and a start gets one from the hook.
    in_parallel(hosts, |host| host.run("systemctl restart kindred-node kindred-cache"))?;
    hosts[1].run("virsh destroy b2")?;
    boot(&hosts[1], "b2")?;
    wait_for("the digests", || {
        let status = cluster.json("cache status")?;
        ensure!(
            status["disks"]
                .as_array()
                .is_some_and(|all| all.iter().all(|it| it["digests"] == "complete")),
            "{status}"
        );
        Ok(())
    })?;
    let confinement = hosts[1]
        .run("cat /proc/$(cat /run/libvirt/qemu/b2.pid)/attr/current; pgrep -c kindred-relay")?;
    assert!(
        confinement.starts_with("libvirt-") && confinement.ends_with("(enforce)\n2\n"),
        "{confinement}"
    );
    let rules = hosts[1].run(
        "apparmor_parser -QK --dump=rule-exprs /etc/apparmor.d/libvirt/libvirt-$(virsh domuuid b2)",
    )?;
    let own_socket = format!("nbd.sock.d/libvirt-{}", hosts[1].run("virsh domuuid b2")?.trim());
    assert!(
        rules.contains(&own_socket) && !rules.contains("nbd.sock.d/*"),
        "no rule for {own_socket}"
    );
    progress("All are attached.");

    let before = cluster.storage_reads()?;
    let plan =
        (0..6).find_map(|_| cluster.json("plan --wait").ok().filter(|plan| plan["id"].is_number()));
    let plan = plan.with_context(|| {
        hosts[0]
            .run("kindred status; kindred sharing; kindred plan; kindred why a1")
            .unwrap_or_default()
    })?;
    let approved =
        cluster.while_guests_write(|| cluster.json(&format!("approve {}", plan["id"])))?;
    assert_eq!(approved["state"], "done");
    let status = cluster.json("status")?;
    let host_of = |vm: usize| &status["vms"][vm]["host"];
    assert!(
        host_of(0) == host_of(1) && host_of(2) == host_of(3) && host_of(0) != host_of(2),
        "{status}"
    );
    let after = cluster.storage_reads()?;
    progress(&format!(
        "The NFS server read {before} bytes in a minute before the plan, and {after} after it."
    ));
    assert!(after < before / 2);

    let detached = cluster.while_guests_write(|| {
        cluster.json("cache refresh --all")?;
        cluster.json("cache detach --all")
    })?;
    assert_eq!(outcomes(&detached, "done"), 4, "{detached}");
    for host in hosts {
        host.run("for vm in $(virsh list --name); do virsh destroy $vm; virsh start --paused $vm; virsh destroy $vm; done")?;
        let denials = host.run("dmesg | grep 'DENIED.*\\(kindred\\|/vms/\\)' || true")?;
        assert_eq!(denials, "");
    }
    let check = "cd /vms; for image in a1 a2 b2; do qemu-img check -q $image.img; done; stat -c \"%n %U\" $(ls -A)";
    let files = hosts[0].run(&format!("{AS_QEMU} '{check}'"))?;
    let expected = ["a.qcow2", "a1.img", "a2.img", "b.qcow2", "b1.img", "b2.img"];
    assert_eq!(files, expected.map(|name| format!("{name} libvirt-qemu\n")).concat());
    progress("All are detached.");
    Ok(())
}
