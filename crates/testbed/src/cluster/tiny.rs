//! The demo's cluster: two groups of guests and a lone one, of whose files Kindred is told nothing.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use model::inventory::Driver;
use model::{Bytes, Fingerprint};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use serde_json::Value;

use crate::cluster::site::{CommandRunner, Site};
use crate::machines::guest::{AGENT, BootImage, GUEST_MEMORY, Guest};
use crate::machines::sandbox::Sandbox;
use crate::support::files;
use crate::support::parallel::in_parallel;

/// One group's data fits, and two groups' does not.
pub const CACHE_SIZE: Bytes = Bytes::mib(48);
const DISK_SIZE: Bytes = Bytes::mib(64);
/// The sizes of a group's common data, of each member's own data, and of the lone guest's data.
const DATA: [Bytes; 3] = [Bytes::mib(32), Bytes::kib(1536), Bytes::mib(4)];
/// Xen guests get less data, because they would leave their emulated host no time for anything else.
const DATA_ON_XEN: [Bytes; 3] = [Bytes::mib(3), Bytes::kib(384), Bytes::kib(512)];

/// One guest with its true group, which Kindred has to find out.
pub struct TinyGuest {
    pub guest: Guest,
    /// `None` for the guest that shares nothing.
    pub group: Option<usize>,
    pub first_host: usize,
    boot_id: String,
    /// What `sha1sum` prints for its files.
    checksums: String,
}

pub struct TinyCluster {
    pub guests: Vec<TinyGuest>,
    pub site: Site,
}

/// What left the storage server while each guest read its files once.
#[derive(Debug, Clone, Copy)]
pub struct ColdTraffic {
    pub groups: Bytes,
    pub total: Bytes,
}

/// Makes the image `<name>.img`. The files get names of its own, and lie in the order given. Returns their checksums.
pub fn make_disk(site: &Site, name: &str, sources: &[&PathBuf]) -> Result<String> {
    let content = site.sandbox.folder().join("content");
    fs::create_dir_all(content.join("files"))?;
    let mut checksums = String::new();
    for (number, source) in sources.iter().enumerate() {
        let file = format!("{name}-{number:03}");
        let bytes = fs::read(source)?;
        checksums += &format!("{}  {file}\n", Fingerprint::of(&bytes));
        fs::write(content.join("files").join(file), bytes)?;
    }
    files::make_file_system(&site.disks().join(format!("{name}.img")), DISK_SIZE, &content)?;
    fs::remove_dir_all(content)?;
    Ok(checksums)
}

impl TinyCluster {
    /// Starts storage and three hosts, and defines seven guests.
    pub fn start(sandbox: Sandbox, seed: u64) -> Result<Self> {
        Self::on(Site::start(sandbox, 3)?, seed, DATA)
    }

    /// Two hosts, and five guests.
    pub fn start_on_xen(sandbox: Sandbox, seed: u64) -> Result<Self> {
        let mut site = Site::start_with(sandbox, &[Driver::Xen; 2])?;
        // Each guest must get through its files in an epoch.
        site.epoch_seconds = 20;
        site.policy += "migration_weight = 0.002\n";
        Self::on(site, seed, DATA_ON_XEN)
    }

    fn on(site: Site, seed: u64, [common, own, lone]: [Bytes; 3]) -> Result<Self> {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let hosts = site.hosts.len();
        // Each group starts spread over all hosts, under names that give nothing away.
        let mut roles: Vec<(Option<usize>, usize)> =
            (0..2 * hosts).map(|n| (Some(n / hosts), n % hosts)).collect();
        roles.push((None, random.random_range(0..hosts)));
        roles.shuffle(&mut random);
        let own_sizes = roles.iter().map(|(group, _)| if group.is_some() { own } else { lone });
        let sets =
            files::distinct_sets(&[common; 2].into_iter().chain(own_sizes).collect::<Vec<_>>())?;

        let image = BootImage::build(site.sandbox.folder(), &[], &[])?;
        let mut guests = Vec::new();
        for (number, &(group, first_host)) in roles.iter().enumerate() {
            let name = format!("vm{}", number + 1);
            let mut sources: Vec<&PathBuf> =
                group.iter().flat_map(|&group| &sets[group]).chain(&sets[2 + number]).collect();
            sources.shuffle(&mut random);
            let checksums = make_disk(&site, &name, &sources)?;
            let host = &site.hosts[first_host];
            let disk = site.shared_disk(host, &format!("{name}.img"), "a")?;
            let guest = Guest::define(host, &image, &name, GUEST_MEMORY, &disk, "")?;
            guests.push(TinyGuest { guest, group, first_host, boot_id: String::new(), checksums });
        }
        Ok(Self { guests, site })
    }

