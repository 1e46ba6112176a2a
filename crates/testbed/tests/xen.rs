//! Two real Xen hosts under emulation. They are slow, so only `scripts/test --slow` runs these.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, ensure};
use model::Bytes;
use model::inventory::CacheExports;
use model::inventory::Driver::{Qemu, Xen};
use protocol::cache::{Request, Response};
use protocol::codec;
use serde_json::{Value, json};
use testbed::cluster::site::{Site, run_quietly};
use testbed::cluster::tiny::TinyCluster;
use testbed::machines::guest::{AGENT, BootImage, GUEST_MEMORY, Guest};
use testbed::machines::host::Host;
use testbed::machines::sandbox::Sandbox;
use testbed::machines::xen::DOM0_MEMORY;
use testbed::support::programs::output;
use testbed::support::wait::wait_for;

fn entry<'a>(list: &'a Value, name: &str) -> &'a Value {
    let is_named = |entry: &&Value| {
        [&entry["name"], &entry["disk"]["name"], &entry["datastore"]["name"]]
            .contains(&&json!(name))
    };
    list.as_array().and_then(|list| list.iter().find(is_named)).unwrap_or(&Value::Null)
}

fn in_dom0(host: &Host, script: &str) -> String {
    host.machine.script(script, &[]).expect("a command in Domain-0")
}

fn assert_nothing_was_unsupported(site: &Site) {
    for host in site.hosts.iter().filter(|host| host.driver == Xen) {
        let log = site.sandbox.folder().join(format!("logs/{}-libvirtd.log", host.name));
        let log = fs::read_to_string(log).expect("libvirtd's log");
        let refusals: BTreeSet<&str> = log
            .lines()
            .filter(|line| line.contains("unsupported") || line.contains("not supported"))
            .filter_map(|line| line.split(" : ").last())
            .collect();
        assert!(log.contains("libvirt version") && refusals.is_empty(), "{refusals:#?}");
    }
}

#[test]
#[ignore = "slow"]
fn xen_guests_whose_agents_report_the_same_data_end_up_together_unharmed_needs_root() {
    let mut cluster = TinyCluster::start_on_xen(Sandbox::temporary().unwrap(), 7).unwrap();
    cluster.site.install_kindred(&run_quietly, "cache = 'content'").unwrap();
    cluster.run_kindred_for_each(&run_quietly, "enroll VM").unwrap();
    cluster.boot().unwrap();
    cluster.start_work().unwrap();
    let site = &cluster.site;
    let before = cluster.site.placement().unwrap();
    let status = site.json("status").unwrap();
    assert_eq!(status["vms"].as_array().unwrap().len(), cluster.guests.len(), "{status}");
    let usable = Bytes::new(status["hosts"][0]["usable_bytes"].as_u64().unwrap());
    let reserve = site.hosts[0].memory().unwrap() - usable;
    assert!(reserve <= DOM0_MEMORY && reserve > DOM0_MEMORY.scaled(0.95), "{reserve}");

    let plan = cluster.wait_for_groups().unwrap();
    // A change that waits for the next start must come along.
    for (name, &host) in &before {
        site.hosts[host].virsh(&["desc", name, "--config", "--new-desc", "changed"]).unwrap();
    }
    assert_eq!(site.placement().unwrap(), before);
    assert_eq!(site.json(&format!("approve {}", plan["id"])).unwrap()["state"], "done");
    let after = site.placement().unwrap();
    for group in cluster.groups() {
        let hosts = [&before, &after]
            .map(|placement| group.iter().map(|vm| placement[vm]).collect::<BTreeSet<_>>().len());
        assert_eq!(hosts, [2, 1]);
    }
    for (name, &host) in &after {
        assert_eq!(site.hosts[host].virsh(&["desc", name, "--config"]).unwrap().trim(), "changed");
    }

    // The agents are heard on their new hosts.
    site.json("plan --wait").unwrap();
    assert_eq!(cluster.wait_for_groups().unwrap()["moves"], json!([]));
    cluster.verify_guests().unwrap();
    assert_nothing_was_unsupported(site);
}

/// h1 and h2 run Xen, and h3 QEMU. `busy` starts on h1, with three disks.
struct Mixed {
    site: Site,
    busy: Guest,
}

