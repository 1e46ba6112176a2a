//! Real migrations that last, beside the jobs of others and beside a QEMU that hangs.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use model::Bytes;
use serde_json::{Value, json};
use testbed::cluster::site::{Site, run_quietly};
use testbed::machines::guest::{BootImage, GUEST_MEMORY, Guest};
use testbed::machines::host::{Host, Libvirt};
use testbed::machines::sandbox::Sandbox;
use testbed::support::parallel::in_parallel;
use testbed::support::wait::wait_for;

const VMS: [&str; 2] = ["a", "b"];

/// Two hosts, with the guests on the first.
struct Pair {
    site: Site,
    guests: Vec<Guest>,
}

impl Pair {
    fn start(version: Libvirt, memory: Bytes, settings: &str) -> Result<Self> {
        let mut site = Site::start_with_libvirt(Sandbox::temporary()?, &[version; 2])?;
        site.epoch_seconds = 5;
        site.settings = format!("{settings}\n[storage]\nsample_seconds = 2\n");
        site.install_kindred(&run_quietly, "")?;
        let image = BootImage::build(site.sandbox.folder(), &[], &[])?;
        let guests = in_parallel(VMS, |name| {
            let host = &site.hosts[0];
            let file = format!("{name}.img");
            fs::write(site.disks().join(&file), vec![7; 4 << 20])?;
            let guest =
                Guest::define(host, &image, name, memory, &Site::disk_xml(&file, "vda"), "")?;
            guest.boot(host)?;
            Ok(guest)
        })?;
        Ok(Self { site, guests })
    }

    fn source(&self) -> &Host {
        &self.site.hosts[0]
    }

    fn set_speed(&self, host: usize, mib_per_second: u32) -> Result<()> {
        let speed = mib_per_second.to_string();
        for vm in self.site.hosts[host].domains("--state-running")? {
            self.site.hosts[host].virsh(&["migrate-setspeed", &vm, &speed])?;
        }
        Ok(())
    }

    /// Pages of zeroes migrate in no time.
    fn fill_memory(&self, guests: &[Guest], amount: Bytes) -> Result<()> {
        let fill = format!(
            "mount -t tmpfs -o size=95% fill /data; dd if=/dev/urandom of=/tmp/piece bs=1M count=1;
             for n in $(seq {}); do cp /tmp/piece /data/$n; done",
            amount.get() >> 20
        );
        in_parallel(guests, |guest| guest.run(self.source(), &fill)).map(drop)
    }

    /// Returns the plan's number.
    fn drain(&self, host: &str) -> Result<String> {
        let plan = self.site.json(&format!("drain {host}"))?;
        let id = plan["id"].as_i64().with_context(|| plan.to_string())?;
        self.site.json(&format!("approve {id} --no-wait"))?;
        Ok(id.to_string())
    }

    fn history(&self, plan: &str) -> Result<Value> {
        self.site.json(&format!("history {plan}"))
    }

    fn until(&self, plan: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        wait_for("the plan", || {
            std::thread::sleep(Duration::from_millis(150));
            let record = self.history(plan)?;
            ensure!(holds(&record), "{record}");
            Ok(record)
        })
    }

    fn end_of(&self, plan: &str) -> Result<Value> {
        self.until(plan, |record| record["state"] != "running")
    }

    fn until_both_are_copying(&self, plan: &str) -> Result<Value> {
        self.until(plan, |record| {
            (0..2).all(|step| record["steps"][step]["progress"]["seconds_left"].is_u64())
        })
    }

    /// Returns how long `kindred status` took.
    fn assert_online(&self) -> Result<Duration> {
        let asked_at = Instant::now();
        let status = self.site.json("status")?;
        let is_online = |host: usize| status["hosts"][host]["state"] != "offline";
        ensure!(is_online(0) && is_online(1), "{status}");
        Ok(asked_at.elapsed())
    }

    /// Returns the hosts of the two VMs, once libvirt has each on one alone.
    fn placement(&self) -> Result<Vec<usize>> {
        Ok(self.site.placement()?.into_values().collect())
    }

    /// Follows the plan to its end. Returns it, and the longest that `kindred status` took.
    fn follow(&self, plan: &str) -> Result<(Value, Duration)> {
        let mut slowest = Duration::ZERO;
        loop {
            slowest = slowest.max(self.assert_online()?);
            let record = self.history(plan)?;
            if record["state"] != "running" {
                return Ok((record, slowest));
            }
            std::thread::sleep(Duration::from_secs(1));
        }
    }

