//! Kills Kindred's processes at seeded moments of attach, refresh and detach, while the disks are being written.
//!
//! A real guest verifies its own writes throughout. Two VMs without a guest are also stopped and started while their
//! node is down, so that what the saved definition names at that moment must hold every flushed write.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::cluster::estate::{BareVm, CACHE_SIZE, Estate, virsh};
use crate::machines::guest::{GUEST_MEMORY, Guest};
use crate::machines::host::{Host, Libvirt};
use crate::machines::load::{self, IO_PROFILES, IoProfile};
use crate::support::random_data::random_bytes;
use crate::support::wait::wait_for;

const MIB: usize = 1 << 20;
const LIGHT: IoProfile = IoProfile { outstanding: [1, 1], ..IO_PROFILES[1] };
const COMMANDS: [&str; 3] = ["attach --yes", "refresh", "detach"];
const IMAGES: [&str; 6] = [
    "golden.qcow2",
    "guest-linked.qcow2",
    "guest-full.qcow2",
    "linked.qcow2",
    "full.qcow2",
    "whole.raw",
];

#[derive(Debug, Default)]
pub struct Tally {
    pub kills: u32,
    /// The kills after which a definition had a journal.
    pub in_mid_change: u32,
    /// Of those, the ones after which the VM was also stopped before its node came back.
    pub with_a_stop: u32,
}

struct Rig {
    estate: Estate,
    guest: Guest,
    /// They run on the second host, and the guest on the first.
    bare: Vec<BareVm>,
    random: Xoshiro256PlusPlus,
    tally: Tally,
}

/// Each of `versions` has the guest for some seeds, and the bare VMs for the others.
pub fn run(seed: u64, kills: u32) -> Result<Tally> {
    let mut versions = [Libvirt::V9, Libvirt::V11];
    versions.rotate_left((seed % 2) as usize);
    let mut rig = Rig::start(&versions, seed)?;
    for round in 0.. {
        // The guest's two disks, and then one bare VM, each go through all three commands.
        let bare = (round / 3 % 4 != 0).then(|| round / 3 % 4 - 1);
        let command = COMMANDS[round % 3];
        if rig.tally.kills >= kills && round % 3 == 0 {
            break;
        }
        rig.round(bare, command)
            .with_context(|| format!("seed {seed}, round {round}: {command}"))?;
    }
    let host = &rig.estate.site.hosts[0];
    load::verify(&rig.guest, host)?;
    virsh(host, "destroy guest")?;
    for vm in &rig.bare {
        vm.virsh(&rig.estate.site.hosts[1], "destroy VM")?;
    }
    rig.estate.check_images()?;
    rig.estate.wait_for_no_relays()?;
    Ok(rig.tally)
}

fn has_journal(host: &Host, vm: &str) -> Result<bool> {
    Ok(virsh(host, &format!("dumpxml --inactive {vm}"))?.contains(" goal="))
}

impl Rig {
    fn start(versions: &[Libvirt], seed: u64) -> Result<Self> {
        let estate = Estate::start(versions, |_| Ok(()))?;
        let data = random_bytes(seed, 8 * MIB);
        for image in IMAGES {
            match image {
                "guest-linked.qcow2" | "linked.qcow2" => estate.add_clone(image, "golden.qcow2")?,
                "whole.raw" => estate.add_image(image, "-O raw", &data)?,
                _ => estate.add_image(image, "-O qcow2", &data)?,
            }
        }
        let [first, second] = &estate.site.hosts[..] else { anyhow::bail!("it takes two hosts") };
        let disks =
            estate.disk("vda", "guest-linked.qcow2") + &estate.disk("vdb", "guest-full.qcow2");
        let boot = load::image(estate.site.sandbox.folder())?;
        let guest = Guest::define(first, &boot, "guest", GUEST_MEMORY, &disks, "")?;
        guest.boot(first)?;
        load::start(&guest, first, 2, &[("vda", LIGHT, 1), ("vdb", LIGHT, 2)])?;
        let mut bare = Vec::new();
        for (name, image) in
            [("full", "full.qcow2"), ("linked", "linked.qcow2"), ("whole", "whole.raw")]
        {
            let vm = BareVm::define(second, name, &estate.disk("vda", image), &data)?;
            vm.virsh(second, "start VM")?;
            bare.push(vm);
        }
        let random = Xoshiro256PlusPlus::seed_from_u64(seed);
        Ok(Self { estate, guest, bare, random, tally: Tally::default() })
    }

    fn round(&mut self, bare: Option<usize>, command: &str) -> Result<()> {
        let name = bare.map_or("guest".to_owned(), |number| self.bare[number].name.clone());
        if name == "linked" && command == "refresh" {
            return Ok(());
        }
        let line = format!("{command} {name}");
        let is_stopped = match bare {
            Some(number) => self.interrupt_on_bare_vm(number, &line)?,
            None => self.interrupt(0, &name, &line).map(|_| false)?,
        };
        self.recover(usize::from(bare.is_some()), &name)?;
        self.estate.cache(&line)?;

        let hosts = &self.estate.site.hosts;
        match bare {
            Some(number) => {
                if is_stopped {
                    self.bare[number].virsh(&hosts[1], "start VM")?;
                }
                self.bare[number].check(&hosts[1])?;
            }
            None => load::check(&self.guest, &hosts[0])?,
        }
        // A deleted file stays under a hidden name until its last reader has closed it, as it does on NFS.
        wait_for("no file to be left", || self.check_files(command != "detach", &name))
    }