impl Mixed {
    fn start() -> anyhow::Result<Self> {
        let mut site = Site::start_with(Sandbox::temporary()?, &[Xen, Xen, Qemu])?;
        site.epoch_seconds = 10;
        site.settings = "[storage]\nsample_seconds = 2\n".to_owned();
        let files = site.add_folder_datastore("files")?;
        let image = BootImage::build(site.sandbox.folder(), &[], &[])?;
        site.add_nbd_datastore("unreachable", 0)?;
        for file in [
            site.disks().join("cached.img"),
            site.disks().join("plain.img"),
            files.join("file.img"),
        ] {
            fs::File::create(file)?.set_len(1 << 20)?;
        }
        let disks = [
            site.shared_disk(&site.hosts[0], "cached.img", "a")?,
            site.shared_disk(&site.hosts[0], "plain.img", "b")?,
            format!(
                "<disk type='file'><driver name='qemu' type='raw'/><source file='{}/file.img'/><target dev='xvdc'/></disk>",
                files.display()
            ),
        ];
        let busy =
            Guest::define(&site.hosts[0], &image, "busy", GUEST_MEMORY, &disks.concat(), "")?;
        Guest::define(&site.hosts[0], &image, "stopped", GUEST_MEMORY, "", "")?;
        Guest::define(&site.hosts[2], &image, "other", GUEST_MEMORY, "", "")?;
        site.start_store()?;
        site.start_caches(Bytes::mib(16))?;
        site.install_kindred(&run_quietly, "")?;
        site.json("enroll busy")?;
        site.json("cache attach busy xvda")?;
        busy.boot(&site.hosts[0])?;
        let reading = "while true; do for disk in b c; do dd if=/dev/xvd$disk of=/dev/null bs=32k iflag=direct status=none; done; sleep 1; done";
        busy.run(
            &site.hosts[0],
            &format!("({AGENT} & scribble /dev/xvda & {reading} &) >/dev/console 2>&1"),
        )?;
        Ok(Self { site, busy })
    }

    /// It stops counting at the first error or wrong byte.
    fn assert_it_writes_on(&self, host: usize) {
        // A console that a migration has hung up may echo a command, so each answer is checked.
        let rounds = || -> anyhow::Result<u32> {
            let answer = self.busy.run(&self.site.hosts[host], "cat /tmp/rounds")?;
            answer.trim().parse().with_context(|| format!("the guest answered {answer:?}"))
        };
        let first = wait_for("a first round", rounds).expect("rounds");
        let further = || {
            ensure!(rounds()? > first + 1);
            Ok(())
        };
        wait_for("further rounds", further).expect("rounds");
    }

    fn assert_disks_are_measured_and_advised(&self) {
        let site = &self.site;
        let storage = wait_for("the disks' figures", || {
            let storage = site.json("datastores")?;
            let is_busy = |disk: &&str| {
                entry(&storage["disks"], disk)["disk"]["outstanding_ios"].as_f64() > Some(0.0)
            };
            ensure!(["busy/xvdb", "busy/xvdc"].iter().all(is_busy), "{storage}");
            Ok(storage)
        });
        let storage = storage.expect("figures");
        let device = entry(&storage["disks"], "busy/xvdb");
        let file = entry(&storage["disks"], "busy/xvdc");
        assert_eq!(
            [&device["disk"]["io_size"], &file["disk"]["io_size"], &device["disk"]["size"]],
            [32768, 32768, 1 << 20]
        );
        assert!(
            device["remark"].is_null() && file["remark"].to_string().contains("agent"),
            "{storage}"
        );
        let volumes = device["disk"]["datastore"].as_str().expect("a datastore");
        assert!(
            entry(&storage["datastores"], volumes)["service"]["read_latency_ms"].as_f64()
                > Some(0.0),
            "{storage}"
        );
        assert_eq!(
            entry(&storage["datastores"], "unreachable")["datastore"]["hosts"],
            json!(["h3"])
        );

        let plan = site.json(&format!("drain {volumes}")).expect("a plan");
        assert_eq!(
            (&plan["disk_moves"], &plan["advice"][0]["disk"], &plan["advice"][0]["to"]),
            (&json!([]), &json!("busy/xvdb"), &json!("files")),
            "{plan}"
        );
        assert!(plan["advice"][0]["reason"].to_string().contains("Xen has no live block copy"));
        println!(
            "{}",
            ["status", "datastores", "plan"]
                .map(|line| site.run_kindred(&run_quietly, line).expect("output"))
                .join("\n")
        );
        site.json(&format!("drain {volumes} --undo")).expect("a plan");
    }

    fn assert_a_cancelled_migration_ends_all_the_same(&self, plan: &Value) {
        let reaches = |what: &str, holds: fn(&Value) -> bool| {
            let look = || {
                Some(self.site.json(&format!("history {plan}"))?).filter(holds).context("not yet")
            };
            wait_for(what, look).expect("progress")
        };
        self.site.json(&format!("approve {plan} --no-wait")).expect("approval");
        reaches("both steps to start", |record| {
            !record["steps"].to_string().contains("\"waiting\"")
        });
        self.site.json(&format!("cancel {plan}")).expect("a running plan");
        assert_eq!(reaches("the end", |record| record["state"] != "running")["state"], "done");
    }