    /// Returns by how much Kindred's figure differs from libvirt's, which is read before and after it.
    fn assert_progress_is_libvirts(&self, plan: &str) -> Result<Bytes> {
        let vm = self.history(plan)?["moves"][0]["vm"].as_str().context("no move")?.to_owned();
        let by_libvirt = || -> Result<u64> {
            let report = self.source().virsh(&["domjobinfo", &vm, "--rawstats"])?;
            let figure = |name: &str| -> Result<u64> {
                let value = report.lines().find_map(|line| line.strip_prefix(name));
                Ok(value.context("no job")?.trim().parse()?)
            };
            Ok(figure("data_total:")? - figure("data_remaining:")?)
        };
        let before = by_libvirt()?;
        let done = |record: &Value| record["steps"][0]["progress"]["done_bytes"].as_u64();
        let record = self.until(plan, |record| done(record) >= Some(before))?;
        let shown = done(&record).context("no progress")?;
        let after = by_libvirt()?;
        ensure!(shown <= after, "{shown} is past libvirt's {after}");
        let text = self.site.run_kindred(&run_quietly, &format!("history {plan}"))?;
        ensure!(text.contains("/s, "), "{text}");
        Ok(Bytes::new(after - shown))
    }

    fn signal_qemu(&self, host: usize, vm: &str, signal: &str) -> Result<()> {
        let script = r#"kill -"$2" "$(cat "/run/libvirt/qemu/$1.pid")""#;
        self.site.hosts[host].machine.script(script, &[vm.as_ref(), signal.as_ref()]).map(drop)
    }
}

fn states(record: &Value) -> Vec<&str> {
    let steps = record["steps"].as_array().expect("steps");
    steps.iter().filter_map(|step| step["state"].as_str()).collect()
}

fn step_of<'a>(record: &'a Value, vm: &str) -> &'a Value {
    let moves = record["moves"].as_array().expect("moves");
    &record["steps"][moves.iter().position(|step| step["vm"] == vm).expect("its move")]
}

fn seconds_of(step: &Value) -> f64 {
    let time = |key: &str| step[key].as_str().expect("a time").parse::<jiff::Timestamp>();
    time("ended_at")
        .expect("a time")
        .duration_since(time("started_at").expect("a time"))
        .as_secs_f64()
}

fn slow_migrations_are_followed_and_cancelled(version: Libvirt) -> Result<()> {
    let pair = Pair::start(version, GUEST_MEMORY, "")?;
    pair.set_speed(0, 1)?;
    let plan = pair.drain("h1")?;
    pair.until_both_are_copying(&plan)?;
    // More looks than one connection has slots, each of which once waited for the incoming QEMUs.
    in_parallel(0..8, |_| pair.site.json("datastores"))?;
    pair.assert_online()?;
    pair.assert_progress_is_libvirts(&plan)?;
    let record = pair.until_both_are_copying(&plan)?;
    assert!(record["steps"][0]["times_out_in_seconds"].is_null(), "{record}");

    // The new node has to tell that these jobs are the plan's.
    pair.site.restart("h1")?;
    pair.site.wait_for_status("hosts", |host| host["state"] != "offline")?;
    pair.site.json(&format!("cancel {plan}"))?;
    let record = pair.until(&plan, |record| states(record) == ["skipped"; 2])?;
    assert_eq!(pair.end_of(&plan)?["state"], "cancelled", "{record}");
    assert_eq!(pair.placement()?, [0, 0]);

    let next = pair.site.json("plan --wait")?;
    assert_eq!(next["moves"], json!([]), "{next}");
    pair.set_speed(0, 1000)?;
    assert_eq!(pair.end_of(&pair.drain("h1")?)?["state"], "done");
    assert_eq!(pair.placement()?, [1, 1]);
    Ok(())
}

#[test]
fn slow_migrations_are_followed_and_cancelled_on_libvirt_9_needs_root() {
    slow_migrations_are_followed_and_cancelled(Libvirt::V9).unwrap();
}

#[test]
fn slow_migrations_are_followed_and_cancelled_on_libvirt_11_needs_root() {
    slow_migrations_are_followed_and_cancelled(Libvirt::V11).unwrap();
}

