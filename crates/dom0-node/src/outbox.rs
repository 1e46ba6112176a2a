//! Carries one epoch's samples, in batches, to the owners of their ranges.
//!
//! At the epoch's end every two nodes have a few left for each other. One request carries both: the node with the
//! lower id asks, and answers for the link.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use model::sampling::Key;
use parking_lot::Mutex;
use protocol::identity::PeerId;
use protocol::network::{Network, RequestError};
use protocol::peer::{Batch, Epoch, KEYS_PER_BATCH, MAX_REPORTING_VMS, Request, Response};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::index::SharingIndex;

const LOOK_INTERVAL: Duration = Duration::from_secs(2);
/// A request costs as much as a hundred keys. So keys wait until they are so many, or until [`Timing`] says, and a
/// node's traffic hardly grows with the number of owners.
const WORTH_SENDING: usize = 4096;
/// The upper end keeps connections from closing as idle.
const WAITS: [Duration; 2] = [Duration::from_secs(20), Duration::from_secs(300)];
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// How long after an epoch's end its samples may still be on their way.
const CLOSING_TIME: Duration = Duration::from_secs(8);
/// For all owners together. One that has its share of this waiting is given up for the epoch.
const MAX_WAITING: usize = 8 << 20;

/// What a VM goes by in an index: from the place of its node among the members, and its number there.
fn vm_in_index(member: u32, vm: u32) -> u32 {
    member * MAX_REPORTING_VMS + vm
}

pub(crate) fn take_in(index: &Mutex<SharingIndex>, member: u32, batch: &Batch) {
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

/// What an outbox has left for the owners that come for it. It outlasts the outbox, as they may have to ask twice.
#[derive(Clone)]
pub(crate) struct Leftovers {
    queues: Arc<[Arc<Mutex<Queue>>]>,
    closing: watch::Receiver<bool>,
}

impl Leftovers {
    /// Waits for the epoch to close here. `None` if it is given up instead.
    pub(crate) async fn of(mut self, member: u32) -> Option<Batch> {
        self.closing.wait_for(|&closing| closing).await.ok()?;
        let queue = self.queues.get(member as usize)?.lock();
        // With more than that, the courier takes it all.
        let left = if queue.fits_one_batch() { queue.waiting.clone() } else { Vec::new() };
        Some(in_batches(left).next().unwrap_or_default())
    }
}

/// Each is sorted, and has no doubles.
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
    /// Finds the owners first, for which the end of the epoch leaves too little time.
    pub(crate) must_connect: bool,
    pub(crate) longest_wait: Option<Duration>,
}

/// Dropping it stops its couriers.
pub(crate) struct Outbox {
    owners: Vec<(PeerId, Arc<Mutex<Queue>>)>,
    me: PeerId,
    own_range: Arc<Mutex<SharingIndex>>,
    closing: watch::Sender<bool>,
    couriers: JoinSet<PeerId>,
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
        let (closing, mut couriers) = (watch::Sender::new(false), JoinSet::new());
        let others = owners.iter().cloned().zip(0..).filter(|((owner, _), _)| *owner != me);
        for ((owner, queue), place) in others {
            let courier = Courier {
                network: network.clone(),
                epoch: epoch.number,
                owner,
                place,
                // If both ends dialled, they would keep two connections.
                leads: me < owner,
                own_range: own_range.clone(),
                queue,
                worth_sending: WORTH_SENDING.min(MAX_WAITING / owners.len() / 4),
                closing: closing.subscribe(),
            };
            couriers.spawn(courier.run(timing));
        }
        Self { owners, me, own_range, closing, couriers }
    }

    pub(crate) fn leftovers(&self) -> Leftovers {
        let queues = self.owners.iter().map(|(_, queue)| queue.clone()).collect();
        Leftovers { queues, closing: self.closing.subscribe() }
    }

    /// Takes the keys of one report.
    pub(crate) fn post(&self, vm: u32, mut keys: Vec<Key>) {
        let ranges = self.owners.len();
        keys.sort_unstable();
        for run in keys.chunk_by(|a, b| a.range(ranges) == b.range(ranges)) {
            let place = run[0].range(ranges);
            let Some((owner, queue)) = self.owners.get(place) else { continue };
            if *owner == self.me {
                let (mut index, vm) = (self.own_range.lock(), vm_in_index(place as u32, vm));
                run.iter().for_each(|&key| index.insert(vm, key));
                continue;
            }
            let mut queue = queue.lock();
            if queue.overflowed || queue.waiting.len() > MAX_WAITING / ranges {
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
            while let Some(Ok(owner)) = self.couriers.join_next().await {
                reached.insert(owner);
            }
        };
        timeout(CLOSING_TIME, finishing).await.ok();
        let unreached = self
            .owners
            .iter()
            .filter(|(owner, queue)| queue.lock().overflowed || !reached.contains(owner));
        unreached.map(|(owner, _)| *owner).collect()
    }
}

