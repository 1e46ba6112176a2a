//! The node's part in the open epoch, and in the closed one until the manager has its classes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use model::sampling::{self, ContentSample, Key, Level};
use model::sharing::{RangeClasses, max_readers};
use model::{Bytes, Direction, VmId};
use parking_lot::Mutex;
use protocol::cache::Counters;
use protocol::codec::CodecError;
use protocol::guest::Report;
use protocol::identity::PeerId;
use protocol::network::Network;
use protocol::peer::{
    Batch, ChannelFault, ChannelStats, Epoch, EpochReport, MAX_REPORTING_VMS, NodeRefusal,
};

use crate::index::SharingIndex;
use crate::novelty::Novelty;
use crate::outbox::{Leftovers, Outbox, Timing, take_in};

/// The most samples that one VM may report in an epoch. At 1 in 64 they stand for 1 TiB.
const MAX_SAMPLES_PER_VM: usize = 1 << 22;
/// Samples are sent when this much of the last epoch's length has passed, so that the epoch's end finds few.
const EARLY_DELIVERY: f64 = 0.75;
/// In one answer to the manager, which they keep below its limit of size.
const MAX_CONTENT_KEYS: usize = 1 << 19;

struct Range {
    epoch: Epoch,
    index: Arc<Mutex<SharingIndex>>,
    places: HashMap<PeerId, u32>,
    opened_at: Instant,
    leftovers: Option<Leftovers>,
}

impl Range {
    fn new(epoch: Epoch) -> Self {
        let places = epoch.members.iter().copied().zip(0..).collect();
        Self { epoch, index: Arc::default(), places, opened_at: Instant::now(), leftovers: None }
    }
}

struct Collection {
    outbox: Outbox,
    /// Each with its number on the wire.
    heard: HashMap<VmId, (u32, ChannelStats)>,
    /// What each VM read, for the manager's history of sharing.
    content: HashMap<VmId, ContentSample>,
    /// The cache's, when the epoch opened.
    counters: Option<Counters>,
}

/// For the metrics. The counts grow as each epoch closes.
#[derive(Default, Clone, Copy)]
pub(crate) struct Totals {
    pub(crate) epoch: u64,
    pub(crate) members: usize,
    pub(crate) vms: usize,
    pub(crate) range_samples: usize,
    pub(crate) samples: u64,
    pub(crate) dropped: u64,
    pub(crate) damaged: u64,
    pub(crate) failed_deliveries: u64,
}

impl Totals {
    fn add(&mut self, closing: &EpochReport) {
        self.vms = closing.vms.len();
        self.failed_deliveries += closing.unreached.len() as u64;
        for (_, heard) in &closing.vms {
            self.samples += heard.reads;
            // A guest may claim any number, and must not make the counter stick at its end.
            self.dropped += heard.dropped.min(u32::MAX.into());
            self.damaged += heard.damaged_frames;
        }
    }
}

#[derive(Default)]
struct State {
    totals: Totals,
    open: Option<(Range, Collection)>,
    closed: Option<Range>,
    /// Of the epoch with this number.
    closed_content: Option<(u64, HashMap<VmId, ContentSample>)>,
    /// VMs that the cache reports for. Their agents are not listened to, so that they count once.
    cached: HashSet<VmId>,
    counters: Option<Counters>,
    novelty: HashMap<VmId, Novelty>,
}

impl State {
    fn hear(&mut self, vm: VmId, frame: Result<Report, CodecError>) {
        if let Some((Range { epoch, .. }, Collection { outbox, heard, content, .. })) =
            &mut self.open
        {
            let next = heard.len() as u32;
            if next >= MAX_REPORTING_VMS && !heard.contains_key(&vm) {
                return;
            }
            let (number, heard) = heard.entry(vm).or_insert((next, ChannelStats::default()));
            let keys = account(heard, frame);
            if let Some(rate) = heard.rate {
                let sample = content.entry(vm).or_insert_with(|| ContentSample::new(rate));
                sample.thin_to(rate);
                keys.iter().for_each(|&key| sample.insert(key));
            }
            self.novelty
                .entry(vm)
                .or_insert_with(|| Novelty::new(epoch.number))
                .note(epoch.number, &keys);
            outbox.post(*number, keys);
        }
    }

    /// Completes what was heard of each VM, and returns what the cache fetched.
    fn sum_up(&mut self, epoch: u64, collection: &mut Collection) -> Option<Bytes> {
        self.closed_content = Some((epoch, std::mem::take(&mut collection.content)));
        self.novelty.retain(|vm, novelty| {
            collection
                .heard
                .get_mut(vm)
                .map(|(_, heard)| heard.fresh_percent = novelty.close(epoch))
                .is_some()
        });
        let (first, last) =
            collection.counters.zip(self.counters).filter(|(first, last)| first.run == last.run)?;
        Some(last.fetched_bytes - first.fetched_bytes)
    }
    fn ranges(&self) -> impl Iterator<Item = &Range> {
        self.open.iter().map(|(range, _)| range).chain(&self.closed)
    }
}

pub(crate) struct Epochs {
    me: PeerId,
    state: Mutex<State>,
}

