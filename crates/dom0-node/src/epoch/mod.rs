//! The node's part in the open epoch, and in the closed one until the manager has its classes.

pub mod index;
pub mod novelty;

mod collection;
mod outbox;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use model::sampling::{ContentSample, Level};
use model::sharing::{RangeClasses, max_readers};
use model::{Bytes, VmId};
use parking_lot::Mutex;
use protocol::cache::Counters;
use protocol::codec::CodecError;
use protocol::guest::Report;
use protocol::identity::PeerId;
use protocol::network::Network;
use protocol::peer::{Batch, Epoch, EpochReport, MAX_REPORTING_VMS, NodeRefusal};

use self::collection::Collection;
use self::index::SharingIndex;
use self::novelty::Novelty;
use self::outbox::{LastSamples, Outbox, Timing, insert_batch};

/// Samples are sent when this much of the last epoch's length has passed, so that the epoch's end finds few.
const EARLY_DELIVERY: f64 = 0.75;
/// The most keys in one answer to the manager, which keeps that below the limit of a message's size.
const MAX_CONTENT_KEYS: usize = 1 << 19;

/// This node's range of the hash space in one epoch.
struct Range {
    epoch: Epoch,
    index: Arc<Mutex<SharingIndex>>,
    /// Each member's index in the epoch's list.
    member_indexes: HashMap<PeerId, u32>,
    opened_at: Instant,
    last_samples: Option<LastSamples>,
}

impl Range {
    fn new(epoch: Epoch) -> Self {
        let member_indexes = epoch.members.iter().copied().zip(0..).collect();
        Self {
            epoch,
            index: Arc::default(),
            member_indexes,
            opened_at: Instant::now(),
            last_samples: None,
        }
    }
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
        for (_, stats) in &closing.vms {
            self.samples += stats.reads;
            // A guest may claim any number, and must not make the counter stick at its end.
            self.dropped += stats.dropped.min(u32::MAX.into());
            self.damaged += stats.damaged_frames;
        }
    }
}

#[derive(Default)]
struct State {
    totals: Totals,
    open: Option<(Range, Collection)>,
    closed: Option<Range>,
    /// The closed epoch's number, and what each VM read in it.
    closed_content: Option<(u64, HashMap<VmId, ContentSample>)>,
    /// VMs that the cache reports for. Their agents' reports are ignored, so that they count once.
    cached: HashSet<VmId>,
    /// The cache's latest counters. `None` while it does not answer.
    counters: Option<Counters>,
    novelty: HashMap<VmId, Novelty>,
}

/// An epoch that has ended here, and whose last samples are still to be delivered.
struct ClosingEpoch {
    report: EpochReport,
    outbox: Outbox,
}

impl State {
    fn add_report(&mut self, vm: VmId, frame: Result<Report, CodecError>) {
        if let Some((_, collection)) = &mut self.open {
            collection.add(vm, frame, &mut self.novelty);
        }
    }

    fn has_same_members(&self, epoch: &Epoch) -> bool {
        self.ranges().count() > 0 && self.ranges().all(|range| range.epoch.members == epoch.members)
    }

    /// Opens `epoch`, and closes the open one. If that is not the one just before, it is dropped.
    fn advance(&mut self, network: &Network, me: PeerId, epoch: Epoch) -> Option<ClosingEpoch> {
        let last_length = self.open.as_ref().map(|(last, _)| last.opened_at.elapsed());
        let timing = Timing {
            must_connect: !self.has_same_members(&epoch),
            longest_wait: last_length.map(|length| length.mul_f64(EARLY_DELIVERY)),
        };
        let number = epoch.number;
        self.totals.epoch = number;
        self.totals.members = epoch.members.len();

        let mut range = Range::new(epoch);
        let outbox = Outbox::open(network, me, &range.epoch, range.index.clone(), timing);
        range.last_samples = Some(outbox.last_samples());
        let collection = Collection::new(number, outbox, self.counters);
        let last = self.open.replace((range, collection));

        self.closed = None;
        let (range, mut collection) =
            last.filter(|(range, _)| Some(range.epoch.number) == number.checked_sub(1))?;
        let report = EpochReport {
            vms: collection.take_stats(&mut self.novelty),
            unreached: Vec::new(),
            fetched: self.fetched_since(collection.first_counters),
        };
        self.closed_content = Some((range.epoch.number, collection.content));
        self.closed = Some(range);
        Some(ClosingEpoch { report, outbox: collection.outbox })
    }

    /// What the cache has fetched from storage, unless it has restarted meanwhile.
    fn fetched_since(&self, first: Option<Counters>) -> Option<Bytes> {
        let (first, last) = first.zip(self.counters)?;
        (first.run == last.run).then(|| last.fetched_bytes - first.fetched_bytes)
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
        self.state.lock().ranges().any(|range| range.member_indexes.contains_key(peer))
    }