    /// Tells h2's cache that `busy` has no disks, and returns whether its device is left.
    fn has_device_once_withdrawn(&self) -> bool {
        let host = &self.site.hosts[1];
        let withdraw = || -> anyhow::Result<Response> {
            let vm = model::VmId(self.site.hosts[1].virsh(&["domuuid", "busy"])?.trim().parse()?);
            let vm_exports =
                CacheExports { vm, name: "busy".parse()?, tenant: None, disks: Vec::new() };
            let mut control = self.site.hosts[1].connect("kindred/nbd.sock.d/control")?;
            codec::send(&mut control, &Request::Exports(vec![vm_exports]))?;
            Ok(codec::receive(&mut control)?)
        };
        assert_eq!(withdraw().expect("an answer"), Response::Done);
        in_dom0(host, "cat /sys/block/nbd*/backend 2>&1 || true").contains("/dev/kindred/")
    }

    /// With nothing to empty its console's ring, a guest whose agent wrote on would hang.
    fn assert_it_outlives_its_channel(&self) {
        let host = &self.site.hosts[1];
        let signal = |name: &str| {
            let id = host.virsh(&["domid", "busy"]).expect("an id");
            in_dom0(
                host,
                &format!(
                    "kill -{name} $(xenstore-read /local/domain/{}/image/device-model-pid)",
                    id.trim()
                ),
            );
        };
        let writes = || {
            in_dom0(host, "cat /sys/block/$(basename $(readlink /dev/kindred/*/cached.img))/stat")
        };
        signal("STOP");
        // Without a limit, the agent's reports would fill the ring several times over by then.
        std::thread::sleep(std::time::Duration::from_secs(20));
        let first = writes();
        wait_for("the guest to write", || (writes() != first).then_some(()).context("none"))
            .expect("writes");
        signal("CONT");
    }
}

#[test]
#[ignore = "slow"]
fn xen_guests_use_the_cache_are_measured_and_never_move_to_another_hypervisor_needs_root() {
    let mut mixed = Mixed::start().unwrap();
    mixed.assert_it_writes_on(0);
    mixed.assert_disks_are_measured_and_advised();

    mixed.site.start_caches(Bytes::mib(16)).unwrap();
    mixed.assert_it_writes_on(0);

    let site = &mixed.site;
    let stuck = site.json("drain h3").unwrap();
    assert_eq!(
        (&stuck["moves"], &stuck["unmet"][0]["subject"]),
        (&json!([]), &json!("other")),
        "{stuck}"
    );
    site.json("drain h3 --undo").unwrap();
    site.json("drain h2").unwrap();
    let stuck = site.json("drain h1").unwrap();
    assert!(
        stuck["moves"] == json!([]) && stuck["unmet"].to_string().contains("xen for x86_64"),
        "{stuck}"
    );
    let plan = site.json("drain h2 --undo").unwrap();
    mixed.assert_a_cancelled_migration_ends_all_the_same(&plan["id"]);
    assert_eq!(site.hosts[1].domains("--persistent").unwrap(), ["busy", "stopped"]);
    assert_eq!(site.hosts[1].domains("--state-running").unwrap(), ["busy"]);
    assert!(site.hosts[0].domains("--all").unwrap().is_empty());
    let log = fs::read_to_string(site.sandbox.folder().join("logs/manager.log")).unwrap();
    assert!(!log.contains("runs twice"), "{log}");
    mixed.assert_it_writes_on(1);
    let cache: Value = serde_json::from_str(
        &output(site.cache(&site.hosts[1]).unwrap().args(["status", "--json"])).unwrap(),
    )
    .unwrap();
    assert!(cache["read_bytes"].as_u64() > cache["fetched_bytes"].as_u64(), "{cache}");
    mixed.assert_it_outlives_its_channel();
    assert!(mixed.has_device_once_withdrawn(), "it is open");
    mixed.assert_it_writes_on(1);

    site.hosts[1].virsh(&["suspend", "busy"]).unwrap();
    // A host that is slow to answer is shown as it was.
    wait_for("the pause to show", || {
        let status = site.json("status")?;
        ensure!(entry(&status["vms"], "busy")["immovable"].to_string().contains("paused"));
        Ok(())
    })
    .unwrap();
    site.hosts[1].virsh(&["destroy", "busy"]).unwrap();
    site.json("cache detach busy xvda").unwrap();
    assert!(site.hosts[1].virsh(&["dumpxml", "busy"]).unwrap().contains("/dev/shared/cached.img"));
    wait_for("the device to go", || {
        (!mixed.has_device_once_withdrawn()).then_some(()).context("it is there")
    })
    .unwrap();
    assert_nothing_was_unsupported(site);
}
