//! A running cluster of the last release is upgraded one program at a time, while a guest writes through the cache.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use anyhow::{Result, ensure};
use model::Bytes;
use serde_json::Value;
use testbed::cluster::site::{Site, run_quietly};
use testbed::machines::guest::{AGENT, BootImage, GUEST_MEMORY, Guest};
use testbed::machines::sandbox::Sandbox;
use testbed::support::parallel::in_parallel;
use testbed::support::programs::{built, output};
use testbed::support::random_data::random_bytes;
use testbed::support::wait::{wait_for, wait_for_text};

/// `scripts/setup-release` builds it.
const LAST_RELEASE: &str = "../last-release/ef09c48";
const CACHE_SIZE: Bytes = Bytes::mib(32);

#[derive(Clone, Copy)]
enum Program {
    Manager,
    Nodes,
    Caches,
    Store,
}

struct Cluster {
    site: Site,
    /// It checks its whole disk after each write.
    writer: Guest,
    /// The old agent's reports are all that is known of its reads.
    reader: Guest,
}

impl Cluster {
    fn start() -> Result<Self> {
        let sandbox = Sandbox::temporary()?;
        let installed = Sandbox::installed_programs(sandbox.folder());
        fs::create_dir_all(&installed)?;
        for program in fs::read_dir(built(LAST_RELEASE)?)? {
            let program = program?;
            symlink(program.path(), installed.join(program.file_name()))?;
        }
        let mut site = Site::start(sandbox, 2)?;
        site.epoch_seconds = 5;
        site.start_store()?;
        site.start_caches(CACHE_SIZE)?;
        site.install_kindred(&run_quietly, "")?;
        let image = BootImage::build(site.sandbox.folder(), &[], &[])?;
        let define = |name: &str, seed: u64| {
            let file = format!("{name}.img");
            fs::write(site.disks().join(&file), random_bytes(seed, 1 << 20))?;
            let disk = Site::disk_xml(&file, "vda");
            Guest::define(&site.hosts[0], &image, name, GUEST_MEMORY, &disk, "")
        };
        let writer = define("writer", 1)?;
        let reader = define("reader", 2)?;
        site.json("cache attach writer vda")?;
        site.json("enroll reader")?;
        in_parallel([&writer, &reader], |guest| guest.boot(&site.hosts[0]))?;
        writer.run(&site.hosts[0], "{ scribble /dev/vda; echo ended; } >/tmp/errors 2>&1 &")?;
        let read = "while true; do dd if=/dev/vda of=/dev/null bs=1M iflag=direct; sleep 1; done";
        reader.run(&site.hosts[0], &format!("{{ {AGENT} & {read} & }} >/dev/null 2>&1"))?;
        Ok(Self { site, writer, reader })
    }

    fn upgrade(&mut self, program: Program) -> Result<()> {
        let name = match program {
            Program::Manager => "kindred",
            Program::Nodes => "kindred-node",
            Program::Caches => "kindred-cache",
            Program::Store => "kindred-store",
        };
        let link = Sandbox::installed_programs(self.site.sandbox.folder()).join(name);
        fs::remove_file(&link)?;
        symlink(built(name)?, link)?;
        match program {
            Program::Manager => {
                let refusal = self.site.json("drain h1").expect_err("the earlier manager runs");
                assert!(refusal.to_string().contains("runs another release"), "{refusal}");
                self.site.restart("manager")?
            }
            Program::Nodes => {
                ["h1", "h2"].into_iter().try_for_each(|host| self.site.restart(host))?
            }
            Program::Caches => self.site.start_caches(CACHE_SIZE)?,
            Program::Store => self.site.start_store()?,
        }
        self.assert_writing()
    }

    fn assert_writing(&self) -> Result<()> {
        let rounds = || -> Result<u32> {
            let host = &self.site.hosts[self.site.placement()?[&self.writer.name]];
            let look = "cat /tmp/errors; dmesg | grep 'I/O error'; cat /tmp/rounds || echo 0";
            let said = self.writer.run(host, look)?;
            assert!(!said.contains("ended") && !said.contains("I/O error"), "{said}");
            Ok(said.trim().parse()?)
        };
        let before = wait_for("the guest to answer", rounds)?;
        wait_for("five more rounds", || {
            ensure!(rounds()? >= before + 5);
            Ok(())
        })
    }

    /// Both sides say which of them is to be upgraded.
    fn assert_advice(&self, advice: &str) -> Result<()> {
        self.site.wait_for_status("hosts", |host| host["problem"].to_string().contains(advice))?;
        wait_for_text(&self.site.sandbox.folder().join("logs/h1-node.log"), advice)
    }

    /// The agent and the cache report, and both VMs move.
    fn assert_working(&self, drained: &str) -> Result<()> {
        self.site.wait_for_status("hosts", |host| host["state"] != "offline")?;
        self.site.json("plan --wait")?;
        self.site.wait_for_status("vms", |vm| vm["reading"]["read_bytes"].as_u64() > Some(0))?;
        let plan = self.site.json(&format!("drain {drained}"))?;
        assert_eq!(self.site.json(&format!("approve {}", plan["id"]))?["state"], "done");
        self.site.json(&format!("drain {drained} --undo"))?;
        let placement = self.site.placement()?;
        let is_away = |guest: &Guest| self.site.hosts[placement[&guest.name]].name != drained;
        assert!(is_away(&self.writer) && is_away(&self.reader));
        self.assert_writing()
    }

    fn assert_release_reads_snapshot(&self) -> Result<()> {
        let file = self.site.sandbox.folder().join("snapshot.json");
        self.site.run_kindred(&run_quietly, &format!("snapshot --output {}", file.display()))?;
        let mut release = Command::new(built(LAST_RELEASE)?.join("kindred"));
        output(release.args(["plan", "--snapshot"]).arg(file)).map(drop)
    }

    fn plans_done(&self) -> Result<usize> {
        let history = self.site.json("history")?;
        let plans = history["plans"].as_array().into_iter().flatten();
        Ok(plans.filter(|plan: &&Value| plan["state"] == "done").count())
    }
}

#[test]
#[ignore = "slow"]
fn the_manager_and_the_store_can_be_upgraded_first_needs_root() {
    let mut cluster = Cluster::start().unwrap();
    cluster.assert_working("h1").unwrap();
    cluster.upgrade(Program::Manager).unwrap();
    cluster.assert_advice("upgrade kindred-node").unwrap();
    cluster.upgrade(Program::Store).unwrap();
    // The old nodes resume the guest that pauses over this.
    cluster.upgrade(Program::Caches).unwrap();
    cluster.upgrade(Program::Nodes).unwrap();
    cluster.assert_working("h2").unwrap();
    cluster.assert_release_reads_snapshot().unwrap();
    assert_eq!(cluster.plans_done().unwrap(), 2);
}

#[test]
#[ignore = "slow"]
fn the_hosts_can_be_upgraded_first_needs_root() {
    let mut cluster = Cluster::start().unwrap();
    cluster.upgrade(Program::Nodes).unwrap();
    cluster.assert_advice("upgrade the manager").unwrap();
    cluster.upgrade(Program::Manager).unwrap();
    cluster.assert_working("h1").unwrap();
    let findings = cluster.site.json("doctor").unwrap().to_string();
    assert!(findings.contains("kindred-cache is release 0.1.0 on h1 and h2"), "{findings}");
    cluster.upgrade(Program::Caches).unwrap();
    cluster.assert_working("h2").unwrap();
    cluster.upgrade(Program::Store).unwrap();
    assert_eq!(cluster.plans_done().unwrap(), 2);
}
