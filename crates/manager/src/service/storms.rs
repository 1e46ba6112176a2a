//! Feeds each measured epoch to the history of sharing, from which storms are known.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures::future::join_all;
use model::history::{EndedStorm, EpochReads, History, VmReads};
use model::{Blocks, Bytes, HostName, VmId, VmName};
use protocol::peer::ChannelStats;

use super::Wiring;
use crate::assemble::{ClusterView, EpochMember};
use crate::db::{Epochs, Plans, SharingHistory, StoredClock};
use crate::fleet::Fleet;

/// However little a host's VMs read beside the others', they get this many keys each.
const MIN_KEYS_PER_VM: usize = 32;
/// A history with more keys takes megabytes, so between storms it is saved only every few epochs.
const SMALL_HISTORY_KEYS: usize = 50_000;
const EPOCHS_PER_SAVE: u64 = 10;

/// A VM that has reported to its node.
struct ReportingVm<'a> {
    host: &'a HostName,
    id: VmId,
    name: &'a VmName,
    samples: u64,
    read: Bytes,
}

pub(super) struct GatheredReads {
    reads: EpochReads,
    /// Every node of the epoch has answered all that it was asked.
    is_complete: bool,
}

pub(super) struct StormRecorder {
    /// With no storm horizon, the manager asks for no hashes, and forgets those that it has.
    is_enabled: bool,
    fleet: Arc<Fleet>,
    clock: StoredClock,
    epochs: Epochs,
    history: SharingHistory,
    plans: Plans,
}

impl StormRecorder {
    pub(super) fn new(wiring: &Wiring) -> Self {
        Self {
            is_enabled: wiring.config.policy.storm_horizon_days > 0.0,
            fleet: wiring.fleet.clone(),
            clock: wiring.database.clock(),
            epochs: wiring.database.epochs(),
            history: wiring.database.sharing_history(),
            plans: wiring.database.plans(),
        }
    }

    /// Finds how much each VM read in the epoch. Hashes come to the manager only for the VMs that are in a burst.
    pub(super) async fn gather(
        &self,
        number: u64,
        length: Duration,
        members: &[EpochMember],
        view: &ClusterView,
    ) -> GatheredReads {
        let reporting = if self.is_enabled { reporting_vms(members, view) } else { Vec::new() };
        let mut vms = BTreeMap::new();
        let mut bursting: BTreeMap<&HostName, Vec<&ReportingVm>> = BTreeMap::new();
        {
            let history = self.history.lock();
            for vm in &reporting {
                if history.wants_sample(vm.name, vm.read, length) {
                    bursting.entry(vm.host).or_default().push(vm);
                } else {
                    vms.insert(vm.name.clone(), VmReads { read: vm.read, sample: None });
                }
            }
        }
        // Each host gets a share of the history's keys by how much its VMs have read.
        let samples_of = |vms: &[&ReportingVm]| vms.iter().map(|vm| vm.samples as f64).sum::<f64>();
        let all_samples: f64 = bursting.values().map(|vms| samples_of(vms)).sum();
        let all_keys = History::max_keys(view.snapshot.vms.len()) as f64;
        let answers = bursting.iter().map(|(host, vms)| {
            let share = (all_keys * samples_of(vms) / all_samples.max(1.0)) as usize;
            self.fetch_content(host, number, vms, share.max(MIN_KEYS_PER_VM * vms.len()))
        });
        vms.extend(join_all(answers).await.into_iter().flatten());
        let is_complete =
            vms.len() == reporting.len() && members.iter().all(|member| member.report.is_ok());
        let ended_at = self.clock.steady_seconds();
        GatheredReads { reads: EpochReads { number, ended_at, length, vms }, is_complete }
    }

    /// Without an answer, the reads of these VMs stay unknown.
    async fn fetch_content(
        &self,
        host: &HostName,
        epoch: u64,
        vms: &[&ReportingVm<'_>],
        max_keys: usize,
    ) -> Vec<(VmName, VmReads)> {
        let ids = vms.iter().map(|vm| vm.id).collect();
        let Ok(samples) = self.fleet.content_samples(host, epoch, ids, max_keys as u32).await
        else {
            tracing::warn!(%host, epoch, "its node did not say what its VMs read in their bursts");
            return Vec::new();
        };
        let mut samples: HashMap<VmId, _> = samples.into_iter().collect();
        let answered = vms.iter().filter_map(|vm| {
            let sample = samples.remove(&vm.id)?;
            Some((vm.name.clone(), VmReads { read: vm.read, sample: Some(sample) }))
        });
        answered.collect()
    }

    /// Records the epoch, and the plans that have run since the one before, and adds the storms to the view.
    ///
    /// Returns the storm that ended with this epoch.
    pub(super) fn record(
        &self,
        GatheredReads { reads, is_complete }: GatheredReads,
        view: &mut ClusterView,
    ) -> Result<Option<EndedStorm>> {
        let plans = match self.epochs.last()? {
            Some(last) => self.plans.run_since(last.ended_at)?,
            None => Vec::new(),
        };
        let mut history = self.history.lock();
        if !self.is_enabled {
            *history = History::default();
            self.history.save(&history)?;
            return Ok(None);
        }
        for record in &plans {
            history.note_plan(&record.plan);
        }
        if !is_complete {
            history.note_lost_reads(reads.length);
        }
        let is_save_due = reads.number.is_multiple_of(EPOCHS_PER_SAVE);
        let ended = history.record(&view.snapshot, reads);
        view.add_storms(&history);
        let has_news = ended.is_some() || !plans.is_empty();
        if has_news || is_save_due || history.key_count() <= SMALL_HISTORY_KEYS {
            self.history.save(&history)?;
        }
        Ok(ended)
    }
}

/// A node speaks only for the VMs that libvirt shows on its own host. A VM that has stopped since counts too.
fn reporting_vms<'a>(members: &'a [EpochMember], view: &'a ClusterView) -> Vec<ReportingVm<'a>> {
    let mut reports: HashMap<(&HostName, VmId), &ChannelStats> = HashMap::new();
    for member in members {
        reports.extend(member.vms().iter().map(|(id, stats)| ((&member.host, *id), stats)));
    }
    let vms = view.vms().filter_map(|(vm, domain)| {
        let host = vm.host.as_ref()?;
        let stats = reports.get(&(host, domain.id)).filter(|stats| stats.fault.is_none())?;
        let read = Blocks::new(stats.reads.saturating_mul(stats.rate?.one_in())).bytes();
        Some(ReportingVm { host, id: domain.id, name: &vm.name, samples: stats.reads, read })
    });
    vms.collect()
}
