//! Carries one epoch's samples, in batches, to the owners of their ranges.
//!
//! At the epoch's end every two nodes have a few left for each other. One request carries both: the node with the
//! lower id sends it, and reports to the manager if it fails.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use model::sampling::Key;
use parking_lot::Mutex;
use protocol::identity::PeerId;
use protocol::network::Network;
use protocol::peer::{
    Batch, Epoch, KEYS_PER_BATCH, MAX_REPORTING_VMS, Request, RequestError, Response,
};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::index::SharingIndex;

const POLL_INTERVAL: Duration = Duration::from_secs(2);
/// A request costs as much as a hundred keys. So keys wait until there are this many, or until [`Timing`] says, and a
/// node's traffic hardly grows with the number of owners.
const SEND_THRESHOLD: usize = 4096;
const MIN_SEND_INTERVAL: Duration = Duration::from_secs(20);
/// This keeps connections from closing as idle.
const MAX_SEND_INTERVAL: Duration = Duration::from_secs(300);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// How long after an epoch's end its samples may still be on their way.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(8);
/// The most keys that may wait, for all owners together. An owner whose queue passes its share is given up for the epoch.
const MAX_QUEUED_KEYS: usize = 8 << 20;

/// A VM's number in a [`SharingIndex`], from its node's index among the members and its number at that node.
fn vm_in_index(member: u32, vm: u32) -> u32 {
    member * MAX_REPORTING_VMS + vm
}

pub(crate) fn insert_batch(index: &Mutex<SharingIndex>, member: u32, batch: &Batch) {
    let mut index = index.lock();
    for &(vm, key) in batch.iter().filter(|(vm, _)| *vm < MAX_REPORTING_VMS) {
        index.insert(vm_in_index(member, vm), key);
    }
}

#[derive(Default)]
struct Queue {
    waiting: Batch,
    overflowed: bool,
}

impl Queue {
    fn fits_one_batch(&self) -> bool {
        self.waiting.len() <= KEYS_PER_BATCH
    }
}

/// The samples that are left at the epoch's end, for the owners that ask for them. It outlasts the outbox, as they may
/// have to ask twice.
#[derive(Clone)]
pub(crate) struct LastSamples {
    queues: Arc<[Arc<Mutex<Queue>>]>,
    closing: watch::Receiver<bool>,
}

impl LastSamples {
    /// Waits for the epoch to close here. `None` if it is given up instead.
    pub(crate) async fn of(mut self, member: u32) -> Option<Batch> {
        self.closing.wait_for(|&closing| closing).await.ok()?;
        let queue = self.queues.get(member as usize)?.lock();
        // If more than one batch is left, the delivery task sends all of it.
        let left = if queue.fits_one_batch() { queue.waiting.clone() } else { Vec::new() };
        Some(in_batches(left).next().unwrap_or_default())
    }
}

/// Each batch is sorted, and has no duplicates.
fn in_batches(mut keys: Batch) -> impl Iterator<Item = Batch> {
    std::iter::from_fn(move || {
        let mut batch = keys.split_off(keys.len().saturating_sub(KEYS_PER_BATCH));
        batch.sort_unstable();
        batch.dedup();
        Some(batch).filter(|batch| !batch.is_empty())
    })
}

#[derive(Clone, Copy)]
pub(crate) struct Timing {
    /// Whether to connect to the owners early. The epoch's end leaves too little time to look them up.
    pub(crate) must_connect: bool,
    pub(crate) longest_wait: Option<Duration>,
}

/// Dropping it stops its delivery tasks.
pub(crate) struct Outbox {
    owners: Vec<(PeerId, Arc<Mutex<Queue>>)>,
    me: PeerId,
    own_range: Arc<Mutex<SharingIndex>>,
    closing: watch::Sender<bool>,
    deliveries: JoinSet<PeerId>,
}

impl Outbox {
    pub(crate) fn open(
        network: &Network,
        me: PeerId,
        epoch: &Epoch,
        own_range: Arc<Mutex<SharingIndex>>,
        timing: Timing,
    ) -> Self {
        let owners: Vec<(PeerId, Arc<Mutex<Queue>>)> =
            epoch.members.iter().map(|&owner| (owner, Arc::default())).collect();
        let closing = watch::Sender::new(false);
        let mut deliveries = JoinSet::new();
        let others = owners.iter().cloned().zip(0..).filter(|((owner, _), _)| *owner != me);
        for ((owner, queue), member) in others {
            let task = DeliveryTask {
                network: network.clone(),
                epoch: epoch.number,
                owner,
                member,
                // If both ends dialled, they would keep two connections.
                is_initiator: me < owner,
                own_range: own_range.clone(),
                queue,
                send_threshold: SEND_THRESHOLD.min(MAX_QUEUED_KEYS / owners.len() / 4),
                closing: closing.subscribe(),
            };
            deliveries.spawn(task.run(timing));
        }
        Self { owners, me, own_range, closing, deliveries }
    }

    pub(crate) fn last_samples(&self) -> LastSamples {
        let queues = self.owners.iter().map(|(_, queue)| queue.clone()).collect();
        LastSamples { queues, closing: self.closing.subscribe() }
    }