    /// Returns whether the VM is stopped afterwards.
    fn interrupt_on_bare_vm(&mut self, number: usize, line: &str) -> Result<bool> {
        let mut vm = self.bare[number].clone();
        // Enough for a refresh to have work.
        vm.write_at(&self.estate.site.hosts[1], self.random.random_range(0..6) * MIB, 2 * MIB)?;
        let is_stopped_before = self.random.random_ratio(1, 5);
        let name = vm.name.clone();
        if is_stopped_before {
            vm.virsh(&self.estate.site.hosts[1], "destroy VM")?;
        }
        let moment = self.moment();
        let is_over = AtomicBool::new(is_stopped_before);
        let has_journal = std::thread::scope(|threads| {
            let writer = threads.spawn(|| {
                while !is_over.load(Ordering::Relaxed) {
                    vm.write(&self.estate.site.hosts[1])?;
                }
                anyhow::Ok(())
            });
            let outcome = kill_node_during(&self.estate, 1, &name, line, moment);
            is_over.store(true, Ordering::Relaxed);
            writer.join().ok().context("the writer has panicked")??;
            outcome
        })?;
        self.count_and_kill_more(has_journal)?;

        let host = &self.estate.site.hosts[1];
        let mut is_stopped = is_stopped_before;
        if !is_stopped && self.random.random_ratio(1, 2) {
            vm.write(host)?;
            vm.virsh(host, "destroy VM")?;
            self.tally.with_a_stop += u32::from(has_journal);
            is_stopped = true;
        }
        // A commit that the dead node has left running keeps the VM from starting for a moment.
        if is_stopped && self.random.random_ratio(1, 2) {
            wait_for("the VM to start", || vm.virsh(host, "start VM"))?;
            vm.write(host)?;
            vm.check(host)?;
            is_stopped = false;
        }
        self.bare[number] = vm;
        Ok(is_stopped)
    }

    /// How many of the saved definition's changes to let pass, and how long to wait after that. A moment by the clock
    /// alone would mostly fall before or after the change.
    fn moment(&mut self) -> (u32, Duration) {
        (self.random.random_range(1..=5), Duration::from_millis(self.random.random_range(0..60)))
    }

    fn interrupt(&mut self, host: usize, vm: &str, line: &str) -> Result<()> {
        let moment = self.moment();
        let has_journal = kill_node_during(&self.estate, host, vm, line, moment)?;
        self.count_and_kill_more(has_journal)
    }

    fn count_and_kill_more(&mut self, has_journal: bool) -> Result<()> {
        self.tally.kills += 1;
        self.tally.in_mid_change += u32::from(has_journal);
        if self.random.random_ratio(1, 3) {
            self.estate.site.start_plain_caches(CACHE_SIZE)?;
        }
        if self.random.random_ratio(1, 6) {
            self.estate.site.restart("manager")?;
        }
        Ok(())
    }

    /// The node must end the change with no further command.
    fn recover(&self, host: usize, vm: &str) -> Result<()> {
        let host = &self.estate.site.hosts[host];
        self.estate.site.restart(&host.name)?;
        wait_for("the node to end the change", || {
            ensure!(
                !has_journal(host, vm)?,
                "{}",
                virsh(host, &format!("dumpxml --inactive {vm}"))?
            );
            Ok(())
        })?;
        // A manager that has just restarted lists no VM of a host that is not back yet.
        self.estate.site.wait_for_status("hosts", |host| host["state"] == "online")?;
        self.estate.wait_for_disks("the hosts to answer", |disk| disk["disk"].is_string())
    }

    fn check_files(&self, is_attached: bool, vm: &str) -> Result<()> {
        let mut expected: BTreeSet<String> = IMAGES.map(str::to_owned).into();
        let frozen =
            [("guest", "guest-full.qcow2"), ("full", "full.qcow2"), ("whole", "whole.raw")];
        let frozen = frozen.iter().filter(|(name, _)| is_attached && *name == vm);
        expected.extend(frozen.map(|(_, image)| format!("{image}.kindred.qcow2")));
        let mut found = self.estate.files()?;
        found.retain(|name| !(is_attached && name.ends_with(".kdigest")));
        ensure!(found == expected, "stray or missing: {:?}", found.symmetric_difference(&expected));
        Ok(())
    }
}

/// Runs the command, and kills it and the host's node at that moment. Returns whether the VM then has a journal.
fn kill_node_during(
    estate: &Estate,
    host: usize,
    vm: &str,
    line: &str,
    (changes, delay): (u32, Duration),
) -> Result<bool> {
    let host = &estate.site.hosts[host];
    let definition = host.folder.join(format!("etc/qemu/{vm}.xml"));
    let mut last = std::fs::read(&definition)?;
    let words: Vec<&str> = std::iter::once("cache").chain(line.split(' ')).collect();
    let mut command = estate.site.kindred(&words)?;
    let mut command =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    let deadline = Instant::now() + crate::support::wait::TIMEOUT;
    let mut seen = 0;
    while seen < changes && command.try_wait()?.is_none() && Instant::now() < deadline {
        let now = std::fs::read(&definition)?;
        seen += u32::from(now != last);
        last = now;
        std::thread::sleep(Duration::from_millis(1));
    }
    std::thread::sleep(delay);
    estate.site.kill(&host.name)?;
    command.kill()?;
    command.wait()?;
    has_journal(host, vm)
}