#[test]
fn a_stalled_migration_shows_no_rate_and_can_be_followed_to_its_end_needs_root() {
    let pair = Pair::start(Libvirt::V9, GUEST_MEMORY, "").unwrap();
    pair.set_speed(0, 1).unwrap();
    let plan = pair.drain("h1").unwrap();
    pair.until_both_are_copying(&plan).unwrap();
    pair.signal_qemu(1, "a", "STOP").unwrap();
    pair.source().virsh(&["migrate-setspeed", "a", "1000"]).unwrap();
    let stall = "h2, as the migration makes no headway";
    let record = pair.until(&plan, |record| step_of(record, "a")["waits_for"] == stall).unwrap();
    assert!(step_of(&record, "a")["progress"]["bytes_per_second"].is_null(), "{record}");
    let reasons = pair.site.json("why a").unwrap()["reasons"].to_string();
    assert!(reasons.contains(stall), "{reasons}");

    pair.signal_qemu(1, "a", "CONT").unwrap();
    pair.source().virsh(&["migrate-setspeed", "b", "1000"]).ok();
    assert_eq!(pair.site.json(&format!("history {plan} --wait")).unwrap()["state"], "done");
    assert_eq!(pair.site.json("history --wait").unwrap()["id"].to_string(), plan);
    assert_eq!(pair.placement().unwrap(), [1, 1]);
}

#[test]
fn a_vm_that_is_suspended_on_its_way_stays_on_its_source_and_shows_its_rate_needs_root() {
    let pair = Pair::start(Libvirt::V9, GUEST_MEMORY, "").unwrap();
    pair.set_speed(0, 1000).unwrap();
    pair.end_of(&pair.drain("h1").unwrap()).unwrap();
    pair.site.json("drain h1 --undo").unwrap();
    // The target comes first by name, and both ends will show the VM as paused for a migration.
    pair.set_speed(1, 1).unwrap();
    let plan = pair.drain("h2").unwrap();
    pair.until_both_are_copying(&plan).unwrap();
    pair.site.json("drain h2 --undo").unwrap();
    pair.site.hosts[1].virsh(&["suspend", "a"]).unwrap();
    std::thread::sleep(Duration::from_secs(5));
    pair.until_both_are_copying(&plan).unwrap();
    let status = pair.site.json("status").unwrap();
    assert_eq!(status["vms"][0]["host"], "h2", "{status}");

    pair.set_speed(1, 1000).unwrap();
    pair.site.hosts[1].virsh(&["migrate-setspeed", "a", "1000"]).unwrap();
    assert_eq!(pair.end_of(&plan).unwrap()["state"], "done");
    assert_eq!(pair.site.hosts[0].domains("--state-running").unwrap().len(), 2);
}

#[test]
fn a_migration_that_is_too_slow_for_its_time_out_says_so_in_time_needs_root() {
    let pair = Pair::start(Libvirt::V9, GUEST_MEMORY, "[moves]\ntimeout_seconds = 90").unwrap();
    pair.set_speed(0, 1).unwrap();
    let plan = pair.drain("h1").unwrap();
    let is_warned = |step: &Value| {
        let allowed = step["times_out_in_seconds"].as_u64();
        allowed.is_some_and(|allowed| step["progress"]["seconds_left"].as_u64() > Some(allowed))
    };
    pair.until(&plan, |record| is_warned(&record["steps"][0])).unwrap();
    let history = pair.site.run_kindred(&run_quietly, &format!("history {plan}")).unwrap();
    assert!(history.contains("but it times out in"), "{history}");

    pair.set_speed(0, 1000).unwrap();
    assert_eq!(pair.end_of(&plan).unwrap()["state"], "done");
}

#[test]
fn a_waiting_plan_gives_way_when_its_vm_stops_needs_root() {
    let pair = Pair::start(Libvirt::V9, GUEST_MEMORY, "").unwrap();
    let live = pair.site.json("drain h1").unwrap()["id"].to_string();
    pair.source().virsh(&["destroy", "a"]).unwrap();
    pair.until(&live, |record| record["state"] == "superseded").unwrap();
    let cause = "one of the plan's VMs has stopped";
    let history = pair.site.run_kindred(&run_quietly, &format!("history {live}")).unwrap();
    assert!(history.contains(&format!("not made: {cause}")), "{history}");
    let refusal = pair.site.run_kindred(&run_quietly, &format!("approve {live}")).unwrap_err();
    assert!(format!("{refusal:#}").contains(cause), "{refusal:#}");
    let plan = pair.site.json("plan --wait").unwrap();
    assert_eq!(plan["moved_bytes"], GUEST_MEMORY.get());
    assert_eq!(pair.site.json(&format!("approve {}", plan["id"])).unwrap()["state"], "done");
}