    /// Opens `epoch`, and delivers the last samples of the one before. `None` if this node was not in that one.
    pub(crate) async fn advance(&self, network: &Network, epoch: Epoch) -> Option<EpochReport> {
        let (same_members, closing) = {
            let mut state = self.state.lock();
            let same_members = state.has_same_members(&epoch);
            (same_members, state.advance(network, self.me, epoch))
        };
        if !same_members {
            network.review_peers();
        }
        let ClosingEpoch { mut report, outbox } = closing?;
        report.unreached = outbox.close().await;
        self.state.lock().totals.add(&report);
        Some(report)
    }

    pub(crate) fn totals(&self) -> Totals {
        self.state.lock().totals
    }

    pub(crate) fn is_cache_reporting(&self) -> bool {
        self.state.lock().counters.is_some()
    }

    /// Takes one frame from the channel of `vm`.
    pub(crate) fn add_report(&self, vm: VmId, frame: Result<Report, CodecError>) {
        let mut state = self.state.lock();
        if !state.cached.contains(&vm) {
            state.add_report(vm, frame);
        }
    }

    /// Takes what the cache has sampled of the VMs that are connected to it.
    pub(crate) fn add_cache_reports(
        &self,
        reports: Vec<(VmId, Vec<Report>)>,
        counters: Option<Counters>,
    ) {
        let mut state = self.state.lock();
        state.cached = reports.iter().map(|(vm, _)| *vm).collect();
        state.counters = counters;
        for (vm, reports) in reports {
            for report in reports {
                state.add_report(vm, Ok(report));
            }
        }
    }

    /// Takes a member's samples. Returns the sender's index among the members, and what this node will have left for it.
    pub(crate) fn receive(
        &self,
        sender: &PeerId,
        epoch: u64,
        batch: &Batch,
    ) -> Result<(u32, Option<LastSamples>), NodeRefusal> {
        let if_in_range = |range: &Range| {
            let member =
                range.member_indexes.get(sender).filter(|_| range.epoch.number == epoch)?;
            Some((*member, range.index.clone(), range.last_samples.clone()))
        };
        let (member, index, last_samples) =
            self.state.lock().ranges().find_map(if_in_range).ok_or(NodeRefusal::NotInEpoch)?;
        insert_batch(&index, member, batch);
        Ok((member, last_samples))
    }

    /// Takes a member's last samples, and returns this node's for it once the epoch has closed here too.
    pub(crate) async fn exchange(
        &self,
        sender: &PeerId,
        epoch: u64,
        batch: &Batch,
    ) -> Result<Batch, NodeRefusal> {
        let (member, last_samples) = self.receive(sender, epoch, batch)?;
        last_samples.ok_or(NodeRefusal::NotInEpoch)?.of(member).await.ok_or(NodeRefusal::NotInEpoch)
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

    /// The closed range's sharing classes. It answers once, and frees the range's memory.
    pub(crate) fn classes(
        &self,
        epoch: u64,
        rate: Level,
        vm_counts: &[u32],
    ) -> Result<RangeClasses, NodeRefusal> {
        let range = self
            .state
            .lock()
            .closed
            .take_if(|range| range.epoch.number == epoch)
            .ok_or(NodeRefusal::NotInEpoch)?;
        let members = range.member_indexes.len();
        let member = range.member_indexes.get(&self.me).ok_or(NodeRefusal::NotInEpoch)?;
        // The number of each member's first VM in the classes, and at the end the count of all VMs.
        let mut starts = vec![0];
        for vms in vm_counts.iter().take(members) {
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
        Ok(RangeClasses { alone, shared: shared.thinned(share, epoch << 32 | u64::from(*member)) })
    }
}

#[cfg(test)]
mod tests {
    use model::Fingerprint;
    use model::sampling::Key;
    use model::sharing::Classes;

    use protocol::identity::Identity;
    use protocol::network::Settings;

    use super::*;

    #[tokio::test]
    async fn an_epoch_reports_its_vms_in_order_and_only_to_the_one_that_follows_it() {
        let identity = Identity::generate();
        let me = identity.id();
        let settings =
            Settings { identity, listen: None, bootstrap: None, admission: Arc::new(|_| false) };
        let (network, _incoming) = Network::start(settings).unwrap();
        let epochs = Epochs::new(me);
        let advance = |number| epochs.advance(&network, Epoch { number, members: vec![me] });
        let fetched = |mib| {
            let counters =
                Counters { run: 1, read_bytes: Bytes::ZERO, fetched_bytes: Bytes::mib(mib) };
            epochs.add_cache_reports(Vec::new(), Some(counters));
        };

        fetched(1);
        assert_eq!(advance(1).await, None);
        let vms = [9, 2, 5].map(VmId::from);
        for vm in vms {
            epochs.add_report(vm, protocol::codec::decode(&[]));
        }
        fetched(4);
        let report = advance(2).await.unwrap();
        assert!(report.vms.iter().map(|(vm, _)| *vm).eq(vms));
        assert_eq!((report.fetched, report.unreached), (Some(Bytes::mib(3)), Vec::new()));
        assert!(epochs.classes(1, Level::DEFAULT, &[3]).is_ok());

        assert_eq!(advance(4).await, None);
        assert_eq!(epochs.classes(2, Level::DEFAULT, &[0]).err(), Some(NodeRefusal::NotInEpoch));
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
}
