//! `scripts/demo`: Kindred is adopted step by step, and the same boot storm is measured at the storage after each step.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use model::{Blocks, Bytes, SharingClass, SharingHistory, StormForecast};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

use super::console::{narrate, run_and_print, run_on_terminal};
use super::storm_savings::StormSavings;
use crate::cluster::ordinary::{CloneSpec, OrdinaryCluster, shut_down};
use crate::machines::guest::Guest;
use crate::machines::host::{Host, Libvirt};
use crate::machines::sandbox::Sandbox;
use crate::support::parallel::{in_parallel, one_per_core};
use crate::support::wait::wait_for;

const HOSTS: [Libvirt; 3] = [Libvirt::V9, Libvirt::V11, Libvirt::V11];
/// Each image comes with what its users do once their VM is up, a case of `shell/golden-work.sh`.
const GOLDEN_IMAGES: [(&str, &str); 2] = [("classroom", "classroom"), ("lab", "16s")];
/// The last of them is a full copy.
const CLONES_PER_IMAGE: usize = 3;
const GUEST_MEMORY: Bytes = Bytes::mib(384);
/// Room for three guests.
const HOST_MEMORY: Bytes = Bytes::mib(1300);
/// It holds what the clones of one image read, and not what those of two do.
const CACHE_SIZE: Bytes = Bytes::mib(176);
/// A day passes in about a minute here. Four quiet epochs end a storm.
const EPOCH_SECONDS: u32 = 5;
/// These save an emulated guest some time, and change nothing that it reads from its disk.
const FASTER_EMULATION: &str = "mitigations=off init_on_alloc=0 cryptomgr.notests";
const BOOT_ID: &str = "cat /proc/sys/kernel/random/boot_id";
/// Writes a file past the guest's page cache and reads it back, until it is told to stop. It then leaves its rounds.
const SCRIBBLE: &str = "rm -f /run/stop /run/rounds; { round=0; cd /run; \
    until [ -e stop ]; do head -c 64k /dev/urandom >piece; place=$((round % 16)); \
    dd if=piece of=/var/tmp/scribble bs=64k seek=$place oflag=direct conv=notrunc,fsync status=none && \
    dd if=/var/tmp/scribble bs=64k skip=$place count=1 iflag=direct status=none | cmp -s - piece || { round=0; break; }; \
    round=$((round + 1)); sleep 0.5; done; echo $round >rounds; } >/dev/null 2>&1 &";
const END_SCRIBBLE: &str = "touch /run/stop; until [ -s /run/rounds ]; do sleep 0.2; done; rm /var/tmp/scribble; [ $(cat /run/rounds) -gt 0 ]";

struct Vm {
    guest: Guest,
    golden_image: &'static str,
    work: &'static str,
}

pub struct StormDemo {
    pub cluster: OrdinaryCluster,
    vms: Vec<Vm>,
    began: Instant,
}

impl StormDemo {
    /// Each new clone goes to the next host in turn. The seed picks the order of images and hosts, and that in which
    /// the users arrive.
    pub fn start(sandbox: Sandbox, seed: u64) -> Result<Self> {
        let began = Instant::now();
        let mut cluster =
            OrdinaryCluster::start(sandbox, &HOSTS, &GOLDEN_IMAGES.map(|(name, _)| name))?;
        cluster.site.host_memory = HOST_MEMORY;
        cluster.site.epoch_seconds = EPOCH_SECONDS;

        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut images = GOLDEN_IMAGES;
        images.shuffle(&mut random);
        let mut hosts: Vec<&Host> = cluster.site.hosts.iter().collect();
        hosts.shuffle(&mut random);
        let mut next_hosts = hosts.iter().cycle();
        let mut vms = Vec::new();
        for (golden_image, work) in images {
            for (number, host) in (1..=CLONES_PER_IMAGE).zip(&mut next_hosts) {
                let name = format!("{golden_image}{number}");
                let clone = CloneSpec {
                    name: &name,
                    golden_image,
                    is_full_copy: number == CLONES_PER_IMAGE,
                    memory: GUEST_MEMORY,
                    kernel_arguments: FASTER_EMULATION,
                    virt_install_options: &[],
                };
                let guest = cluster.define_clone(host, &clone)?;
                let kind = if clone.is_full_copy { "full copy" } else { "linked clone" };
                println!(
                    "virt-install defined {name} on {}, as a {kind} of {golden_image}.qcow2",
                    host.name
                );
                vms.push(Vm { guest, golden_image, work });
            }
        }
        cluster.refresh_pools()?;
        vms.shuffle(&mut random);
        Ok(Self { cluster, vms, began })
    }