struct Courier {
    network: Network,
    epoch: u64,
    owner: PeerId,
    /// The owner's, among the members.
    place: u32,
    /// Whether this end dials, and asks for the last exchange.
    leads: bool,
    own_range: Arc<Mutex<SharingIndex>>,
    queue: Arc<Mutex<Queue>>,
    worth_sending: usize,
    closing: watch::Receiver<bool>,
}

impl Courier {
    /// Ends, with the owner's name, once the epoch is closed and this end has done its part.
    async fn run(mut self, Timing { mut must_connect, longest_wait }: Timing) -> PeerId {
        let longest_wait = longest_wait.unwrap_or(Duration::MAX).clamp(WAITS[0], WAITS[1]);
        let mut sent_at = Instant::now();
        while timeout(LOOK_INTERVAL, self.closing.wait_for(|&closing| closing)).await.is_err() {
            let is_due = sent_at.elapsed() > longest_wait;
            if is_due || self.queue.lock().waiting.len() >= self.worth_sending {
                self.deliver().await;
                sent_at = Instant::now();
            } else if must_connect && self.leads {
                let nothing = Request::Samples { epoch: self.epoch, batch: Vec::new() };
                must_connect = self.network.ask(self.owner, nothing).await.is_err();
            }
        }
        if !self.queue.lock().fits_one_batch() {
            self.deliver().await;
        }
        if self.leads {
            let batch = in_batches(self.take_waiting()).next().unwrap_or_default();
            let theirs = self.insist(Request::LastSamples { epoch: self.epoch, batch }).await;
            take_in(&self.own_range, self.place, &theirs);
        }
        self.owner
    }

    fn take_waiting(&self) -> Batch {
        std::mem::take(&mut self.queue.lock().waiting)
    }

    /// Only what waits now. On a busy network more comes during each request, and they would never end.
    async fn deliver(&self) {
        for batch in in_batches(self.take_waiting()) {
            self.insist(Request::Samples { epoch: self.epoch, batch }).await;
        }
    }

    /// Returns the samples that came back. The owner keeps sets, so a batch that arrives twice does no harm.
    async fn insist(&self, request: Request) -> Batch {
        loop {
            let error = match self.network.ask(self.owner, request.clone()).await {
                Ok(Response::Samples(batch)) => return batch,
                answer => answer.err().unwrap_or(RequestError::Unexpected),
            };
            tracing::debug!(owner = %self.owner, %error, "samples not delivered yet");
            sleep(if *self.closing.borrow() { RETRY_INTERVAL } else { LOOK_INTERVAL }).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use model::Fingerprint;
    use model::sampling::Level;

    use super::*;

    #[tokio::test]
    async fn leftovers_wait_for_the_end_are_given_twice_and_never_in_part() {
        let read = |n: usize| (0, Key::new(Fingerprint::of(&n.to_le_bytes()), Level::DEFAULT));
        let queue = |keys| Queue { waiting: (0..keys).map(read).collect(), overflowed: false };
        let queues = [1, KEYS_PER_BATCH + 1].map(|keys| Arc::new(Mutex::new(queue(keys)))).into();
        let (closing, watching) = watch::channel(false);
        let left = Leftovers { queues, closing: watching };
        assert!(timeout(Duration::ZERO, left.clone().of(0)).await.is_err());
        closing.send_replace(true);
        drop(closing);
        for (member, expected) in [(0, vec![read(0)]), (0, vec![read(0)]), (1, vec![])] {
            assert_eq!(left.clone().of(member).await, Some(expected));
        }
        let given_up = Leftovers { closing: watch::channel(false).1, ..left };
        assert_eq!(given_up.of(0).await, None);
    }

    #[test]
    fn batches_keep_to_their_limit_and_lose_only_doubles() {
        let read = |n: usize| (0, Key::new(Fingerprint::of(&n.to_le_bytes()), Level::DEFAULT));
        let waiting = (0..KEYS_PER_BATCH).chain(0..5).chain(0..5).map(read).collect();
        let batches: Vec<Batch> = in_batches(waiting).collect();
        assert_eq!(batches.iter().map(Vec::len).collect::<Vec<_>>(), [KEYS_PER_BATCH - 5, 10]);
        assert_eq!(batches.concat().into_iter().collect::<HashSet<_>>().len(), KEYS_PER_BATCH);
    }
}
