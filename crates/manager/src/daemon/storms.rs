//! Feeds each measured epoch to the history of sharing, and gives that to the snapshots.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::Result;
use futures::future::join_all;
use model::history::{EndedStorm, EpochReads, History, VmReads};
use model::{Blocks, Bytes, HostName, VmId, VmName};
use protocol::peer::{ChannelStats, Command, Response};

use super::Manager;
use super::measurement::Member;
use super::survey::Survey;

/// However little a host's VMs read beside the others', they get this many keys each.
const MIN_KEYS_PER_VM: usize = 32;
/// A history of more keys takes megabytes. Between storms it is saved only in every so many epochs.
const SMALL_HISTORY_KEYS: usize = 50_000;
const EPOCHS_PER_SAVE: u64 = 10;

/// A VM that a node has heard.
struct Reader<'a> {
    host: &'a HostName,
    id: VmId,
    name: &'a VmName,
    samples: u64,
    read: Bytes,
}

/// With no horizon, the manager asks for no hashes and forgets those that it has.
fn is_on(manager: &Manager) -> bool {
    manager.config.policy.storm_horizon_days > 0.0
}

/// A node speaks only for the VMs that libvirt shows on its own host. One that has stopped since counts too.
fn readers<'a>(members: &'a [Member], survey: &'a Survey) -> Vec<Reader<'a>> {
    let mut heard: HashMap<(&HostName, VmId), &ChannelStats> = HashMap::new();
    for member in members {
        heard.extend(member.heard().iter().map(|(id, heard)| ((&member.host, *id), heard)));
    }
    let vms = survey.snapshot.vms.iter().zip(&survey.domains);
    let readers = vms.filter_map(|(vm, domain)| {
        let host = vm.host.as_ref()?;
        let heard = heard.get(&(host, domain.id)).filter(|heard| heard.fault.is_none())?;
        let read = Blocks::new(heard.reads.saturating_mul(heard.rate?.one_in())).bytes();
        Some(Reader { host, id: domain.id, name: &vm.name, samples: heard.reads, read })
    });
    readers.collect()
}

pub(super) struct GatheredReads {
    reads: EpochReads,
    /// Every node of the epoch has told all that it was asked.
    is_whole: bool,
}

/// What each VM read in the epoch. Only for those in a burst does the content come to the manager.
pub(super) async fn gather(
    manager: &Manager,
    number: u64,
    length: Duration,
    members: &[Member],
    survey: &Survey,
) -> GatheredReads {
    let readers = if is_on(manager) { readers(members, survey) } else { Vec::new() };
    let mut vms = BTreeMap::new();
    let mut wanted: BTreeMap<&HostName, Vec<&Reader>> = BTreeMap::new();
    {
        let history = manager.state.sharing_history();
        for reader in &readers {
            if history.wants_sample(reader.name, reader.read, length) {
                wanted.entry(reader.host).or_default().push(reader);
            } else {
                vms.insert(reader.name.clone(), VmReads { read: reader.read, sample: None });
            }
        }
    }
    let samples_of = |readers: &[&Reader]| readers.iter().map(|vm| vm.samples as f64).sum::<f64>();
    let all_samples: f64 = wanted.values().map(|readers| samples_of(readers)).sum();
    let all_keys = History::max_keys(survey.snapshot.vms.len()) as f64;
    let answers = wanted.iter().map(|(host, readers)| {
        let share = (all_keys * samples_of(readers) / all_samples.max(1.0)) as usize;
        let max_keys = share.max(MIN_KEYS_PER_VM * readers.len());
        ask_for_content(manager, host, number, readers, max_keys)
    });
    vms.extend(join_all(answers).await.into_iter().flatten());
    let is_whole =
        vms.len() == readers.len() && members.iter().all(|member| member.closing.is_ok());
    let ended_at = manager.state.steady_seconds();
    GatheredReads { reads: EpochReads { number, ended_at, length, vms }, is_whole }
}

/// Without an answer, the reads of these VMs are unknown.
async fn ask_for_content(
    manager: &Manager,
    host: &HostName,
    epoch: u64,
    readers: &[&Reader<'_>],
    max_keys: usize,
) -> Vec<(VmName, VmReads)> {
    let vms = readers.iter().map(|reader| reader.id).collect();
    let request = Command::ContentSamples { epoch, vms, max_keys: max_keys as u32 };
    let Ok(Response::ContentSamples(samples)) = manager.hosts.ask(host, request).await else {
        tracing::warn!(%host, epoch, "its node did not say what its VMs read in their bursts");
        return Vec::new();
    };
    let mut samples: HashMap<VmId, _> = samples.into_iter().collect();
    let answered = readers.iter().filter_map(|reader| {
        let reads = VmReads { read: reader.read, sample: Some(samples.remove(&reader.id)?) };
        Some((reader.name.clone(), reads))
    });
    answered.collect()
}

/// Takes in the epoch, and the plans that have run since the one before. Returns the storm that ended with it.
pub(super) fn record(
    manager: &Manager,
    GatheredReads { reads, is_whole }: GatheredReads,
    survey: &mut Survey,
) -> Result<Option<EndedStorm>> {
    let state = &manager.state;
    let plans = match state.last_epoch()? {
        Some(last) => state.plans_run_since(last.ended_at)?,
        None => Vec::new(),
    };
    let number = reads.number;
    let mut history = state.sharing_history();
    if !is_on(manager) {
        *history = History::default();
        return state.save_sharing_history(&history).map(|()| None);
    }
    plans.iter().for_each(|record| history.note_plan(&record.plan));
    if !is_whole {
        history.note_lost_reads(reads.length);
    }
    let ended = history.record(&survey.snapshot, reads);
    survey.add_history(&history);
    let has_news = ended.is_some() || !plans.is_empty();
    let is_due = number.is_multiple_of(EPOCHS_PER_SAVE);
    if has_news || is_due || history.key_count() <= SMALL_HISTORY_KEYS {
        state.save_sharing_history(&history)?;
    }
    Ok(ended)
}