    pub fn show(&mut self) -> Result<StormSavings> {
        let without_cache = self.find_sharing()?;
        self.put_images_behind_caches()?;
        self.shut_down_guests()?;

        self.step("Storm 2 finds the caches empty.");
        let from_empty_caches = self.storm()?;
        self.shut_down_guests()?;
        self.wait_for_quiet()?;

        self.step("Storm 3 shows what the caches give alone. Nobody empties them, now or later.");
        let cache_alone = self.storm()?;
        self.wait_for_quiet()?;
        let history = self.history()?;

        let (plan_id, forecast) = self.carry_out_plan()?;
        self.shut_down_guests()?;

        self.step("Storm 4 finds in the caches what the first placement left there.");
        let first_after_plan = self.storm()?;
        self.shut_down_guests()?;
        self.wait_for_quiet()?;
        self.kindred(&format!("history {plan_id}"))?;

        self.step("Storm 5 is to the plan what storm 3 was to the cache: it shows what is saved from now on.");
        let after_plan = self.storm()?;
        self.leave_caches()?;

        self.step("What the storage server read in each storm, by its own log: images, overlays and digests.");
        let savings = StormSavings {
            without_cache,
            from_empty_caches,
            cache_alone,
            first_after_plan,
            after_plan,
            forecast,
        };
        println!("{savings}");
        self.describe_sizes(&history)?;
        Ok(savings)
    }

    /// Returns what the first storm read.
    fn find_sharing(&self) -> Result<Bytes> {
        self.step("Setting Kindred up, with no cache yet. The golden images have the agent's package installed.");
        self.cluster.site.install_kindred(&run_and_print, "")?;
        self.kindred_for_each_vm("enroll VM")?;
        // Kindred takes a VM that it has never seen idle for one that always reads.
        self.cluster.site.json("plan --wait")?;
        self.cluster.site.json("plan --wait")?;
        self.step("Storm 1: the users arrive, switch their guests on and start programs. The agents report the reads.");
        let read = self.storm()?;
        self.wait_for_quiet()?;
        self.kindred("sharing --storms")?;
        self.kindred("plan")?;
        Ok(read)
    }

    fn put_images_behind_caches(&mut self) -> Result<()> {
        self.step(&format!(
            "Each host gets a kindred-cache of {CACHE_SIZE}, and one command puts the running guests behind them."
        ));
        self.cluster.site.start_plain_caches(CACHE_SIZE)?;
        self.kindred_while_guests_write("cache attach --all --yes")?;
        self.progress("Waiting for the digests.");
        wait_for("the digests", || {
            std::thread::sleep(std::time::Duration::from_secs(1));
            let status = self.cluster.site.json("cache status")?;
            let mut disks = status["disks"].as_array().into_iter().flatten();
            ensure!(disks.all(|disk| disk["digests"] == "complete"), "{status}");
            Ok(())
        })?;
        self.kindred("cache status")
    }

    fn kindred_while_guests_write(&self, line: &str) -> Result<()> {
        let boot_ids =
            self.in_each_vm(|vm, host| vm.guest.run(host, &format!("{BOOT_ID}; {SCRIBBLE}")))?;
        self.kindred(line)?;
        let after =
            self.in_each_vm(|vm, host| vm.guest.run(host, &format!("{BOOT_ID}; {END_SCRIBBLE}")))?;
        ensure!(after == boot_ids, "a guest has rebooted");
        println!("No guest rebooted, and each read back what it wrote meanwhile.");
        Ok(())
    }

    fn leave_caches(&self) -> Result<()> {
        self.step("Leaving takes one command too.");
        self.kindred_while_guests_write("cache detach --all")?;
        self.shut_down_guests()?;
        self.cluster.check_images(self.vms.len(), GOLDEN_IMAGES.len())?;
        println!("Each guest has its one image again, and `qemu-img check` finds no fault in any.");
        Ok(())
    }

    /// Approves the waiting plan, and checks that its migrations were live.
    fn carry_out_plan(&self) -> Result<(i64, StormForecast)> {
        self.step("The storm has come back, so Kindred plans for the next one.");
        let plan = self.cluster.site.json("plan --wait")?;
        self.kindred("plan")?;
        let id = plan["id"].as_i64().context("the plan has no moves")?;
        let forecasts: Vec<StormForecast> = serde_json::from_value(plan["storms"].clone())?;
        let whole = forecasts.into_iter().find(|storm| storm.vms.len() == self.vms.len());
        let forecast = whole.context("the plan foresees no storm of all the guests")?;

        let boot_ids = self.in_each_vm(|vm, host| vm.guest.run(host, BOOT_ID))?;
        self.kindred(&format!("approve {id}"))?;
        let boot_ids_after = self.in_each_vm(|vm, host| vm.guest.run(host, BOOT_ID))?;
        ensure!(boot_ids_after == boot_ids, "a guest has rebooted");
        println!();
        for host in &self.cluster.site.hosts {
            let running = host.domains("--state-running")?;
            let names = if running.is_empty() { "nothing".to_owned() } else { running.join(" ") };
            println!("{} runs {names}", host.name);
        }
        println!("No guest rebooted.");
        Ok((id, forecast))
    }