#[test]
fn a_backup_outlives_a_move_and_its_cancel_and_the_move_then_follows_it_needs_root() {
    let pair = Pair::start(Libvirt::V9, GUEST_MEMORY, "").unwrap();
    let host = pair.source();
    let request = pair.site.sandbox.folder().join("backup.xml");
    let backup = "<domainbackup mode='pull'><server transport='unix' socket='/run/backup.sock'/>
        <disks><disk name='vda' type='file'><scratch file='/run/scratch.qcow2'/></disk></disks></domainbackup>";
    fs::write(&request, backup).unwrap();
    host.virsh(&["backup-begin", "a", &request.to_string_lossy()]).unwrap();
    let waits = |record: &Value| {
        step_of(record, "a")["waits_for"] == "a backup that someone else has started"
    };

    let plan = pair.drain("h1").unwrap();
    pair.until(&plan, |record| waits(record) && step_of(record, "b")["state"] == "done").unwrap();
    pair.site.json(&format!("cancel {plan}")).unwrap();
    assert_eq!(pair.end_of(&plan).unwrap()["state"], "cancelled");
    let vms = pair.site.json("status").unwrap()["vms"].to_string();
    assert!(vms.contains(&format!("its move in plan {plan} was cancelled")), "{vms}");
    let plan = pair.drain("h1").unwrap();
    pair.until(&plan, waits).unwrap();
    host.virsh(&["backup-dumpxml", "a"]).expect("the backup goes on");

    host.virsh(&["domjobabort", "a"]).unwrap();
    assert_eq!(pair.end_of(&plan).unwrap()["state"], "done");
    assert_eq!(pair.placement().unwrap(), [1, 1]);
}

#[test]
fn a_cancel_leaves_a_migration_alone_that_an_operator_has_started_in_place_of_ours_needs_root() {
    let pair = Pair::start(Libvirt::V9, GUEST_MEMORY, "").unwrap();
    let host = pair.source();
    pair.set_speed(0, 1).unwrap();
    let plan = pair.drain("h1").unwrap();
    pair.until_both_are_copying(&plan).unwrap();
    pair.site.kill("h1").unwrap();
    // A job that begins within two seconds of ours cannot be told from it.
    std::thread::sleep(Duration::from_secs(3));
    host.virsh(&["domjobabort", "a"]).unwrap();
    wait_for("the abort", || {
        ensure!(pair.site.hosts[1].domains("--all")? == ["b"]);
        Ok(())
    })
    .unwrap();

    let target = format!("qemu+tcp://{}/system", pair.site.hosts[1].address);
    let by_hand = ["migrate", "--live", "--p2p", "--persistent", "--undefinesource", "a", &target];
    std::thread::scope(|scope| {
        let migration = scope.spawn(|| host.virsh(&by_hand));
        wait_for("the operator's migration", || pair.site.hosts[1].virsh(&["domstate", "a"]))
            .unwrap();
        pair.site.json(&format!("cancel {plan}")).unwrap();
        pair.site.restart("h1").unwrap();
        pair.until(&plan, |record| {
            step_of(record, "b")["state"] == "skipped"
                && step_of(record, "a")["waits_for"] == "a migration that someone else has started"
        })
        .unwrap();
        host.virsh(&["migrate-setspeed", "a", "1000"]).unwrap();
        migration.join().unwrap().expect("it arrives");
    });
    let record = pair.until(&plan, |record| step_of(record, "a")["state"] == "done").unwrap();
    assert_eq!(step_of(&record, "a")["detail"], "by a migration that someone else started");
    assert_eq!(pair.placement().unwrap(), [1, 0]);
}

fn a_stopped_qemu_leaves_its_neighbour_drainable(version: Libvirt) -> Result<()> {
    let pair = Pair::start(version, GUEST_MEMORY, "")?;
    let plan = pair.site.json("drain h1")?["id"].to_string();
    pair.signal_qemu(0, "a", "STOP")?;
    pair.site.json(&format!("approve {plan} --no-wait"))?;
    let (record, _) = pair.follow(&plan)?;
    assert_eq!(step_of(&record, "a")["detail"], "its QEMU does not answer", "{record}");
    assert_eq!(pair.placement()?, [0, 1]);

    // A node that has never seen the VM well.
    pair.site.restart("h1")?;
    pair.site.restart("manager")?;
    pair.site.wait_for_status("hosts", |host| host["problem"].is_null())?;
    let hangs = |vm: &Value| vm["immovable"] == "its QEMU does not answer";
    pair.site.wait_for_status("vms", |vm| hangs(vm) == (vm["name"] == "a"))?;
    assert_eq!(pair.site.json("status")?["hosts"][0]["used_bytes"], GUEST_MEMORY.get());
    let diagnosis =
        format!("{:#}", pair.site.run_kindred(&run_quietly, "doctor").expect_err("a fault"));
    assert!(diagnosis.contains("On h1, QEMU or libvirt does not answer for a."), "{diagnosis}");

    pair.signal_qemu(0, "a", "CONT")?;
    pair.site.wait_for_status("vms", |vm| vm["immovable"].is_null())?;
    assert_eq!(pair.end_of(&pair.drain("h1")?)?["state"], "done");
    Ok(())
}

