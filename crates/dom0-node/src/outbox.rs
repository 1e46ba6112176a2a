//! Carries one epoch's samples, in batches, to the owners of their ranges.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use model::VmId;
use model::sampling::Key;
use protocol::identity::PeerId;
use protocol::network::Network;
use protocol::peer::{Epoch, KEYS_PER_BATCH, Request, as_told_by};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::index::SharingIndex;
use crate::lock;

const BATCH_INTERVAL: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// How long after an epoch's end its samples may still be on their way.
const CLOSING_TIME: Duration = Duration::from_secs(8);
/// For all owners together. One that has its share of this waiting is given up for the epoch.
const MOST_WAITING: usize = 8 << 20;

#[derive(Default)]
struct Queue {
    runs: Vec<(VmId, Vec<Key>)>,
    keys: usize,
    overflowed: bool,
}

impl Queue {
    fn take_batch(&mut self) -> Vec<(VmId, Vec<Key>)> {
        let (mut batch, mut room) = (Vec::new(), KEYS_PER_BATCH);
        while let Some(run) = self.runs.pop_if(|(_, keys)| keys.len() <= room) {
            room -= run.1.len();
            self.keys -= run.1.len();
            batch.push(run);
        }
        batch
    }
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
    ) -> Self {
        let owners: Vec<(PeerId, Arc<Mutex<Queue>>)> =
            epoch.members.iter().map(|&owner| (owner, Arc::default())).collect();
        let (closing, mut couriers) = (watch::Sender::new(false), JoinSet::new());
        for (owner, queue) in &owners {
            couriers.spawn(deliver(
                network.clone(),
                epoch.number,
                *owner,
                queue.clone(),
                closing.subscribe(),
            ));
        }
        Self { owners, me, own_range, closing, couriers }
    }

    /// Takes the keys of one report.
    pub(crate) fn post(&self, vm: VmId, mut keys: Vec<Key>) {
        let ranges = self.owners.len();
        keys.sort_unstable();
        for run in keys.chunk_by(|a, b| a.range(ranges) == b.range(ranges)) {
            let Some((owner, queue)) = self.owners.get(run[0].range(ranges)) else { continue };
            if *owner == self.me {
                lock(&self.own_range).insert(as_told_by(&self.me, vm), run);
                continue;
            }
            let mut queue = lock(queue);
            if queue.overflowed || queue.keys > MOST_WAITING / ranges {
                *queue = Queue { overflowed: true, ..Queue::default() };
                continue;
            }
            queue.keys += run.len();
            match queue.runs.last_mut() {
                Some((last, keys)) if *last == vm && keys.len() + run.len() <= KEYS_PER_BATCH => {
                    keys.extend(run)
                }
                _ => queue.runs.push((vm, run.to_vec())),
            }
        }
    }

    /// Delivers what is left, and returns the owners that did not get everything.
    pub(crate) async fn close(mut self) -> Vec<PeerId> {
        self.closing.send_replace(true);
        let mut reached = Vec::new();
        let finishing = async {
            while let Some(Ok(owner)) = self.couriers.join_next().await {
                reached.push(owner);
            }
        };
        timeout(CLOSING_TIME, finishing).await.ok();
        let unreached = self
            .owners
            .iter()
            .filter(|(owner, queue)| lock(queue).overflowed || !reached.contains(owner));
        unreached.map(|(owner, _)| *owner).collect()
    }
}

/// Ends, with the owner's name, once the epoch is closed and the queue is empty.
async fn deliver(
    network: Network,
    epoch: u64,
    owner: PeerId,
    queue: Arc<Mutex<Queue>>,
    mut closing: watch::Receiver<bool>,
) -> PeerId {
    loop {
        let is_last_round =
            timeout(BATCH_INTERVAL, closing.wait_for(|&closing| closing)).await.is_ok();
        loop {
            let batch = lock(&queue).take_batch();
            if batch.is_empty() {
                break;
            }
            // The owner keeps sets, so a batch that arrives twice does no harm.
            while let Err(error) =
                network.ask(owner, Request::Samples { epoch, batch: batch.clone() }).await
            {
                tracing::debug!(%owner, %error, "samples not delivered yet");
                sleep(if *closing.borrow() { RETRY_INTERVAL } else { BATCH_INTERVAL }).await;
            }
        }
        if is_last_round {
            return owner;
        }
    }
}
