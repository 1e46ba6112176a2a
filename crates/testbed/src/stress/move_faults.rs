//! `kindred-testbed faults`: breaks one thing during each move of a real guest, and looks at what is left.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use model::Bytes;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::cluster::site::{Site, run_quietly};
use crate::machines::guest::{GUEST_MEMORY, Guest};
use crate::machines::host::Host;
use crate::machines::load::{self, IO_PROFILES, IoProfile};
use crate::machines::sandbox::Sandbox;
use crate::support::wait::{catch_interrupts, not_interrupted, wait_for, wait_for_answer};

const DISK_MIB: u64 = 8;
const LOAD: IoProfile = IoProfile { outstanding: [1, 1], ..IO_PROFILES[1] };
/// Longer than libvirt and libp2p wait for a peer.
const LONG_PARTITION: Duration = Duration::from_secs(45);
/// No epoch ends, so only the drains make plans.
const SETTINGS: &str = "[moves]\nretry_seconds = 1\ncopy_bandwidth = '4M'\n[storage]\nsample_seconds = 1\nwindow_seconds = 60\n";

#[derive(clap::Args)]
pub struct Options {
    /// The first run's seed. It picks the move, the fault and its moment
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    #[arg(long, value_name = "N", default_value_t = 64)]
    runs: u64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum MoveKind {
    Migration,
    Copy,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Side {
    Source,
    Target,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Manager,
    Node(Side),
    Libvirtd(Side),
    Qemu(Side),
    Partition(Side),
    StateDisk,
    /// A cancel is no fault, but must leave the VM as sound as one does.
    Cancel,
}

/// A copy has one host, whose QEMU is the VM's own.
const CASES: [(MoveKind, Fault); 16] = {
    use Fault::{Cancel, Libvirtd, Manager, Node, Partition, Qemu, StateDisk};
    use MoveKind::{Copy, Migration};
    use Side::{Source, Target};
    [
        (Migration, Manager),
        (Copy, Manager),
        (Migration, Libvirtd(Source)),
        (Copy, Libvirtd(Source)),
        (Migration, Qemu(Target)),
        (Copy, StateDisk),
        (Migration, Node(Source)),
        (Copy, Node(Source)),
        (Migration, Node(Target)),
        (Migration, Libvirtd(Target)),
        (Migration, Partition(Target)),
        (Copy, Partition(Source)),
        (Migration, StateDisk),
        (Copy, Qemu(Source)),
        (Migration, Cancel),
        (Copy, Cancel),
    ]
};

pub struct MoveFaults {
    pub site: Site,
    guest: Guest,
    boot_id: String,
    /// How long each kind of move takes when nothing goes wrong.
    usual: [Duration; 2],
}

impl MoveFaults {
    pub fn start(sandbox: Sandbox) -> Result<Self> {
        let mut site = Site::start(sandbox, 2)?;
        site.epoch_seconds = 86_400;
        site.settings = SETTINGS.to_owned();
        let disk =
            site.add_nbd_datastore("a", 10)?.add_disk("vm.img", Bytes::mib(DISK_MIB), "vda")?;
        site.add_nbd_datastore("b", 10)?;
        let guest = Guest::define(
            &site.hosts[0],
            &load::image(site.sandbox.folder())?,
            "vm",
            GUEST_MEMORY,
            &disk,
            "",
        )?;
        site.install_kindred(&run_quietly, "")?;
        site.kill("manager")?;
        fs::create_dir(site.sandbox.folder().join("state-disk"))?;
        let own_disk = r#"cd "$1"; mount -t tmpfs -o size=32m state state-disk; mv manager/state.db* state-disk; ln -s "$1/state-disk/state.db" manager"#;
        site.sandbox.hub().script(own_disk, &[site.sandbox.folder().as_ref()])?;
        site.restart("manager")?;
        let mut faults = Self { site, guest, boot_id: String::new(), usual: Default::default() };
        faults.boot(0)?;
        for kind in [MoveKind::Migration, MoveKind::Copy] {
            let (plan, _) = faults.begin(kind)?;
            let start = Instant::now();
            ensure!(faults.finish(&plan)?["state"] == "done", "a {kind:?} fails with no fault");
            faults.usual[kind as usize] = start.elapsed();
        }
        Ok(faults)
    }

    fn boot(&mut self, host: usize) -> Result<()> {
        let host = &self.site.hosts[host];
        self.guest.boot(host)?;
        self.boot_id = self.guest.run(host, "cat /proc/sys/kernel/random/boot_id")?;
        load::start(&self.guest, host, DISK_MIB, &[("vda", LOAD, rand::random::<u8>().into())])
    }

    /// The host and the datastore, as Kindred shows them.
    fn shown(&self) -> Result<[String; 2]> {
        let vm = self.site.json("status")?["vms"][0].clone();
        let disk = self.site.json("datastores")?["disks"][0].clone();
        Ok([&vm["host"], &disk["disk"]["datastore"]]
            .map(|name| name.as_str().unwrap_or_default().to_owned()))
    }

    /// Returns the plan, once its step runs, and what is being drained.
    fn begin(&self, kind: MoveKind) -> Result<(String, String)> {
        self.site.wait_for_status("hosts", |host| host["state"] != "offline")?;
        let places = self.shown()?;
        for name in ["h1", "h2", "a", "b"] {
            self.site.json(&format!("drain {name} --undo"))?;
        }
        let drained = places[kind as usize].clone();
        // Without a speed limit, the migration would end before the fault is injected.
        self.site.hosts[self.site.placement()?["vm"]].virsh(&["migrate-setspeed", "vm", "40"])?;
        let plan = wait_for("a plan", || {
            Ok(self.site.json(&format!("drain {drained}"))?["id"]
                .as_i64()
                .context("it has no move")?
                .to_string())
        })?;
        self.site.json(&format!("approve {plan} --no-wait"))?;
        self.until(&plan, |plan| plan["steps"][0]["state"] != "waiting")?;
        Ok((plan, drained))
    }

    fn until(&self, plan: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        wait_for_answer("the plan", || self.site.json(&format!("history {plan}")), holds)
    }

    fn finish(&self, plan: &str) -> Result<Value> {
        self.until(plan, |plan| plan["state"] != "running")
    }

    /// Injects the fault, and repairs it after `outage`. Returns whether it killed a QEMU.
    fn inject(&self, plan: &str, fault: Fault, source: usize, outage: Duration) -> Result<bool> {
        let site = &self.site;
        let host = |side: Side| -> &Host {
            match side {
                Side::Source => &site.hosts[source],
                Side::Target => &site.hosts[1 - source],
            }
        };
        let on_hub = |script: &str| {
            site.sandbox
                .hub()
                .script(script, &[site.sandbox.folder().join("state-disk").as_ref()])
                .map(drop)
        };
        let pause = || std::thread::sleep(outage);
        match fault {
            // It is refused if the plan has just ended.
            Fault::Cancel => drop(site.json(&format!("cancel {plan}"))),
            Fault::Manager => {
                site.kill("manager")?;
                pause();
                site.restart("manager")?;
            }
            Fault::Node(side) => {
                site.kill(&host(side).name)?;
                pause();
                site.restart(&host(side).name)?;
            }
            Fault::Libvirtd(side) => {
                host(side).kill_libvirtd()?;
                pause();
                host(side).start_libvirtd()?;
            }
            Fault::Qemu(side) => {
                let kill = r#"kill -9 "$(cat /run/libvirt/qemu/vm.pid)""#;
                return Ok(host(side).machine.script(kill, &[]).is_ok());
            }
            Fault::Partition(side) => {
                let cut = "nft 'add table inet cut; add chain inet cut in { type filter hook input priority 0; policy drop; }; add chain inet cut out { type filter hook output priority 0; policy drop; }'";
                host(side).machine.script(cut, &[])?;
                pause();
                host(side).machine.script("nft delete table inet cut", &[])?;
            }
            Fault::StateDisk => {
                on_hub(r#"cat /dev/zero >"$1/filler" || true"#)?;
                pause();
                on_hub(r#"rm "$1/filler""#)?;
            }
        }
        Ok(false)
    }

    /// Returns a line on how it went.
    pub fn run(&mut self, seed: u64) -> Result<String> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let (kind, fault) = CASES[seed as usize % CASES.len()];
        let moment = self.usual[kind as usize].mul_f64(random.random_range(0.0..1.0));
        let outage = match fault {
            Fault::Partition(_) if seed / CASES.len() as u64 % 4 == 1 => LONG_PARTITION,
            _ => Duration::from_millis(random.random_range(500..4000)),
        };
        if fault == Fault::StateDisk {
            // A restart truncates SQLite's write-ahead log, so the next write needs space on the full disk.
            self.site.stop("manager")?;
            self.site.restart("manager")?;
        }
        let source = self.site.placement()?["vm"];
        let (plan, drained) = self.begin(kind)?;
        std::thread::sleep(moment);
        let injected_at = jiff::Timestamp::now();
        let has_killed = self.inject(&plan, fault, source, outage)?;
        let step = self.finish(&plan)?["steps"][0].clone();
        let was_late =
            step["ended_at"].as_str().unwrap_or_default().parse::<jiff::Timestamp>()? < injected_at;
        // Moves have become faster, so later faults must come earlier to hit them.
        if was_late {
            self.usual[kind as usize] = self.usual[kind as usize].mul_f64(0.9);
        }
        let has_stopped = self.check(has_killed)?;
        let has_moved = self.shown()?[kind as usize] != drained;
        ensure!(
            has_stopped || has_moved == (step["state"] == "done"),
            "the history is not true: {step}"
        );
        self.check_images()?;
        let outcome = [&step["state"], &step["detail"]]
            .map(|text| text.as_str().unwrap_or_default())
            .join(" ");
        Ok(format!(
            "{kind:?}, {fault:?} at {moment:.1?}{} for {outage:.1?}: {outcome}{}",
            if was_late { ", just after its end," } else { "" },
            if has_stopped { " (its own QEMU was killed)" } else { "" }
        ))
    }

    /// Checks that the VM runs once, is defined once, has its data, and that `kindred status` agrees. Returns whether it had to be started again.
    fn check(&mut self, may_have_stopped: bool) -> Result<bool> {
        self.site.wait_for_status("hosts", |host| host["state"] != "offline")?;
        let listing = |filter: &str| -> Result<Vec<usize>> {
            let lists = self
                .site
                .hosts
                .iter()
                .map(|host| host.domains(filter))
                .collect::<Result<Vec<_>>>()?;
            Ok((0..lists.len()).filter(|&host| !lists[host].is_empty()).collect())
        };
        if may_have_stopped {
            // libvirt takes a moment to notice.
            std::thread::sleep(Duration::from_secs(1));
        }
        let all = listing("--all")?;
        let saved = listing("--persistent")?;
        let running = listing("--state-running")?;
        let has_stopped = may_have_stopped && listing("--state-shutoff")? == all;
        ensure!(
            all.len() == 1 && saved == all && (has_stopped || running == all),
            "the VM is on {all:?}, saved on {saved:?} and running on {running:?}"
        );
        let host = &self.site.hosts[all[0]];
        let shown = self.site.json("status")?["vms"].clone();
        let is_true = shown[0]["host"] == host.name
            && shown[0]["state"] == if has_stopped { "stopped" } else { "running" };
        ensure!(is_true && shown[1].is_null(), "`kindred status` shows {shown}");
        if has_stopped {
            self.boot(all[0])?;
            return Ok(true);
        }
        ensure!(
            self.guest.run(host, "cat /proc/sys/kernel/random/boot_id")? == self.boot_id,
            "the VM has rebooted"
        );
        load::check(&self.guest, host)?;
        Ok(false)
    }

    /// Checks that the live and the persistent XML name the image that Kindred shows, and that only it survives a clean-up.
    fn check_images(&self) -> Result<()> {
        for image in self.site.json("clean")?["old_images"].as_array().into_iter().flatten() {
            self.site.json(&format!("clean {}", image["id"]))?;
        }
        let folders = ["a", "b"]
            .into_iter()
            .flat_map(|name| fs::read_dir(self.site.sandbox.folder().join(name)));
        let files: Vec<String> = folders
            .flatten()
            .flatten()
            .map(|file| file.file_name().to_string_lossy().into_owned())
            .collect();
        let host = &self.site.hosts[self.site.placement()?["vm"]];
        let shown = self.site.json("datastores")?["disks"][0]["image"].to_string();
        let definitions =
            [host.virsh(&["dumpxml", "vm"])?, host.virsh(&["dumpxml", "vm", "--inactive"])?];
        let is_named = |file: &String| {
            shown.contains(file)
                && definitions.iter().all(|xml| xml.contains(file) && !xml.contains("<mirror"))
        };
        ensure!(
            files.len() == 1 && is_named(&files[0]),
            "the images are {files:?}, and Kindred shows {shown}"
        );
        Ok(())
    }
}

pub fn run(options: &Options) -> Result<()> {
    catch_interrupts()?;
    let mut faults = MoveFaults::start(Sandbox::temporary()?)?;
    for seed in options.seed..options.seed + options.runs {
        let outcome = faults.run(seed);
        if outcome.is_err() && not_interrupted().is_ok() {
            faults.site.sandbox.print_logs();
        }
        println!("{seed:>3}. {}", outcome.with_context(|| format!("seed {seed}"))?);
    }
    println!(
        "After each of {} faults the VM was whole, and Kindred showed it truly.",
        options.runs
    );
    Ok(())
}