    /// Takes the keys of one report.
    pub(crate) fn post(&self, vm: u32, mut keys: Vec<Key>) {
        let ranges = self.owners.len();
        keys.sort_unstable();
        for run in keys.chunk_by(|a, b| a.range(ranges) == b.range(ranges)) {
            let member = run[0].range(ranges);
            let Some((owner, queue)) = self.owners.get(member) else { continue };
            if *owner == self.me {
                let vm = vm_in_index(member as u32, vm);
                let mut index = self.own_range.lock();
                for &key in run {
                    index.insert(vm, key);
                }
                continue;
            }
            let mut queue = queue.lock();
            if queue.overflowed || queue.waiting.len() > MAX_QUEUED_KEYS / ranges {
                *queue = Queue { overflowed: true, ..Queue::default() };
                continue;
            }
            queue.waiting.extend(run.iter().map(|&key| (vm, key)));
        }
    }

    /// Delivers what is left, and returns the owners with which not everything was exchanged.
    pub(crate) async fn close(mut self) -> Vec<PeerId> {
        self.closing.send_replace(true);
        let mut reached = HashSet::from([self.me]);
        let finishing = async {
            while let Some(Ok(owner)) = self.deliveries.join_next().await {
                reached.insert(owner);
            }
        };
        timeout(CLOSE_TIMEOUT, finishing).await.ok();
        let unreached = self
            .owners
            .iter()
            .filter(|(owner, queue)| queue.lock().overflowed || !reached.contains(owner));
        unreached.map(|(owner, _)| *owner).collect()
    }
}

/// Sends one owner its samples.
struct DeliveryTask {
    network: Network,
    epoch: u64,
    owner: PeerId,
    /// The owner's index among the members.
    member: u32,
    /// Whether this end dials, and asks for the last exchange.
    is_initiator: bool,
    own_range: Arc<Mutex<SharingIndex>>,
    queue: Arc<Mutex<Queue>>,
    send_threshold: usize,
    closing: watch::Receiver<bool>,
}

impl DeliveryTask {
    /// Returns the owner's id once the epoch is closed and this end has done its part.
    async fn run(mut self, Timing { mut must_connect, longest_wait }: Timing) -> PeerId {
        let longest_wait =
            longest_wait.unwrap_or(Duration::MAX).clamp(MIN_SEND_INTERVAL, MAX_SEND_INTERVAL);
        let mut sent_at = Instant::now();
        while timeout(POLL_INTERVAL, self.closing.wait_for(|&closing| closing)).await.is_err() {
            let is_due = sent_at.elapsed() > longest_wait;
            if is_due || self.queue.lock().waiting.len() >= self.send_threshold {
                self.deliver().await;
                sent_at = Instant::now();
            } else if must_connect && self.is_initiator {
                let nothing = Request::Samples { epoch: self.epoch, batch: Vec::new() };
                must_connect = self.network.ask(self.owner, nothing).await.is_err();
            }
        }
        if !self.queue.lock().fits_one_batch() {
            self.deliver().await;
        }
        if self.is_initiator {
            let batch = in_batches(self.take_waiting()).next().unwrap_or_default();
            let theirs =
                self.send_until_answered(Request::LastSamples { epoch: self.epoch, batch }).await;
            insert_batch(&self.own_range, self.member, &theirs);
        }
        self.owner
    }

    fn take_waiting(&self) -> Batch {
        std::mem::take(&mut self.queue.lock().waiting)
    }

    /// Sends only what waits now. On a busy host more arrives during each request, so the queue might never empty.
    async fn deliver(&self) {
        for batch in in_batches(self.take_waiting()) {
            self.send_until_answered(Request::Samples { epoch: self.epoch, batch }).await;
        }
    }

    /// Returns the samples that came back. The owner keeps sets, so a batch that arrives twice does no harm.
    async fn send_until_answered(&self, request: Request) -> Batch {
        loop {
            let error = match self.network.ask(self.owner, request.clone()).await {
                Ok(Response::Samples(batch)) => return batch,
                answer => answer.err().unwrap_or(RequestError::Unexpected),
            };
            tracing::debug!(owner = %self.owner, %error, "samples not delivered yet");
            sleep(if *self.closing.borrow() { RETRY_INTERVAL } else { POLL_INTERVAL }).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use model::Fingerprint;
    use model::sampling::Level;

    use super::*;

    #[tokio::test]
    async fn last_samples_wait_for_the_end_are_given_twice_and_never_in_part() {
        let read = |n: usize| (0, Key::new(Fingerprint::of(&n.to_le_bytes()), Level::DEFAULT));
        let queue = |keys| Queue { waiting: (0..keys).map(read).collect(), overflowed: false };
        let queues = [1, KEYS_PER_BATCH + 1].map(|keys| Arc::new(Mutex::new(queue(keys)))).into();
        let (closing, watching) = watch::channel(false);
        let left = LastSamples { queues, closing: watching };
        assert!(timeout(Duration::ZERO, left.clone().of(0)).await.is_err());
        closing.send_replace(true);
        drop(closing);
        for (member, expected) in [(0, vec![read(0)]), (0, vec![read(0)]), (1, vec![])] {
            assert_eq!(left.clone().of(member).await, Some(expected));
        }
        let given_up = LastSamples { closing: watch::channel(false).1, ..left };
        assert_eq!(given_up.of(0).await, None);
    }

    #[test]
    fn batches_keep_to_their_limit_and_lose_only_duplicates() {
        let read = |n: usize| (0, Key::new(Fingerprint::of(&n.to_le_bytes()), Level::DEFAULT));
        let waiting = (0..KEYS_PER_BATCH).chain(0..5).chain(0..5).map(read).collect();
        let batches: Vec<Batch> = in_batches(waiting).collect();
        assert_eq!(batches.iter().map(Vec::len).collect::<Vec<_>>(), [KEYS_PER_BATCH - 5, 10]);
        assert_eq!(batches.concat().into_iter().collect::<HashSet<_>>().len(), KEYS_PER_BATCH);
    }
}
