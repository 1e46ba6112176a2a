//! Checks the search for the best placement, in clusters that are small enough to try every one.

use anyhow::{Context, Result, ensure};
use model::Bytes;

use super::best_placement::best_reads;
use super::host_cache::{CacheSetup, fetched_by_host};
use super::recordings::Recordings;
use super::scenario::Scenario;
use super::timeline::{Activity, Timeline};

const MAX_VMS: usize = 8;

/// A week's storage reads under the best placement.
#[derive(Debug)]
pub struct BestReads {
    pub searched: Bytes,
    pub exhaustive: Bytes,
}

impl BestReads {
    pub fn simulate(
        recordings: &Recordings,
        scenario: &Scenario,
        cache_size: Bytes,
        seed: u64,
    ) -> Result<Self> {
        let vms = scenario.vms();
        ensure!(vms <= MAX_VMS, "the limit for trying every placement is {MAX_VMS} VMs");
        let timeline = Timeline::new(recordings, scenario, Activity::DAILY_STORMS, seed);
        let setup = CacheSetup::kindred(cache_size);
        let all_vms: u32 = (1 << vms) - 1;
        let mut costs = Vec::new();
        for set in 0..=all_vms {
            let residents: Vec<usize> = (0..vms).filter(|&vm| set & (1 << vm) != 0).collect();
            if residents.len() <= scenario.slots_per_host() {
                costs.push((set, fetched_by_host(&timeline, setup, &residents)?.since(0)));
            }
        }
        let fetched = least(&costs, all_vms, scenario.hosts).context("the VMs do not fit")?;
        Ok(Self {
            searched: best_reads(&timeline, setup, 0)?.since(0),
            exhaustive: fetched + timeline.overlay_reads.since(0),
        })
    }
}

/// Tries every way to put the VMs that are `left` on so many hosts. A set of VMs has a bit for each.
fn least(costs: &[(u32, Bytes)], left: u32, hosts: usize) -> Option<Bytes> {
    if hosts == 0 {
        return (left == 0).then_some(Bytes::ZERO);
    }
    let subsets = costs.iter().filter(|&&(set, _)| set & !left == 0);
    subsets.filter_map(|&(set, cost)| Some(cost + least(costs, left & !set, hosts - 1)?)).min()
}