    /// Runs `kindred LINE` for each guest, with its name in place of `VM`.
    pub fn run_kindred_for_each(&self, runner: CommandRunner, line: &str) -> Result<()> {
        self.guests.iter().try_for_each(|member| {
            self.site.run_kindred(runner, &line.replace("VM", &member.guest.name)).map(drop)
        })
    }

    /// Each guest mounts its disk and starts its agent.
    pub fn boot(&mut self) -> Result<()> {
        let start = format!(
            "mount /dev/*vda /data && {{ {AGENT} >/dev/console 2>&1 & }} && cat /proc/sys/kernel/random/boot_id"
        );
        let booted = in_parallel(&mut self.guests, |member| {
            let host = &self.site.hosts[member.first_host];
            member.guest.boot(host)?;
            member.boot_id = member.guest.run(host, &start)?;
            Ok(())
        });
        booted.map(drop)
    }

    fn run_in(&self, chosen: impl Fn(&TinyGuest) -> bool, line: &str) -> Result<()> {
        let placement = self.site.placement()?;
        in_parallel(
            self.guests.iter().filter(|member| chosen(member)),
            |TinyGuest { guest, .. }| guest.run(&self.site.hosts[placement[&guest.name]], line),
        )
        .map(drop)
    }

    pub fn start_work(&self) -> Result<()> {
        self.run_in(|_| true, "work loop >/dev/console 2>&1 &")
    }

    /// Stops the guests' work, and empties the caches.
    pub fn measure_cold(&self) -> Result<ColdTraffic> {
        self.run_in(|_| true, "work stop")?;
        self.site.empty_caches()?;
        let pass = |in_group: bool| {
            self.site.sent_by_storage(|| {
                self.run_in(|member| member.group.is_some() == in_group, "work once")
            })
        };
        let groups = pass(true)?;
        Ok(ColdTraffic { groups, total: groups + pass(false)? })
    }

    /// Waits for the open epoch to end. Returns what left the storage server meanwhile.
    pub fn wait_for_epoch(&self) -> Result<Bytes> {
        self.site.sent_by_storage(|| self.site.json("plan --wait").map(drop))
    }

    /// The true groups, as sets of guests' names.
    pub fn groups(&self) -> BTreeSet<BTreeSet<String>> {
        let guests =
            |group: usize| self.guests.iter().filter(move |member| member.group == Some(group));
        [0, 1].map(|group| guests(group).map(|member| member.guest.name.clone()).collect()).into()
    }

    /// Waits until two epochs in a row have shown the groups, and returns the plan.
    pub fn wait_for_groups(&self) -> Result<Value> {
        let mut in_a_row = 0;
        let mut sharing = Value::Null;
        for _ in 0..8 {
            let plan = self.site.json("plan --wait")?;
            sharing = self.site.json("sharing")?;
            let found: BTreeSet<BTreeSet<String>> =
                serde_json::from_value(sharing["groups"].clone())?;
            in_a_row = if found == self.groups() { in_a_row + 1 } else { 0 };
            if in_a_row == 2 {
                return Ok(plan);
            }
        }
        anyhow::bail!("the groups were not found: {sharing}")
    }

    /// Checks that no guest has rebooted, and that its files and its log of passes read back right from storage.
    pub fn verify_guests(&self) -> Result<()> {
        let placement = self.site.placement()?;
        ensure!(placement.len() == self.guests.len(), "a guest is missing from {placement:?}");
        let verified =
            in_parallel(&self.guests, |TinyGuest { guest, boot_id, checksums, .. }| {
                let run = |line: &str| guest.run(&self.site.hosts[placement[&guest.name]], line);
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
