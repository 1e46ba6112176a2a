//! One connection to a store, from its greeting until it breaks.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Weak};

use model::{BLOCK_SIZE, Block};
use parking_lot::Mutex;
use protocol::store::{
    Answer, Call, Digest, Fault, HEARTBEAT, Holder, MAX_NOTICES, Notice, Owner, StoreQuota,
    ToCache, ToStore,
};

use super::channels::Channels;
use crate::cache::shared::SharedCache;
use crate::content::{Scope, digest_of};
use crate::failure::Failure;
use crate::link::{LinkReader, LinkWriter, Socket};

const MAX_WAITING_NOTICES: usize = 16 * MAX_NOTICES;

/// The blocks that the cache has gained and lost, queued for the store. Notices past the limit are dropped.
#[derive(Default)]
pub(crate) struct NoticeQueue(Mutex<Vec<Notice>>);

impl NoticeQueue {
    pub(crate) fn push(&self, notice: Notice) {
        let mut waiting = self.0.lock();
        if waiting.len() < MAX_WAITING_NOTICES {
            waiting.push(notice);
        }
    }

    pub(crate) fn clear(&self) {
        self.0.lock().clear();
    }

    fn take(&self) -> Vec<Notice> {
        let mut waiting = self.0.lock();
        let count = waiting.len().min(MAX_NOTICES);
        waiting.drain(..count).collect()
    }
}

pub(crate) enum CallError {
    /// The connection or the lease was lost. The call may have taken effect or not.
    Retry,
    Fault(Fault),
}

type Reply = (Result<Answer, Fault>, Vec<u8>);

pub(crate) struct Session {
    /// Changes whenever the store restarts.
    pub(crate) run: u64,
    alive: AtomicBool,
    writer: Mutex<LinkWriter>,
    socket: Socket,
    /// `None` with a store of release 0.1.0.
    channels: Option<Channels>,
    /// Queues messages for the sender thread, for callers that must not block on the connection.
    outbox: Sender<ToStore>,
    notices: Arc<NoticeQueue>,
    next_call: AtomicU64,
    calls: Mutex<HashMap<u64, (Scope, SyncSender<Reply>)>>,
    /// For each holder, the newest lease that the store has revoked.
    revoked: Mutex<HashMap<Holder, Arc<AtomicU64>>>,
}

/// The sender thread. When idle it sends the queued notices, which also serve as the heartbeat.
fn send_queued(session: &Weak<Session>, queued: &Receiver<ToStore>) {
    loop {
        let next = queued.recv_timeout(HEARTBEAT);
        if next == Err(RecvTimeoutError::Disconnected) {
            return;
        }
        let Some(session) = session.upgrade() else { return };
        if let Some(channels) = &session.channels {
            channels.close_idle();
        }
        session.send(|| next.unwrap_or_else(|_| ToStore::Notices(session.notices.take())), &[]);
    }
}

impl Session {
    pub(super) fn start(
        run: u64,
        writer: LinkWriter,
        socket: Socket,
        channels: Option<Channels>,
        notices: Arc<NoticeQueue>,
    ) -> io::Result<Arc<Self>> {
        let (outbox, queued) = mpsc::channel();
        let session = Arc::new(Self {
            run,
            alive: true.into(),
            writer: writer.into(),
            socket,
            channels,
            outbox,
            notices,
            next_call: 0.into(),
            calls: Mutex::default(),
            revoked: Mutex::default(),
        });
        let weak = Arc::downgrade(&session);
        std::thread::Builder::new().spawn(move || send_queued(&weak, &queued))?;
        Ok(session)
    }

    /// False for a store of release 0.1.0.
    pub(crate) fn knows_claims(&self) -> bool {
        self.channels.is_some()
    }

    pub(crate) fn set_quotas(&self, quotas: Vec<StoreQuota>) {
        self.outbox.send(ToStore::Quotas(quotas)).ok();
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.alive.load(Ordering::SeqCst)
    }

    pub(crate) fn end(&self) {
        self.alive.store(false, Ordering::SeqCst);
        self.socket.close();
        if let Some(channels) = &self.channels {
            channels.close();
        }
        self.calls.lock().clear();
    }

    /// The message is made while the connection is locked, so that notices keep their order.
    fn send(&self, message: impl FnOnce() -> ToStore, payload: &[&[u8]]) {
        let mut writer = self.writer.lock();
        if writer.send(&message(), payload).is_err() {
            self.end();
        }
    }