impl Epochs {
    pub(crate) fn new(me: PeerId) -> Self {
        Self { me, state: Mutex::default() }
    }

    pub(crate) fn is_member(&self, peer: &PeerId) -> bool {
        self.state.lock().ranges().any(|range| range.places.contains_key(peer))
    }

    /// `None` if this node was not in the epoch before.
    pub(crate) async fn advance(&self, network: &Network, epoch: Epoch) -> Option<EpochReport> {
        let mut range = Range::new(epoch);
        let epoch = &range.epoch;
        let (before, same_members) = {
            let mut state = self.state.lock();
            let same_members = state.ranges().count() > 0
                && state.ranges().all(|range| range.epoch.members == epoch.members);
            let last_length = state.open.as_ref().map(|(last, _)| last.opened_at.elapsed());
            let timing = Timing {
                must_connect: !same_members,
                longest_wait: last_length.map(|length| length.mul_f64(EARLY_DELIVERY)),
            };
            let collection = Collection {
                outbox: Outbox::open(network, self.me, epoch, range.index.clone(), timing),
                heard: HashMap::new(),
                content: HashMap::new(),
                counters: state.counters,
            };
            let previous = epoch.number.checked_sub(1);
            (state.totals.epoch, state.totals.members) = (epoch.number, epoch.members.len());
            range.leftovers = Some(collection.outbox.leftovers());
            let before = state.open.replace((range, collection));
            let (range, collection) =
                before.filter(|(range, _)| Some(range.epoch.number) == previous).unzip();
            state.closed = range;
            let summed = collection
                .zip(previous)
                .map(|(mut collection, epoch)| (state.sum_up(epoch, &mut collection), collection));
            (summed, same_members)
        };
        if !same_members {
            network.review_peers();
        }
        let (fetched, Collection { outbox, heard, .. }) = before?;
        let mut heard: Vec<_> = heard.into_iter().collect();
        heard.sort_unstable_by_key(|(_, (number, _))| *number);
        let heard = heard.into_iter().map(|(vm, (_, heard))| (vm, heard)).collect();
        let closing = EpochReport { vms: heard, unreached: outbox.close().await, fetched };
        self.state.lock().totals.add(&closing);
        Some(closing)
    }

    pub(crate) fn totals(&self) -> Totals {
        self.state.lock().totals
    }

    pub(crate) fn hears_cache(&self) -> bool {
        self.state.lock().counters.is_some()
    }

    /// Takes one frame from the channel of `vm`.
    pub(crate) fn hear(&self, vm: VmId, frame: Result<Report, CodecError>) {
        let mut state = self.state.lock();
        if !state.cached.contains(&vm) {
            state.hear(vm, frame);
        }
    }

    /// Takes what the cache has sampled of the VMs that are connected to it.
    pub(crate) fn hear_cache(&self, reports: Vec<(VmId, Vec<Report>)>, counters: Option<Counters>) {
        let mut state = self.state.lock();
        (state.cached, state.counters) = (reports.iter().map(|(vm, _)| *vm).collect(), counters);
        for (vm, reports) in reports {
            reports.into_iter().for_each(|report| state.hear(vm, Ok(report)));
        }
    }

    /// Returns the sender's place among the members, and what this node will have left for it.
    pub(crate) fn receive(
        &self,
        sender: &PeerId,
        epoch: u64,
        batch: &Batch,
    ) -> Result<(u32, Option<Leftovers>), NodeRefusal> {
        let if_meant = |range: &Range| {
            let place = range.places.get(sender).filter(|_| range.epoch.number == epoch)?;
            Some((*place, range.index.clone(), range.leftovers.clone()))
        };
        let (place, index, leftovers) =
            self.state.lock().ranges().find_map(if_meant).ok_or(NodeRefusal::NotInEpoch)?;
        take_in(&index, place, batch);
        Ok((place, leftovers))
    }

    /// Takes a member's last samples, and returns this node's for it once the epoch has closed here too.
    pub(crate) async fn exchange(
        &self,
        sender: &PeerId,
        epoch: u64,
        batch: &Batch,
    ) -> Result<Batch, NodeRefusal> {
        let (place, leftovers) = self.receive(sender, epoch, batch)?;
        leftovers.ok_or(NodeRefusal::NotInEpoch)?.of(place).await.ok_or(NodeRefusal::NotInEpoch)
    }

    /// What these VMs read in the closed epoch. Answers once, and frees that memory.
    pub(crate) fn content_samples(
        &self,
        epoch: u64,
        vms: &[VmId],
        max_keys: u32,
    ) -> Result<Vec<(VmId, ContentSample)>, NodeRefusal> {
        let closed = self.state.lock().closed_content.take_if(|(number, _)| *number == epoch);
        let (_, mut content) = closed.ok_or(NodeRefusal::NotInEpoch)?;
        let mut samples: Vec<_> = vms.iter().filter_map(|vm| content.remove_entry(vm)).collect();
        let max_keys = MAX_CONTENT_KEYS.min(max_keys as usize);
        ContentSample::fit(samples.iter_mut().map(|(_, sample)| sample), max_keys);
        Ok(samples)
    }

