//! The demo's cluster: three hosts, NBD storage, a manager, and seven guests of which Kindred is told nothing.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use model::{Bytes, Fingerprint};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::files;
use crate::guest::{Guest, Image};
use crate::host::Host;
use crate::programs::{built, in_parallel, output, wait_for};
use crate::sandbox::{HUB, Sandbox};

const HOSTS: usize = 3;
const GUEST_MEMORY: Bytes = Bytes::mib(192);
/// Four guests and no more, so that two groups cannot share a host.
const HOST_MEMORY: Bytes = Bytes::mib(800);
const DISK_SIZE: Bytes = Bytes::mib(64);
const GROUP_DATA: Bytes = Bytes::mib(32);
const OWN_DATA: Bytes = Bytes::kib(1536);
const LONE_DATA: Bytes = Bytes::mib(4);
const EPOCH_SECONDS: u32 = 15;

/// One guest, with the truth that Kindred has to find out.
pub struct Member {
    pub guest: Guest,
    /// `None` for the guest that shares nothing.
    pub group: Option<usize>,
    pub first_host: usize,
    boot_id: String,
    /// What `sha1sum` prints for its files.
    checksums: String,
}

pub struct Cluster {
    pub hosts: Vec<Host>,
    pub members: Vec<Member>,
    pub sandbox: Sandbox,
}

/// Runs a command and returns its output. The demo passes one that also shows it.
pub type Operator<'a> = &'a dyn Fn(&str, &mut Command) -> Result<String>;

impl Cluster {
    /// Starts storage, hosts and guests. Kindred does not run yet.
    pub fn start(sandbox: Sandbox, seed: u64) -> Result<Self> {
        let mut cluster = Self { hosts: Vec::new(), members: Vec::new(), sandbox };
        cluster.populate(seed).inspect_err(|_| cluster.sandbox.print_logs())?;
        Ok(cluster)
    }

    fn populate(&mut self, seed: u64) -> Result<()> {
        let (folder, hub) = (self.sandbox.folder(), self.sandbox.hub());
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        // Each group starts spread over all hosts, under names that give nothing away.
        let mut roles: Vec<(Option<usize>, usize)> =
            (0..2 * HOSTS).map(|n| (Some(n / HOSTS), n % HOSTS)).collect();
        roles.push((None, random.random_range(0..HOSTS)));
        roles.shuffle(&mut random);
        let own_sizes =
            roles.iter().map(|(group, _)| if group.is_some() { OWN_DATA } else { LONE_DATA });
        let sets = files::distinct_sets(
            &[GROUP_DATA; 2].into_iter().chain(own_sizes).collect::<Vec<_>>(),
        )?;

        fs::create_dir(folder.join("disks"))?;
        let mut drafts = Vec::new();
        for (number, &(group, first_host)) in roles.iter().enumerate() {
            let name = format!("vm{}", number + 1);
            let mut sources: Vec<&PathBuf> =
                group.iter().flat_map(|&group| &sets[group]).chain(&sets[2 + number]).collect();
            sources.shuffle(&mut random);
            drafts.push((self.make_disk(&name, &sources)?, name, group, first_host));
        }
        let mut nbdkit = hub.command("nbdkit");
        hub.spawn(
            "storage",
            nbdkit
                .args(["--foreground", "--ipaddr", HUB, "file"])
                .arg(format!("dir={}/disks", folder.display())),
        )?;
        let image = Image::build(folder, &[], &[])?;
        self.hosts = in_parallel(1..=HOSTS as u8, |number| Host::start(&self.sandbox, number))?;
        self.members = in_parallel(drafts, |(checksums, name, group, first_host)| {
            let host = &self.hosts[first_host];
            let disk = format!(
                "<disk type='network'><driver name='qemu' type='raw' cache='none'/><target dev='vda' bus='virtio'/>
                 <source protocol='nbd' name='{name}.img'><host name='{HUB}'/></source></disk>"
            );
            let guest = Guest::boot(host, &image, &name, GUEST_MEMORY, &disk, "")?;
            // The data sets are small, so the agent samples densely; and emulation makes its hashing slow.
            let start = "mount /dev/vda /data && { kindred-guest --one-in 16 --interval 2 --cpu-percent 50 & work & } >/dev/console 2>&1
                         && cat /proc/sys/kernel/random/boot_id";
            Ok(Member { boot_id: guest.run(host, start)?, guest, group, first_host, checksums })
        })?;
        Ok(())
    }

    /// The files get names of this guest's own, and lie on its disk in the order given. Returns their checksums.
    fn make_disk(&self, name: &str, sources: &[&PathBuf]) -> Result<String> {
        let content = self.sandbox.folder().join("content");
        fs::create_dir_all(content.join("files"))?;
        let mut checksums = String::new();
        for (number, source) in sources.iter().enumerate() {
            let (file, bytes) = (format!("{name}-{number:03}"), fs::read(source)?);
            checksums += &format!("{}  {file}\n", Fingerprint::of(&bytes));
            fs::write(content.join("files").join(file), bytes)?;
        }
        files::make_file_system(
            &self.sandbox.folder().join(format!("disks/{name}.img")),
            DISK_SIZE,
            &content,
        )?;
        fs::remove_dir_all(content)?;
        Ok(checksums)
    }

