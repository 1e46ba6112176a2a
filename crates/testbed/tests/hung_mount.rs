//! A mount whose server has stopped costs the VMs on it, and no other. FUSE stands in for NFS.

use std::fs;

use testbed::cluster::site::{Site, run_quietly};
use testbed::machines::guest::{BootImage, GUEST_MEMORY, Guest};
use testbed::machines::sandbox::Sandbox;
use testbed::support::wait::wait_for;

#[test]
fn a_host_with_a_hung_mount_stays_online_and_its_other_vms_can_leave_needs_root() {
    let sandbox = Sandbox::temporary().unwrap();
    let [export, mount] = ["export", "mount"].map(|name| sandbox.folder().join(name));
    [&export, &mount].into_iter().for_each(|folder| fs::create_dir(folder).unwrap());
    let hub = sandbox.hub().clone();
    // Behind a shell, because nsenter stops with its child, and the sandbox could then not end.
    let serve = "bindfs -f -o subtype=glusterfs,attr_timeout=0,entry_timeout=0 export mount & echo $! >pid; wait";
    let serve = format!(r#"cd "$0"; {serve}"#);
    hub.spawn("bindfs", hub.command("sh").args(["-c", &serve]).arg(sandbox.folder())).unwrap();
    let pid_file = sandbox.folder().join("pid");
    let signal_server = |signal: &str| {
        hub.script(r#"kill -"$1" "$(cat "$2")""#, &[signal.as_ref(), pid_file.as_ref()]).unwrap()
    };
    wait_for("the mount", || hub.script(r#"mountpoint "$1""#, &[mount.as_ref()])).unwrap();

    let mut site = Site::start(sandbox, 2).unwrap();
    site.settings = "[storage]\nsample_seconds = 2\n".to_owned();
    site.declare_shared(&mount);
    site.install_kindred(&run_quietly, "").unwrap();
    let host = &site.hosts[0];
    let image = BootImage::build(site.sandbox.folder(), &[], &[]).unwrap();
    host.virsh(&["pool-create-as", "vms", "dir", "--target", mount.to_str().unwrap()]).unwrap();
    fs::write(export.join("stuck.img"), vec![7; 1 << 20]).unwrap();
    fs::write(site.disks().join("free.img"), vec![7; 1 << 20]).unwrap();
    let on_mount = format!(
        "<disk type='file'><driver type='raw' cache='none'/><source file='{}/stuck.img'/><target dev='vda' bus='virtio'/></disk>",
        mount.display()
    );
    for (name, disk) in [("stuck", on_mount), ("free", Site::disk_xml("free.img", "vda"))] {
        Guest::define(host, &image, name, GUEST_MEMORY, &disk, "").unwrap();
        host.virsh(&["start", name, "--paused"]).unwrap();
    }
    site.wait_for_status("vms", |vm| vm["immovable"].is_null()).unwrap();

    site.json("plan --wait").unwrap();
    signal_server("STOP");
    let plan = site.json("drain h1").unwrap();
    assert!(plan["unmet"].to_string().contains("stuck.img) does not answer"), "{plan}");
    assert_eq!(site.json(&format!("approve {}", plan["id"])).unwrap()["state"], "done");
    assert_eq!(site.hosts[1].domains("--all").unwrap(), ["free"]);
    let after = site.json("plan").unwrap();
    assert!(after["unmet"].to_string().contains(r#""subject":"stuck""#), "{after}");
    let status = site.json("status").unwrap();
    assert!((0..2).all(|host| status["hosts"][host]["state"] != "offline"), "{status}");

    let problem = format!("the storage at {} does not answer", mount.display());
    site.wait_for_status("hosts", |host| host["problem"] == problem).unwrap();
    let datastores = site.run_kindred(&run_quietly, "datastores").unwrap();
    let hung: Vec<&str> = datastores.lines().filter(|row| row.contains("answer on h1")).collect();
    assert!(matches!(hung[..], [row] if row.contains(mount.to_str().unwrap())), "{datastores}");
    let diagnosis = format!("{:#}", site.run_kindred(&run_quietly, "doctor").unwrap_err());
    assert!(diagnosis.contains("does not answer on h1 and h2"), "{diagnosis}");
    assert!(!diagnosis.contains("for lack of"), "{diagnosis}");

    signal_server("CONT");
    site.wait_for_status("vms", |vm| vm["immovable"].is_null()).unwrap();
    assert!(!site.run_kindred(&run_quietly, "datastores").unwrap().contains("does not answer"));
}
