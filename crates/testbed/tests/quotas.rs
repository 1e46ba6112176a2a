//! Quotas in the real cache and store, and from the plan to the undoing with real guests.

use std::fs;

use anyhow::{Context, Result, bail, ensure};
use datapath::nbd::client::Client;
use model::inventory::{CacheExports, CachedDisk};
use model::{Bytes, CacheLevels, MissRatio};
use protocol::cache::{Request, Response, Sockets, VmQuota, VmUsage};
use serde_json::{Value, json};
use testbed::cluster::site::{Site, run_quietly};
use testbed::data_path::rig::{Cache, Rig, read_all, uri};
use testbed::machines::guest::{GUEST_MEMORY, Guest};
use testbed::machines::load::{self, IoProfile};
use testbed::machines::sandbox::Sandbox;
use testbed::support::parallel::in_parallel;
use testbed::support::programs::Process;
use testbed::support::random_data::random_bytes;
use testbed::support::wait::wait_for;

/// Both caches have 4 MiB. VM 1 has an image of 5 MiB, and VM 2 one of 12.
struct TwoVms {
    sockets: Sockets,
    store: Process,
    _cache: Cache,
    rig: Rig,
}

impl TwoVms {
    fn start() -> Result<Self> {
        let rig = Rig::new()?;
        let store = Self::store(&rig)?;
        let cache = rig.start_cache("cache", "4M")?;
        let sockets = Sockets(cache.socket.clone());
        for (vm, mib) in [(1, 5), (2, 12)] {
            fs::write(rig.image(&vm.to_string()), random_bytes(vm, mib << 20))?;
            let disks = vec![CachedDisk {
                image: vm.to_string(),
                read_only: false,
                is_device: false,
                is_shareable: Some(false),
            }];
            sockets.ask(&Request::Prepare(CacheExports {
                vm: u128::from(vm).into(),
                name: "vm".parse()?,
                tenant: None,
                disks,
            }))?;
        }
        Ok(Self { sockets, store, _cache: cache, rig })
    }

    fn store(rig: &Rig) -> Result<Process> {
        rig.spawn(rig.store_command()?.args([
            "--listen",
            &rig.store_address(),
            "--cache-size",
            "4M",
        ]))
    }

    /// Gives each VM so many KiB of both caches.
    fn give(&self, quotas: [u64; 2], levels: CacheLevels) -> Result<()> {
        let store = self.sockets.status()?.stores.pop().flatten().context("no store")?;
        let quotas = quotas.map(Bytes::kib).into_iter().zip(1..).map(|(size, vm)| VmQuota {
            vm: vm.into(),
            host_cache: size,
            store: store.clone(),
            store_cache: size,
            disk_percent: 50.0,
            levels,
        });
        Ok(self.sockets.ask(&Request::Quotas(quotas.collect())).map(drop)?)
    }

    /// Each VM reads all of its image, at the same time. Returns what VM 1 used.
    fn pass(&self) -> Result<VmUsage> {
        in_parallel([1, 2], |vm: u64| {
            let mut client =
                Client::connect(&uri(&self.sockets.of_vm(u128::from(vm).into()), &vm.to_string()))?;
            let content = read_all(&mut client, 64 << 10)?;
            ensure!(content == random_bytes(vm, content.len()), "VM {vm} read wrong bytes");
            Ok(())
        })?;
        let Response::Usage(mut usage) = self.sockets.ask(&Request::Usage)? else {
            bail!("no usage")
        };
        Ok(usage.vms.remove(0))
    }

    fn warm_pass(&self) -> Result<VmUsage> {
        self.pass().and_then(|_| self.pass()).and_then(|_| self.pass())
    }
}

#[test]
fn a_loop_that_fits_neither_cache_stays_off_the_disk_with_demotion_whatever_its_neighbour_does() {
    let mut both = TwoVms::start().unwrap();
    both.give([3072, 512], CacheLevels::Lru).unwrap();
    let lru = both.warm_pass().unwrap();
    assert_eq!(
        (lru.charged, lru.disks[0].1.read, lru.reads.bytes),
        (Bytes::mib(3), Bytes::mib(5), Bytes::mib(5))
    );

    both.give([3072, 512], CacheLevels::Demote).unwrap();
    let demoting = both.warm_pass().unwrap();
    assert_eq!(demoting.disks[0].1.read, Bytes::ZERO);
    let [small, large] =
        [3, 7].map(|mib| MissRatio::at(&demoting.miss_ratios(), f64::from(mib << 20)));
    assert!(small > 0.8 && large < 0.05, "{:?}", demoting.miss_ratios);

    // A store that starts anew gets its quotas from the cache.
    drop(both.store);
    both.store = TwoVms::store(&both.rig).unwrap();
    assert_eq!(both.warm_pass().unwrap().disks[0].1.read, Bytes::ZERO);
}