    /// Answers once, and frees the range's memory.
    pub(crate) fn classes(
        &self,
        epoch: u64,
        rate: Level,
        heard: &[u32],
    ) -> Result<RangeClasses, NodeRefusal> {
        let range = self
            .state
            .lock()
            .closed
            .take_if(|range| range.epoch.number == epoch)
            .ok_or(NodeRefusal::NotInEpoch)?;
        let (members, place) =
            (range.places.len(), range.places.get(&self.me).ok_or(NodeRefusal::NotInEpoch)?);
        // Where each member's VMs begin among all, and then the end.
        let mut starts = vec![0];
        for vms in heard.iter().take(members) {
            starts.push(starts[starts.len() - 1] + vms.min(&MAX_REPORTING_VMS));
        }
        let renumber = |vm: u32| {
            let &[start, end] = starts.get((vm / MAX_REPORTING_VMS) as usize..)?.first_chunk()?;
            Some(start + vm % MAX_REPORTING_VMS).filter(|&number| number < end)
        };
        let index = std::mem::take(&mut *range.index.lock());
        self.state.lock().totals.range_samples = index.reads();
        let RangeClasses { alone, shared } = index.classes(rate, renumber);
        // However many the nodes are, there is room for a class that every VM reads, and for others beside it.
        let vms = starts[starts.len() - 1] as usize;
        let share = (max_readers(vms) / members).max(vms * 5 / 4);
        Ok(RangeClasses { alone, shared: shared.thinned(share, epoch << 32 | u64::from(*place)) })
    }
}

/// Notes the frame, and returns the keys that count toward sharing.
fn account(heard: &mut ChannelStats, frame: Result<Report, CodecError>) -> Vec<Key> {
    match frame {
        Ok(report) if report.sampling_version == sampling::VERSION => {
            let reads = report.samples.iter().filter(|sample| sample.direction == Direction::Read);
            let keys: Vec<Key> =
                reads.map(|sample| Key::new(sample.fingerprint, sample.level)).collect();
            heard.rate = heard.rate.max(Some(report.rate));
            heard.method = heard.method.max(report.method);
            heard.dropped = heard.dropped.saturating_add(report.dropped);
            heard.reads += keys.len() as u64;
            if heard.reads <= MAX_SAMPLES_PER_VM as u64 {
                return keys;
            }
            heard.fault = Some(ChannelFault::TooManySamples { limit: MAX_SAMPLES_PER_VM as u64 });
        }
        Ok(_) | Err(CodecError::Version { .. }) => {
            heard.fault = Some(ChannelFault::IncompatibleAgent);
        }
        Err(_) => heard.damaged_frames += 1,
    }
    Vec::new()
}

#[cfg(test)]
mod tests {
    use model::Fingerprint;
    use model::sampling::{Method, Sample};
    use model::sharing::Classes;

    use super::*;

    fn report(rate: u32) -> Report {
        let sample = |direction| Sample {
            fingerprint: Fingerprint([1; 20]),
            direction,
            level: Level::THINNEST,
        };
        let samples = vec![sample(Direction::Read), sample(Direction::Write)];
        Report {
            sampling_version: 1,
            method: Method::Content,
            rate: Level::EVERY_BLOCK.thinner(rate),
            dropped: u64::MAX,
            disks: Vec::new(),
            samples,
        }
    }

    #[test]
    fn only_reads_count_and_the_thinnest_rate_is_kept() {
        let mut heard = ChannelStats::default();
        assert_eq!([7, 6].map(|rate| account(&mut heard, Ok(report(rate))).len()), [1, 1]);
        assert_eq!((heard.rate.unwrap().one_in(), heard.reads, heard.fault), (128, 2, None));
    }

    #[test]
    fn what_a_node_says_of_another_nodes_vm_does_not_count() {
        let [owner, honest, liar] = [(); 3].map(|()| protocol::identity::Identity::generate().id());
        let (epochs, vm) = (Epochs::new(owner), 0);
        let epoch = Epoch { number: 1, members: vec![owner, honest, liar] };
        epochs.state.lock().closed = Some(Range::new(epoch));
        for (sender, content) in [(honest, 1), (liar, 2), (liar, 3)] {
            epochs
                .receive(
                    &sender,
                    1,
                    &vec![(vm, Key::new(Fingerprint([content; 20]), Level::THINNEST))],
                )
                .unwrap();
        }
        assert_eq!(
            epochs.classes(1, Level::DEFAULT, &[0, 1, 0]).map(Classes::from),
            Ok(Classes::from_counts([(vec![0], 1)]))
        );
    }

    #[test]
    fn a_flood_and_another_sampling_function_are_left_out() {
        let mut flooded =
            ChannelStats { reads: MAX_SAMPLES_PER_VM as u64, ..ChannelStats::default() };
        assert!(account(&mut flooded, Ok(report(6))).is_empty() && flooded.fault.is_some());
        let mut newer = ChannelStats::default();
        assert!(
            account(&mut newer, Ok(Report { sampling_version: 2, ..report(6) })).is_empty()
                && newer.fault.is_some()
        );
    }
}
