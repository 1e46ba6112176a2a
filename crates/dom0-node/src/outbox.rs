//! Carries one epoch's samples, in batches, to the owners of their ranges.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use model::sampling::Key;
use parking_lot::Mutex;
use protocol::identity::PeerId;
use protocol::network::{Network, RequestError};
use protocol::peer::{Batch, Epoch, KEYS_PER_BATCH, MOST_HEARD_VMS, Request, Response};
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
const MOST_WAITING: usize = 8 << 20;

/// What a VM goes by in an index: from the place of its node among the members, and its number there.
pub(crate) fn vm_in_index(member: u32, vm: u32) -> u32 {
    member * MOST_HEARD_VMS + vm
}

#[derive(Default)]
struct Queue {
    waiting: Batch,
    overflowed: bool,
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
        for (owner, queue) in owners.iter().filter(|(owner, _)| *owner != me).cloned() {
            let courier = Courier {
                network: network.clone(),
                epoch: epoch.number,
                owner,
                queue,
                worth_sending: WORTH_SENDING.min(MOST_WAITING / owners.len() / 4),
                closing: closing.subscribe(),
            };
            // If both ends dialled, they would keep two connections.
            couriers.spawn(
                courier.run(Timing { must_connect: timing.must_connect && me < owner, ..timing }),
            );
        }
        Self { owners, me, own_range, closing, couriers }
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
            if queue.overflowed || queue.waiting.len() > MOST_WAITING / ranges {
                *queue = Queue { overflowed: true, ..Queue::default() };
                continue;
            }
            queue.waiting.extend(run.iter().map(|&key| (vm, key)));
        }
    }

    /// Delivers what is left, and returns the owners that did not get everything.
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
    queue: Arc<Mutex<Queue>>,
    worth_sending: usize,
    closing: watch::Receiver<bool>,
}

impl Courier {
    /// Ends, with the owner's name, once the epoch is closed and the queue is empty.
    async fn run(mut self, Timing { mut must_connect, longest_wait }: Timing) -> PeerId {
        let longest_wait = longest_wait.unwrap_or(Duration::MAX).clamp(WAITS[0], WAITS[1]);
        let mut sent_at = Instant::now();
        loop {
            let closed = self.closing.wait_for(|&closing| closing);
            let is_last_round = timeout(LOOK_INTERVAL, closed).await.is_ok();
            let is_due = is_last_round || sent_at.elapsed() > longest_wait;
            if is_due || self.queue.lock().waiting.len() >= self.worth_sending {
                self.deliver().await;
                sent_at = Instant::now();
            } else if must_connect {
                must_connect = self.send(Vec::new()).await.is_err();
            }
            if is_last_round {
                return self.owner;
            }
        }
    }

    /// Only what waits now. On a busy network more comes during each request, and they would never end.
    async fn deliver(&self) {
        let waiting = std::mem::take(&mut self.queue.lock().waiting);
        for batch in in_batches(waiting) {
            // The owner keeps sets, so a batch that arrives twice does no harm.
            while let Err(error) = self.send(batch.clone()).await {
                tracing::debug!(owner = %self.owner, %error, "samples not delivered yet");
                sleep(if *self.closing.borrow() { RETRY_INTERVAL } else { LOOK_INTERVAL }).await;
            }
        }
    }

    async fn send(&self, batch: Batch) -> Result<Response, RequestError> {
        self.network.ask(self.owner, Request::Samples { epoch: self.epoch, batch }).await
    }
}

#[cfg(test)]
mod tests {
    use model::Fingerprint;
    use model::sampling::Level;

    use super::*;

    #[test]
    fn batches_keep_to_their_limit_and_lose_only_doubles() {
        let read = |n: usize| (0, Key::new(Fingerprint::of(&n.to_le_bytes()), Level::DEFAULT));
        let waiting = (0..KEYS_PER_BATCH).chain(0..5).chain(0..5).map(read).collect();
        let batches: Vec<Batch> = in_batches(waiting).collect();
        assert_eq!(batches.iter().map(Vec::len).collect::<Vec<_>>(), [KEYS_PER_BATCH - 5, 10]);
        assert_eq!(batches.concat().into_iter().collect::<HashSet<_>>().len(), KEYS_PER_BATCH);
    }
}