/// On each datastore, one guest with a single read outstanding and one with sixteen.
const GUESTS: [(&str, u32); 4] =
    [("cached-light", 1), ("cached-heavy", 16), ("plain-light", 1), ("plain-heavy", 16)];

fn guests_on_slow_disks() -> Result<(Site, Vec<Guest>)> {
    let mut site = Site::start(Sandbox::temporary()?, 1)?;
    site.epoch_seconds = 5;
    site.settings =
        "[storage]\nsample_seconds = 1\nwindow_seconds = 60\n[moves]\nretry_seconds = 1\n[quotas]\ntrial_seconds = 3\n"
            .to_owned();
    let plain = site.add_nbd_datastore("plain", 10)?;
    site.settings += "performance = 0.095\n[[disk_rules]]\nkind = 'ignore'\ndisks = ['*']\n";
    site.settings += "[[quotas.goals]]\nvms = ['cached-l*']\nweight = 10\n";
    site.policy += "quotas = true\n";
    let image = load::image(site.sandbox.folder())?;
    let mut guests = Vec::new();
    for (name, _) in GUESTS {
        let disk = if name.starts_with("plain") {
            plain.add_disk(name, Bytes::mib(16), "vda")?
        } else {
            fs::File::create(site.disks().join(name))?.set_len(16 << 20)?;
            Site::disk_xml(name, "vda")
        };
        guests.push(Guest::define(&site.hosts[0], &image, name, GUEST_MEMORY, &disk, "")?);
    }
    site.slow_store_down(&["cached-light", "cached-heavy"], 10)?;
    site.start_store()?;
    site.start_caches(Bytes::mib(2))?;
    site.install_kindred(&run_quietly, "")?;
    site.json("cache attach cached-light vda --unchecked")?;
    site.json("cache attach cached-heavy vda --unchecked")?;
    in_parallel(guests.iter().zip(GUESTS).zip(1..), |((guest, (_, depth)), seed)| {
        let kind = IoProfile {
            name: "",
            outstanding: [depth; 2],
            size: Bytes::kib(4),
            read_percent: 100,
            random_percent: 100,
        };
        guest
            .boot(&site.hosts[0])
            .and_then(|()| load::start(guest, &site.hosts[0], 16, &[("vda", kind, seed)]))
    })?;
    Ok((site, guests))
}

#[test]
#[ignore = "slow"]
fn planned_quotas_are_undone_when_latency_rises_and_kept_when_it_falls_needs_root() {
    let (site, guests) = guests_on_slow_disks().unwrap();
    let host = &site.hosts[0];
    let show = |line: &str| println!("{}", site.run_kindred(&run_quietly, line).unwrap());
    let approve = |vms: &[&str]| {
        let plan = wait_for("quotas", || {
            let plan = site.json("plan --wait")?;
            ensure!(vms.iter().all(|vm| plan["quota_changes"].to_string().contains(vm)), "{plan}");
            show("plan");
            site.json(&format!("approve {}", plan["id"]))
        });
        plan.unwrap()["id"].to_string()
    };
    let trial_result = |plan: &str| -> Value {
        let measured = || {
            Some(site.json(&format!("history {plan}")).ok()?["measured_quotas"].take())
                .filter(Value::is_object)
        };
        let trial_result =
            wait_for("the trial to end", || measured().context("it goes on")).unwrap();
        ["status", &format!("history {plan}")].into_iter().for_each(show);
        trial_result
    };
    let is_limited =
        || host.virsh(&["dumpxml", "plain-heavy"]).unwrap().contains("<read_iops_sec>");

    assert!(!is_limited());
    let first = approve(&GUESTS.map(|(name, _)| name));
    assert!(is_limited());
    let flood = "for n in $(seq 24); do while [ ! -e /tmp/calm ]; do dd if=/dev/vda of=/dev/null bs=4k iflag=direct skip=$((RANDOM % 4000)) count=20; done >/dev/null 2>&1 & done";
    guests[0].run(host, flood).unwrap();
    assert_eq!(trial_result(&first)["undone"], true);
    guests[0].run(host, "touch /tmp/calm").unwrap();
    wait_for("the limit to go", || (!is_limited()).then_some(()).context("it holds")).unwrap();
    assert!(
        site.json("status").unwrap()["vms"]
            .as_array()
            .unwrap()
            .iter()
            .all(|vm| vm["quota"].is_null())
    );

    let kept = trial_result(&approve(&["plain-heavy"]));
    let [before, after] = [0, 1].map(|side| kept["latency_ms"][side].as_f64().unwrap());
    assert!(kept["undone"] == json!(false) && after < before, "{kept}");
    // Quotas outlast the manager, and come back after the VM has lost its limit.
    site.restart("manager").unwrap();
    host.virsh(&["blkdeviotune", "plain-heavy", "vda", "--live", "--read-iops-sec", "0"]).unwrap();
    wait_for("the limit to come back", || is_limited().then_some(()).context("it is gone"))
        .unwrap();
    in_parallel(&guests, |guest| load::counters(guest, host)).unwrap();
}