    pub fn manager_dir(&self) -> PathBuf {
        self.sandbox.folder().join("manager")
    }

    pub fn kindred(&self, arguments: &[&str]) -> Result<Command> {
        let mut command = Command::new(built("kindred")?);
        command.env("KINDRED_DIR", self.manager_dir()).args(arguments);
        Ok(command)
    }

    pub fn json(&self, arguments: &[&str]) -> Result<Value> {
        Ok(serde_json::from_str(&output(self.kindred(arguments)?.arg("--json"))?)?)
    }

    /// Sets Kindred up as an operator would, and returns when an epoch has measured every guest in full.
    pub fn install_kindred(&self, operator: Operator) -> Result<()> {
        let (hub, listen) = (self.sandbox.hub(), format!("{HUB}:7420"));
        operator(
            &format!("kindred init --listen {listen}"),
            &mut self.kindred(&["init", "--listen", &listen])?,
        )?;
        fs::write(self.manager_dir().join("kindred.toml"), self.configuration(&listen)?)?;
        hub.spawn(
            "manager",
            hub.command(built("kindred")?).arg("serve").env("KINDRED_DIR", self.manager_dir()),
        )?;
        wait_for("the manager", || self.json(&["status"]))?;
        for host in &self.hosts {
            let token = output(&mut self.kindred(&["token"])?)?;
            let node = || -> Result<Command> {
                let mut command = host.place.command(built("kindred-node")?);
                command.env("KINDRED_NODE_DIR", host.folder.join("node"));
                Ok(command)
            };
            operator(
                &format!(
                    "kindred-node join \"$TOKEN\"    # on {}, from `kindred token`",
                    host.name
                ),
                node()?.args(["join", &token]),
            )?;
            host.place.spawn(&format!("{}-node", host.name), node()?.arg("serve"))?;
        }
        wait_for("the nodes", || self.check_status("hosts", |host| host["state"] == "online"))?;
        for Member { guest: Guest { name }, .. } in &self.members {
            operator(&format!("kindred enroll {name}"), &mut self.kindred(&["enroll", name])?)?;
        }
        wait_for("the agents", || self.check_status("vms", |vm| vm["reading"]["one_in"].is_u64()))?;
        // The agents started in the midst of that epoch.
        self.json(&["plan", "--wait"]).map(drop)
    }

    fn check_status(&self, list: &str, holds: impl Fn(&Value) -> bool) -> Result<()> {
        let status = self.json(&["status"])?;
        ensure!(
            status[list].as_array().is_some_and(|entries| entries.iter().all(holds)),
            "{status}"
        );
        Ok(())
    }

    fn configuration(&self, listen: &str) -> Result<String> {
        let mut text = format!("listen = \"{listen}\"\nepoch_seconds = {EPOCH_SECONDS}\n");
        for host in &self.hosts {
            let facts = host.virsh(&["nodeinfo"])?;
            let memory: Bytes = facts
                .lines()
                .find_map(|line| line.strip_prefix("Memory size:"))
                .context("no memory size")?
                .parse()?;
            let (name, address, reserved) =
                (&host.name, &host.address, (memory - HOST_MEMORY).get());
            text += &format!(
                "\n[hosts.{name}]\nmigration_uri = \"qemu+tcp://{address}/system\"\nreserved_memory = {reserved}\ncache = \"content\"\n"
            );
        }
        Ok(text)
    }

    /// Each guest's host, from libvirt. It is an error unless each runs exactly once and is defined only there.
    pub fn placement(&self) -> Result<BTreeMap<String, usize>> {
        let mut placement = BTreeMap::new();
        for (number, host) in self.hosts.iter().enumerate() {
            let running = host.domains("--state-running")?;
            ensure!(
                host.domains("--all")? == running && host.domains("--persistent")? == running,
                "{} has a VM that does not run, or is not saved",
                host.name
            );
            for name in running {
                ensure!(placement.insert(name.clone(), number).is_none(), "{name} runs twice");
            }
        }
        ensure!(placement.len() == self.members.len(), "a guest is missing from {placement:?}");
        Ok(placement)
    }

    /// Checks that no guest has rebooted, and that its files and its log of passes read back right from storage.
    pub fn verify_guests(&self) -> Result<()> {
        let placement = self.placement()?;
        let verified =
            in_parallel(&self.members, |Member { guest, boot_id, checksums, .. }| {
                let run = |line: &str| guest.run(&self.hosts[placement[&guest.name]], line);
                ensure!(
                    run("cat /proc/sys/kernel/random/boot_id")? == *boot_id,
                    "{} has rebooted",
                    guest.name
                );
                let passes = run("sync; echo 3 >/proc/sys/vm/drop_caches; cat /data/passes")?;
                let unbroken = passes.lines().zip(1..).all(|(line, pass)| line.parse() == Ok(pass));
                ensure!(unbroken && !passes.is_empty(), "{} has lost writes: {passes}", guest.name);
                ensure!(
                    run("cd /data/files && sha1sum *")? == *checksums,
                    "the files of {} have changed",
                    guest.name
                );
                Ok(())
            });
        verified.map(drop)
    }
}
