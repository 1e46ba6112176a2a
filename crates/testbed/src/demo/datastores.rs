//! `scripts/demo --storage`: BASIL's section 6.3, with real guests. Two empty datastores stand beside a crowded one.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use model::Bytes;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use super::console::{narrate, run_and_print, run_on_terminal};
use crate::cluster::site::Site;
use crate::machines::guest::{GUEST_MEMORY, Guest};
use crate::machines::load::{self, IO_PROFILES, IoProfile, LoadCounters};
use crate::machines::sandbox::Sandbox;
use crate::support::parallel::in_parallel;
use crate::support::percent::gain;
use crate::support::wait::wait_for;

/// Each datastore serves one request at a time, and a read takes so many milliseconds.
const DATASTORES: [(&str, u32); 3] = [("bronze", 18), ("silver", 9), ("gold", 6)];
const GUESTS: usize = 4;
const TARGETS: [&str; 2] = ["vda", "vdb"];
const DISK_MIB: u64 = 32;
const MEASURING_TIME: Duration = Duration::from_secs(12);
const MAX_PLANS: usize = 5;
/// The disks are measured far more often than by default.
const SETTINGS: &str =
    "[storage]\nsample_seconds = 1\nwindow_seconds = 60\n[moves]\nper_host = 4\n";

pub(crate) struct DatastoreDemo {
    pub site: Site,
    /// Each guest, with its host and the workloads of its disks.
    guests: Vec<(Guest, usize, [IoProfile; 2])>,
    seed: u64,
}

impl DatastoreDemo {
    /// The seed picks the workloads, and the datastore on which they all start.
    pub(crate) fn start(sandbox: Sandbox, seed: u64) -> Result<Self> {
        let mut site = Site::start(sandbox, 2)?;
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        site.epoch_seconds = 4;
        site.settings = SETTINGS.to_owned();
        let servers = DATASTORES.map(|(name, delay)| site.add_nbd_datastore(name, delay));
        let servers = servers.into_iter().collect::<Result<Vec<_>>>()?;
        let crowded = &servers[seed as usize % servers.len()];
        let image = load::image(site.sandbox.folder())?;
        let mut guests = Vec::new();
        for number in 0..GUESTS {
            let name = format!("vm{}", number + 1);
            let host = number % site.hosts.len();
            let disks = TARGETS.map(|target| {
                crowded.add_disk(&format!("{name}-{target}.img"), Bytes::mib(DISK_MIB), target)
            });
            let disks = disks.into_iter().collect::<Result<String>>()?;
            let guest = Guest::define(&site.hosts[host], &image, &name, GUEST_MEMORY, &disks, "")?;
            guests.push((
                guest,
                host,
                TARGETS.map(|_| IO_PROFILES[random.random_range(0..IO_PROFILES.len())]),
            ));
        }
        Ok(Self { site, guests, seed })
    }

    fn boot(&self) -> Result<()> {
        let started =
            in_parallel(self.guests.iter().zip(0..), |((guest, host, profiles), number)| {
                let host = &self.site.hosts[*host];
                guest.boot(host)?;
                guest.run(host, "kindred-guest --one-in 1024 --interval 2 >/dev/console 2>&1 &")?;
                load::start(
                    guest,
                    host,
                    DISK_MIB,
                    &[0, 1].map(|disk| {
                        (TARGETS[disk], profiles[disk], self.seed << 3 | number << 1 | disk as u64)
                    }),
                )
            });
        started.map(drop)
    }

    /// IOPS, and latency in ms weighted by IOPS, as the guests themselves see them.
    fn measure(&self) -> Result<[f64; 2]> {
        let read = || -> Result<(Instant, Vec<LoadCounters>)> {
            Ok((
                Instant::now(),
                in_parallel(&self.guests, |(guest, host, _)| {
                    load::counters(guest, &self.site.hosts[*host])
                })?,
            ))
        };
        let (start, before) = read()?;
        std::thread::sleep(MEASURING_TIME);
        let (end, after) = read()?;
        let growth = |figure: fn(&LoadCounters) -> u64| {
            (after.iter().map(figure).sum::<u64>() - before.iter().map(figure).sum::<u64>()) as f64
        };
        let requests = growth(|counters| counters.requests);
        Ok([
            requests / (end - start).as_secs_f64(),
            growth(|counters| counters.microseconds) / 1000.0 / requests,
        ])
    }