    /// Blocks that come with the answer have been checked and are in the cache.
    pub(crate) fn call(
        &self,
        holder: Holder,
        scope: Scope,
        call: Call,
        payload: &[&[u8]],
    ) -> Result<(Answer, Vec<u8>), CallError> {
        let is_change = matches!(
            call,
            Call::WriteKnown { .. } | Call::Write { .. } | Call::Zero { .. } | Call::Flush
        );
        let id = self.next_call.fetch_add(1, Ordering::Relaxed);
        let message =
            |notices: Vec<Notice>| ToStore::Call { id, holder, owner: scope.owner, notices, call };
        let reply = if let Some(channels) = self.channels.as_ref().filter(|_| is_change)
            && let Some(mut channel) = channels.take(holder)
        {
            let answer = channel.call(&message(Vec::new()), payload);
            match answer {
                Ok(_) => channels.give_back(channel, holder),
                Err(_) => self.end(),
            }
            answer.ok().map(|answer| (answer, Vec::new()))
        } else {
            let (reply, answered) = mpsc::sync_channel(1);
            self.calls.lock().insert(id, (scope, reply));
            self.send(|| message(self.notices.take()), payload);
            answered.recv().ok()
        };
        match reply {
            Some((Ok(answer), payload)) => Ok((answer, payload)),
            Some((Err(Fault::StaleLease), _)) | None => Err(CallError::Retry),
            Some((Err(fault), _)) => Err(CallError::Fault(fault)),
        }
    }

    /// Writes carry no notices, so a long run of them sends its own.
    pub(crate) fn send_due_notices(&self) {
        if self.notices.0.lock().len() >= MAX_NOTICES {
            self.send(|| ToStore::Notices(self.notices.take()), &[]);
        }
    }

    pub(crate) fn demote(&self, holder: Holder, owner: Owner, blocks: &[Block]) {
        if !blocks.is_empty() {
            self.send(|| ToStore::Demote { holder, owner }, &[blocks.as_flattened()]);
        }
    }

    /// The id of the newest lease of this holder that the store has revoked. Call it before asking for a lease, or a
    /// revocation could be missed.
    pub(crate) fn revocations(&self, holder: Holder) -> Arc<AtomicU64> {
        self.revoked.lock().entry(holder).or_default().clone()
    }

    pub(crate) fn close(&self, holder: Holder) {
        self.revoked.lock().remove(&holder);
        self.outbox.send(ToStore::Close(holder)).ok();
    }

    pub(crate) fn receive(&self, reader: &mut LinkReader, shared: &SharedCache) -> io::Result<()> {
        match reader.receive()? {
            (ToCache::Answer { id, mut answer }, payload) => {
                let Some((scope, reply)) = self.calls.lock().remove(&id) else { return Ok(()) };
                shared.fetched_bytes.fetch_add(payload.len() as u64, Ordering::Relaxed);
                // Cached here, in the order of arrival, because a later answer may count on these blocks.
                if let Ok(Answer::Blocks { digests, carried }) = &answer
                    && let Err(failure) =
                        verify_and_cache(shared, &scope, digests, carried, &payload)
                {
                    answer = Err(failure.into());
                }
                reply.send((answer, payload)).ok();
            }
            (ToCache::Revoke { holder, lease }, _) => {
                if let Some(revoked) = self.revoked.lock().get(&holder) {
                    revoked.fetch_max(lease, Ordering::SeqCst);
                }
                self.outbox.send(ToStore::Release { holder, lease }).ok();
            }
            (ToCache::Heartbeat | ToCache::Hello { .. } | ToCache::Session(_), _) => {}
        }
        Ok(())
    }
}

/// `payload` has the blocks whose indices in `digests` are `carried`.
fn verify_and_cache(
    shared: &SharedCache,
    scope: &Scope,
    digests: &[Digest],
    carried: &[u32],
    payload: &[u8],
) -> Result<(), Failure> {
    if payload.len() != carried.len() * BLOCK_SIZE {
        return Err(Failure::DigestMismatch);
    }
    for (&index, block) in carried.iter().zip(payload.as_chunks().0) {
        match digests.get(index as usize) {
            Some(digest) if *digest == digest_of(block) => {
                shared.content.insert(scope, digest, block)
            }
            _ => return Err(Failure::DigestMismatch),
        };
    }
    Ok(())
}