    fn shut_down_guests(&self) -> Result<()> {
        self.progress("Shutting the guests down.");
        one_per_core(self.placement()?, |(vm, host)| shut_down(&vm.guest, host))
    }

    /// Starts every guest and has it do its work. Returns what the storage server read meanwhile.
    ///
    /// A guest starts when a core is free, because emulated guests that take turns on one need far more of its time.
    fn storm(&self) -> Result<Bytes> {
        self.progress("Starting the guests.");
        let start_and_work = |(vm, host): (&Vm, &Host)| {
            vm.guest.boot(host)?;
            self.progress(&format!("{} has booted on {}.", vm.guest.name, host.name));
            vm.guest.run(host, &format!("work {}", vm.work))?;
            self.progress(&format!("{} has run its programs.", vm.guest.name));
            Ok(())
        };
        let placed = self.placement()?;
        let read =
            self.cluster.shared.bytes_read_during(|| one_per_core(placed, start_and_work))?;
        self.progress(&format!("The storage server read {read}."));
        Ok(read)
    }

    fn wait_for_quiet(&self) -> Result<()> {
        self.progress("Waiting until Kindred has seen the storm end.");
        wait_for("the storm's end", || {
            self.cluster.site.json("plan --wait")?;
            let bursting = self.history()?.bursting;
            ensure!(bursting.is_empty(), "{bursting:?} still read");
            Ok(())
        })
    }

    fn history(&self) -> Result<SharingHistory> {
        let snapshot = self.cluster.site.json("snapshot")?;
        let history: Option<SharingHistory> = serde_json::from_value(snapshot["history"].clone())?;
        Ok(history.unwrap_or_default())
    }

    /// The caches' size beside that of the data, which decides how much a plan can add.
    fn describe_sizes(&self, history: &SharingHistory) -> Result<()> {
        let storm = history.storms.iter().max_by_key(|storm| storm.times_seen);
        let classes = &storm.context("Kindred remembers no storm")?.sharing;
        println!(
            "Each host's cache holds {CACHE_SIZE}. The distinct data of a storm, by Kindred's samples:"
        );
        let describe = |what: &str, is_counted: &dyn Fn(&Vm) -> bool| {
            let counted = self.vms.iter().filter(|vm| is_counted(vm));
            let data = read_by_any(classes, &counted.map(|vm| vm.guest.name.as_str()).collect());
            let percent = 100.0 * CACHE_SIZE.get() as f64 / data.get() as f64;
            println!("  {what:<28}{data:>10}   a cache is {percent:.0}% of that");
        };
        for (name, _) in GOLDEN_IMAGES {
            describe(&format!("The clones of {name}"), &|vm| vm.golden_image == name);
        }
        describe("All guests", &|_| true);
        println!("No host keeps the shared folder in its page cache, with or without Kindred.");
        Ok(())
    }

    /// Each VM, with the host on which libvirt has it.
    fn placement(&self) -> Result<Vec<(&Vm, &Host)>> {
        let hosts = &self.cluster.site.hosts;
        let domains = in_parallel(hosts, |host| host.domains("--all"))?;
        let mut placed = Vec::new();
        for vm in &self.vms {
            let name = &vm.guest.name;
            let holders: Vec<_> =
                hosts.iter().zip(&domains).filter(|(_, names)| names.contains(name)).collect();
            let [(host, _)] = holders[..] else {
                bail!("{name} is defined on {} hosts", holders.len())
            };
            placed.push((vm, host));
        }
        Ok(placed)
    }

    /// Runs `action` for all VMs at once.
    fn in_each_vm<T: Send>(
        &self,
        action: impl Fn(&Vm, &Host) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        in_parallel(self.placement()?, |(vm, host)| action(vm, host))
    }

    fn kindred(&self, line: &str) -> Result<()> {
        self.cluster.site.run_kindred(&run_on_terminal, line).map(drop)
    }

    /// Runs the command once for each VM, with its name in place of `VM`.
    fn kindred_for_each_vm(&self, line: &str) -> Result<()> {
        for vm in &self.vms {
            self.cluster.site.run_kindred(&run_and_print, &line.replace("VM", &vm.guest.name))?;
        }
        Ok(())
    }

    fn step(&self, text: &str) {
        narrate(&format!("{} {text}", self.clock()));
    }

    fn progress(&self, text: &str) {
        println!("  {} {text}", self.clock());
    }

    fn clock(&self) -> String {
        let seconds = self.began.elapsed().as_secs();
        format!("[{}:{:02}]", seconds / 60, seconds % 60)
    }
}

/// The distinct data that one or more of these VMs read.
fn read_by_any(classes: &[SharingClass], names: &BTreeSet<&str>) -> Bytes {
    let is_read = |class: &&SharingClass| class.vms.iter().any(|vm| names.contains(vm.as_str()));
    classes.iter().filter(is_read).map(|class| class.blocks).sum::<Blocks>().bytes()
}