    /// The fitted performance of each of [`DATASTORES`], or `None` where the manager does not trust the fit yet.
    fn performances(&self) -> Result<Vec<Option<f64>>> {
        let status = self.site.json("datastores")?;
        let all = status["datastores"].as_array().context("no datastores")?;
        let find = |name: &str| {
            all.iter().find(|entry| entry["datastore"]["name"] == name)?["datastore"]["performance"]
                .as_f64()
        };
        Ok(DATASTORES.iter().map(|(name, _)| find(name)).collect())
    }

    /// The next plan, or `None` once every datastore is known and nothing is left to move.
    fn next_plan(&self) -> Result<Option<Value>> {
        let mut is_known = false;
        wait_for("a plan, or the datastores to be measured", || {
            let was_known =
                std::mem::replace(&mut is_known, self.performances()?.iter().all(Option::is_some));
            let plan = self.site.json("plan --wait")?;
            let is_first = self.site.json("history")?["plans"]
                .as_array()
                .is_some_and(|plans| plans.iter().all(|plan| plan["state"] != "done"));
            ensure!(
                is_first && !plan["id"].is_null() || was_known && is_known,
                "{}",
                self.site.json("datastores")?
            );
            Ok(Some(plan).filter(|plan| !plan["id"].is_null()))
        })
    }

    pub(crate) fn show(&self) -> Result<()> {
        let site = &self.site;
        let kindred = |line: &str| self.site.run_kindred(&run_on_terminal, line).map(drop);
        site.install_kindred(&run_and_print, "")?;
        self.guests.iter().try_for_each(|(guest, ..)| {
            site.run_kindred(&run_and_print, &format!("enroll {}", guest.name)).map(drop)
        })?;
        let profiles =
            self.guests.iter().flat_map(|(_, _, profiles)| profiles.map(|profile| profile.name));
        narrate(&format!(
            "Booting the guests. Their disks run the workloads {}, and check every byte.",
            model::text::list(profiles, 8)
        ));
        self.boot()?;
        let before = self.measure()?;
        let mut plans = 0;
        let mut moves = 0;
        while let Some(plan) = self.next_plan()? {
            ensure!(plans < MAX_PLANS, "the plans do not come to rest");
            ["datastores", "plan"].into_iter().try_for_each(kindred)?;
            // A newer plan may have taken its place just now.
            let approved = kindred(&format!("approve {}", plan["id"]));
            if site.json(&format!("history {}", plan["id"]))?["state"] != "superseded" {
                approved?;
                plans += 1;
                moves += plan["disk_moves"].as_array().map_or(0, Vec::len);
            }
        }
        narrate("Nothing is left to move. Measuring again.");
        let after = self.measure()?;
        let last = site.json("status")?["last_plan"]["id"].to_string();
        ["datastores", &format!("history {last}"), "clean --all"]
            .into_iter()
            .try_for_each(kindred)?;
        let fitted: Vec<f64> = self
            .performances()?
            .into_iter()
            .collect::<Option<_>>()
            .context("a datastore has lost its model")?;

        narrate("Checking inside the guests, which read all their data back.");
        in_parallel(&self.guests, |(guest, host, _)| load::verify(guest, &site.hosts[*host]))?;
        println!("No guest saw a wrong byte.\n");
        let [rise, fall] = gain(before, after);
        println!("{:<24}{:>8}{:>8}{:>8}", "IN THE GUESTS", "BEFORE", "AFTER", "CHANGE");
        println!("{:<24}{:>8.0}{:>8.0}{rise:>+7.0}%", "IOPS", before[0], after[0]);
        println!(
            "{:<24}{:>8.0}{:>8.0}{:>+7.0}%",
            "Weighted latency, ms", before[1], after[1], -fall
        );
        let shares =
            |values: Vec<f64>| values.iter().map(|value| value / values[0]).collect::<Vec<_>>();
        let fitted = shares(fitted);
        let truth = shares(DATASTORES.iter().map(|(_, delay)| 1.0 / f64::from(*delay)).collect());
        let errors = fitted.iter().zip(&truth).map(|(fitted, truth)| fitted / truth);
        let worst = errors.clone().fold(0.0, f64::max) / errors.fold(f64::MAX, f64::min) - 1.0;
        let ratio = |shares: &[f64]| {
            shares.iter().map(|share| format!("{share:.2}")).collect::<Vec<_>>().join(" : ")
        };
        println!(
            "{moves} moves in {plans} plans. The fitted P are as {}, and the devices as {}; no ratio is off by more than {:.0}%.",
            ratio(&fitted),
            ratio(&truth),
            100.0 * worst
        );
        Ok(())
    }
}