#[test]
fn a_stopped_qemu_leaves_its_neighbour_drainable_on_libvirt_9_needs_root() {
    a_stopped_qemu_leaves_its_neighbour_drainable(Libvirt::V9).unwrap();
}

#[test]
fn a_stopped_qemu_leaves_its_neighbour_drainable_on_libvirt_11_needs_root() {
    a_stopped_qemu_leaves_its_neighbour_drainable(Libvirt::V11).unwrap();
}

/// It prints the figures of docs/benchmarks.md.
fn migrations_of_minutes(version: Libvirt) -> Result<()> {
    let pair = Pair::start(version, Bytes::mib(256), "[moves]\ntimeout_seconds = 125")?;
    pair.fill_memory(&pair.guests, Bytes::mib(100))?;
    pair.set_speed(0, 1)?;
    let plan = pair.drain("h1")?;
    pair.until_both_are_copying(&plan)?;
    let lag = pair.assert_progress_is_libvirts(&plan)?;
    let (record, slowest_then) = pair.follow(&plan)?;
    assert_eq!(states(&record), ["failed"; 2], "{record}");
    assert!(record["steps"][0]["detail"].to_string().contains("longer than 125 s"), "{record}");
    assert_eq!(pair.placement()?, [0, 0]);
    let overrun = seconds_of(&record["steps"][0]).max(seconds_of(&record["steps"][1])) - 125.0;

    let settings = pair.site.sandbox.folder().join("manager/kindred.toml");
    fs::write(&settings, fs::read_to_string(&settings)?.replace("timeout_seconds = 125", ""))?;
    pair.site.restart("manager")?;
    pair.site.wait_for_status("hosts", |host| host["state"] != "offline")?;
    pair.site.json("retry")?;
    let plan = pair.drain("h1")?;
    pair.until_both_are_copying(&plan)?;
    std::thread::sleep(Duration::from_secs(60));
    let cancelled_at = Instant::now();
    pair.site.json(&format!("cancel {plan}"))?;
    assert_eq!(states(&pair.end_of(&plan)?), ["skipped"; 2]);
    let cancelling = cancelled_at.elapsed();
    assert_eq!(pair.placement()?, [0, 0]);

    let (record, slowest) = pair.follow(&pair.drain("h1")?)?;
    assert_eq!(record["state"], "done", "{record}");
    assert_eq!(pair.placement()?, [1, 1]);
    let durations = [0, 1].map(|step| seconds_of(&record["steps"][step]));
    assert!(durations.iter().all(|&seconds| seconds > 120.0), "too short to show much: {record}");
    println!(
        "{version:?}: {durations:.0?} s; slowest status {:.2?}; {lag} behind libvirt; \
         ended {cancelling:.2?} after the cancel and {overrun:.2} s after the time-out",
        slowest.max(slowest_then)
    );
    Ok(())
}

#[test]
#[ignore = "slow"]
fn migrations_of_minutes_time_out_are_cancelled_and_arrive_on_both_versions_needs_root() {
    in_parallel([Libvirt::V9, Libvirt::V11], migrations_of_minutes).unwrap();
}

#[test]
#[ignore = "slow"]
fn a_migration_of_over_ten_minutes_ends_as_done_needs_root() {
    let pair = Pair::start(Libvirt::V9, Bytes::mib(780), "").unwrap();
    pair.site.hosts[0].virsh(&["destroy", "b"]).unwrap();
    pair.site.hosts[0].virsh(&["undefine", "b"]).unwrap();
    pair.fill_memory(&pair.guests[..1], Bytes::mib(610)).unwrap();
    pair.set_speed(0, 1).unwrap();
    let (record, slowest) = pair.follow(&pair.drain("h1").unwrap()).unwrap();
    assert_eq!(record["state"], "done", "{record}");
    assert_eq!(pair.placement().unwrap(), [1]);
    let seconds = seconds_of(&record["steps"][0]);
    assert!(seconds > 600.0, "too short to show much: {record}");
    println!("done after {seconds:.0} s; slowest status {slowest:.2?}");
}
