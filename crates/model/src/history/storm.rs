//! The storm that is under way, and what the caches fetch for it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::burst::{Burst, EndedBurst};
use crate::{Bytes, Host, HostName, MeasuredStorm, Plan, StormForecast, VmName};

/// In a large cluster some VM is always in a burst, so a storm is also ended after so many epochs.
const MAX_EPOCHS: u32 = 80;
/// A host's steady fetches are the least of so many quiet epochs, as the last may hold the start of a storm.
const QUIET_EPOCHS: usize = 3;
/// A host's fetches are put down to some of its VMs if those made this share of the reads in bursts.
const MIN_SHARE_OF_HOST: f64 = 0.8;
/// A storm is the one of a forecast if its reads are within this factor.
const MAX_SIZE_RATIO: f64 = 2.0;

/// What each host's cache fetched in the last epochs with no burst there.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct QuietFetches(BTreeMap<HostName, Vec<Bytes>>);

impl QuietFetches {
    pub(super) fn note(&mut self, hosts: &[Host], bursting: &BTreeSet<&HostName>) {
        let mut before = std::mem::take(&mut self.0);
        for host in hosts {
            let mut fetches = before.remove(&host.name).unwrap_or_default();
            fetches.extend(host.fetched.filter(|_| !bursting.contains(&host.name)));
            fetches.drain(..fetches.len().saturating_sub(QUIET_EPOCHS));
            self.0.insert(host.name.clone(), fetches);
        }
    }

    fn of(&self, host: &HostName) -> Bytes {
        self.0.get(host).into_iter().flatten().copied().min().unwrap_or_default()
    }
}

/// Of the bursts that one host's cache served in one storm.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct HostTotals {
    read: Bytes,
    fetched: Bytes,
}

impl HostTotals {
    /// `None` unless VMs that read so much there are all but the only cause.
    pub(super) fn fetched_for(&self, read: Bytes) -> Option<Bytes> {
        (read >= self.read.scaled(MIN_SHARE_OF_HOST)).then_some(self.fetched)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct OpenStorm {
    started_at: u64,
    epochs: u32,
    /// `None` once a figure of that host is missing.
    hosts: BTreeMap<HostName, Option<HostTotals>>,
    has_unmeasured_time: bool,
    /// Filled only as it ends.
    #[serde(skip)]
    returns: BTreeMap<VmName, EndedBurst>,
}

impl OpenStorm {
    pub(super) fn new(started_at: u64) -> Self {
        Self { started_at, ..Self::default() }
    }

    pub(super) fn started_at(&self) -> u64 {
        self.started_at
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.epochs >= MAX_EPOCHS
    }

    pub(super) fn note_unmeasured_time(&mut self) {
        self.has_unmeasured_time = true;
    }

    pub(super) fn add_epoch(
        &mut self,
        hosts: &[Host],
        bursting: &BTreeSet<&HostName>,
        quiet: &QuietFetches,
    ) {
        self.epochs = self.epochs.saturating_add(1);
        for host in hosts.iter().filter(|host| bursting.contains(&host.name)) {
            let totals = self.hosts.entry(host.name.clone()).or_insert(Some(HostTotals::default()));
            match (totals.as_mut(), host.fetched) {
                (Some(totals), Some(fetched)) => totals.fetched += fetched - quiet.of(&host.name),
                _ => *totals = None,
            }
        }
    }

    pub(super) fn add_burst(&mut self, vm: &VmName, burst: EndedBurst) {
        if let Some(totals) = burst.cache.as_ref().and_then(|host| self.hosts.get_mut(host)) {
            match totals.as_mut().filter(|_| !burst.was_long) {
                Some(totals) => totals.read += burst.read,
                None => *totals = None,
            }
        }
        if burst.came_back {
            self.returns.insert(vm.clone(), burst);
        }
    }

    /// A burst that goes on has caused an unknown part of its host's fetches, unless it was steady before the storm.
    pub(super) fn exclude(&mut self, unfinished: Option<&Burst>) {
        let Some(burst) = unfinished else { return };
        if let Some(host) = &burst.cache
            && (burst.storm == self.started_at || !burst.is_long())
        {
            self.hosts.remove(host);
        }
    }

    pub(super) fn end(self, now: u64) -> EndedStorm {
        let is_whole = !self.has_unmeasured_time;
        let measured = self.hosts.into_iter().filter(|_| is_whole);
        EndedStorm {
            age: Duration::from_secs(now.saturating_sub(self.started_at)),
            hosts: measured.filter_map(|(host, totals)| Some((host, totals?))).collect(),
            returns: self.returns,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct EndedStorm {
    /// From the start of its first epoch.
    pub age: Duration,
    pub(super) hosts: BTreeMap<HostName, HostTotals>,
    /// The bursts that had been seen before.
    returns: BTreeMap<VmName, EndedBurst>,
}

impl EndedStorm {
    /// `None` if this is no storm that the plan saves on, or if not all of it was measured.
    pub fn measure(&self, plan: &Plan) -> Option<MeasuredStorm> {
        let forecasts = plan.storms.iter().enumerate();
        forecasts
            .filter(|(_, forecast)| !forecast.saved_bytes.is_zero())
            .find_map(|(number, forecast)| self.measure_as(number, forecast))
    }

    fn measure_as(&self, number: usize, forecast: &StormForecast) -> Option<MeasuredStorm> {
        let bursts: Vec<&EndedBurst> =
            forecast.vms.iter().filter_map(|vm| self.returns.get(vm)).collect();
        let read_bytes: Bytes = bursts.iter().map(|burst| burst.read).sum();
        let smaller = read_bytes.min(forecast.read_bytes);
        if read_bytes.max(forecast.read_bytes) > smaller.scaled(MAX_SIZE_RATIO) {
            return None;
        }
        let mut by_cache: BTreeMap<Option<&HostName>, Bytes> = BTreeMap::new();
        for burst in bursts {
            *by_cache.entry(burst.cache.as_ref()).or_default() += burst.read;
        }
        let uncached = by_cache.remove(&None).unwrap_or_default();
        if by_cache.is_empty() {
            return None;
        }
        let fetched =
            by_cache.into_iter().map(|(host, read)| self.hosts.get(host?)?.fetched_for(read));
        Some(MeasuredStorm {
            storm: number,
            read_bytes,
            fetched_bytes: uncached + fetched.sum::<Option<Bytes>>()?,
            before_bytes: forecast.last_fetched_bytes.filter(|_| forecast.is_of_size(read_bytes)),
        })
    }
}
