//! What a newcomer does first: a plan from libvirt alone, and `kindred doctor`.

use std::fs;
use std::process::Command;

use model::Bytes;
use model::sampling::Level;
use serde_json::Value;
use testbed::cluster::loopback::LoopbackCluster;
use testbed::cluster::site::{Site, run_quietly};
use testbed::machines::guest::{BootImage, Guest};
use testbed::machines::sandbox::Sandbox;
use testbed::support::parallel::in_parallel;
use testbed::support::programs::output;
use testbed::support::random_data::random_bytes;

#[test]
fn linked_clones_on_hosts_without_kindred_give_an_estimated_plan_over_read_only_sockets_needs_root()
{
    let mut site = Site::start(Sandbox::temporary().unwrap(), 2).unwrap();
    let folder = site.add_folder_datastore("vms").unwrap();
    let image = BootImage::build(site.sandbox.folder(), &[], &[]).unwrap();
    fs::write(folder.join("gold.raw"), random_bytes(0, 40 << 20)).unwrap();
    in_parallel(site.hosts.iter().zip(["a", "b"]), |(host, name)| {
        let disk = folder.join(name).display().to_string();
        output(Command::new("qemu-img").args(["create", "-f", "qcow2", "-F", "raw", "-b"]).arg(folder.join("gold.raw")).arg(&disk))?;
        let xml = format!("<disk type='file'><driver type='qcow2'/><source file='{disk}'/><target dev='vda' bus='virtio'/></disk>");
        let guest = Guest::define(host, &image, name, Bytes::mib(192), &xml, "")?;
        guest.boot(host)?;
        guest.run(host, "dd if=/dev/vda of=/dev/null bs=1M count=32 iflag=direct")
    })
    .unwrap();
    let uris = site.hosts.iter().map(|host| host.uri() + "-ro");
    let file = site.sandbox.folder().join("first.toml");
    let uris = uris.collect::<Vec<_>>().join(" ");
    let file = file.display();
    let plan = |options: &str| {
        site.run_kindred(
            &run_quietly,
            &format!("snapshot --connect {uris} --output {file}{options}"),
        )
        .unwrap();
        site.run_kindred(&run_quietly, &format!("plan --snapshot {file}")).unwrap()
    };
    let unsure = plan("");
    assert!(
        unsure.starts_with("Estimated plan: no moves.")
            && unsure.contains("name its folder with --shared-path"),
        "{unsure}"
    );
    let told = plan(&format!(" --shared-path {}", folder.display()));
    println!("{unsure}{told}");
    assert!(
        told.starts_with("Estimated plan: 1 move. Saves 32 MiB (50%)")
            && told.contains("not a measurement"),
        "{told}"
    );
    assert_eq!(site.json(&format!("plan --snapshot {file}")).unwrap()["moved_bytes"], 192 << 20);
    let refusal = site
        .run_kindred(&run_quietly, "snapshot --connect qemu+unix:///system?socket=/absent")
        .unwrap_err();
    assert!(
        refusal.to_string().contains("cannot reach libvirt at qemu+unix:///system?socket=/absent")
    );
}

#[test]
fn the_doctor_names_each_fault_and_its_remedy() {
    let settings = "epoch_seconds = 2\nmigration_uri = 'test:///absent/{host}'\n[hosts.hh]\n[hosts.h0]\ncache = 'content'";
    let mut cluster = LoopbackCluster::start(settings).unwrap();
    let run_doctor = |cluster: &LoopbackCluster| {
        let result = cluster.kindred(&["doctor"]).unwrap().output().unwrap();
        assert_eq!(result.status.code(), Some(1));
        String::from_utf8(result.stdout).unwrap()
    };
    assert!(run_doctor(&cluster).contains(
        "FAULT    hosts      No host has joined.\n                    → Run `kindred token`"
    ));

    // v0 reports, v1 has no agent, and v2 has no channel, a local disk and a bridge that no host has.
    cluster.add_guest(0, 0..10_000, Level::DEFAULT).unwrap();
    let _first = cluster.add_host("h0", &[0, 1]).unwrap();
    let devices = "<devices><disk><source file='/local/v2.img'/><target dev='vda'/></disk>
                   <interface type='bridge'><source bridge='absent0'/></interface>";
    cluster.define_host("h1", &[2]).unwrap();
    let xml = fs::read_to_string(cluster.path("h1.xml")).unwrap();
    fs::write(
        cluster.path("h1.xml"),
        xml.replace("org.kindred", "org.other").replace("<devices>", devices),
    )
    .unwrap();
    output(&mut cluster.join("h1", &cluster.token().unwrap()).unwrap()).unwrap();
    let _second = cluster.start_skewed_node("h1", "-3h").unwrap();
    cluster.define_host("h2", &[]).unwrap();
    output(&mut cluster.join("h2", &cluster.token().unwrap()).unwrap()).unwrap();
    let is_ready = |status: &Value| {
        status["hosts"][1]["state"] == "online" && status["vms"][0]["reading"]["one_in"] == 64
    };
    cluster.until(&["status"], is_ready).unwrap();
    let said = run_doctor(&cluster);
    println!("{said}");
    for finding in [
        "warning  manager    kindred.toml describes hh, which has not joined",
        "FAULT    hosts      h2: its node does not answer",
        "ok       versions",
        "warning  clocks     The clock of h1 is 3 h behind the manager's.",
        "FAULT    migration  h0 cannot reach the libvirt of h1",
        "→ Make `virsh -c 'test:///absent/h1' list` work as root on h0",
        "warning  storage    v2 cannot move, as a disk is not known to be shared.",
        "v2 cannot go to h0 and h1, for lack of the interface absent0.",
        "warning  caches     There is no cache on h1,",
        "→ Run `kindred enroll v2`",
        "warning  agents     v1: no samples came in the last epoch.",
    ] {
        assert!(said.contains(finding), "{finding}");
    }

    cluster.manager = None;
    fs::write(cluster.path("manager/kindred.toml"), "\nepoch_seconds = 0").unwrap();
    let said = run_doctor(&cluster);
    assert!(
        said.contains("the manager is not running")
            && said.contains("line 2, epoch_seconds: 0 is not between"),
        "{said}"
    );
}
