//! One connection to a store, from its greeting until it breaks.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Weak};

use model::{BLOCK_SIZE, Block};
use parking_lot::Mutex;
use protocol::store::{
    Answer, Call, Fault, HEARTBEAT, Holder, MAX_NOTICES, Notice, Owner, StoreQuota, ToCache,
    ToStore,
};

use super::channels::Channels;
use super::disk::Shared;
use crate::content::{Scope, digest_of};
use crate::link::{Inlet, Outlet, Socket};

const MAX_WAITING_NOTICES: usize = 16 * MAX_NOTICES;

/// What the cache has gained and lost, on its way to the store.
#[derive(Default)]
pub(super) struct Notices(Mutex<Vec<Notice>>);

impl Notices {
    pub(super) fn push(&self, notice: Notice) {
        let mut waiting = self.0.lock();
        if waiting.len() < MAX_WAITING_NOTICES {
            waiting.push(notice);
        }
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }

    fn take(&self) -> Vec<Notice> {
        let mut waiting = self.0.lock();
        let count = waiting.len().min(MAX_NOTICES);
        waiting.drain(..count).collect()
    }
}

pub(super) enum Trouble {
    /// The connection or the lease was lost. The call may have taken effect or not.
    Again,
    Fault(Fault),
}

type Reply = (Result<Answer, Fault>, Vec<u8>);

/// One connection.
pub(super) struct Session {
    pub(super) run: u64,
    alive: AtomicBool,
    outlet: Mutex<Outlet>,
    socket: Socket,
    /// `None` with a store of release 0.1.0.
    channels: Option<Channels>,
    /// For messages from threads that must not wait on the connection.
    courier: Sender<ToStore>,
    notices: Arc<Notices>,
    next_call: AtomicU64,
    calls: Mutex<HashMap<u64, (Scope, SyncSender<Reply>)>>,
    /// For each holder, the newest lease that the store has revoked.
    revoked: Mutex<HashMap<Holder, Arc<AtomicU64>>>,
}

fn deliver(session: &Weak<Session>, parcels: &Receiver<ToStore>) {
    loop {
        let parcel = parcels.recv_timeout(HEARTBEAT);
        let Some(session) =
            session.upgrade().filter(|_| parcel != Err(RecvTimeoutError::Disconnected))
        else {
            return;
        };
        session.channels.iter().for_each(Channels::close_idle);
        session.send(|| parcel.unwrap_or_else(|_| ToStore::Notices(session.notices.take())), &[]);
    }
}

impl Session {
    pub(super) fn start(
        run: u64,
        outlet: Outlet,
        socket: Socket,
        channels: Option<Channels>,
        notices: Arc<Notices>,
    ) -> io::Result<Arc<Self>> {
        let (courier, parcels) = mpsc::channel();
        let session = Arc::new(Self {
            run,
            alive: true.into(),
            outlet: outlet.into(),
            socket,
            channels,
            courier,
            notices,
            next_call: 0.into(),
            calls: Mutex::default(),
            revoked: Mutex::default(),
        });
        let weak = Arc::downgrade(&session);
        std::thread::Builder::new().spawn(move || deliver(&weak, &parcels))?;
        Ok(session)
    }

    pub(super) fn knows_claims(&self) -> bool {
        self.channels.is_some()
    }

    pub(super) fn set_quotas(&self, quotas: Vec<StoreQuota>) {
        self.courier.send(ToStore::Quotas(quotas)).ok();
    }

    pub(super) fn is_alive(&self) -> bool {
        self.alive.load(Ordering::SeqCst)
    }

    pub(super) fn end(&self) {
        self.alive.store(false, Ordering::SeqCst);
        self.socket.close();
        self.channels.iter().for_each(Channels::close);
        self.calls.lock().clear();
    }

    /// The message is made while the connection is locked, so that notices keep their order.
    fn send(&self, message: impl FnOnce() -> ToStore, payload: &[&[u8]]) {
        let mut outlet = self.outlet.lock();
        if outlet.send(&message(), payload).is_err() {
            self.end();
        }
    }

    /// Blocks that come with the answer have been checked and are in the cache.
    pub(super) fn call(
        &self,
        holder: Holder,
        scope: Scope,
        call: Call,
        payload: &[&[u8]],
    ) -> Result<(Answer, Vec<u8>), Trouble> {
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
            Some((Err(Fault::StaleLease), _)) | None => Err(Trouble::Again),
            Some((Err(fault), _)) => Err(Trouble::Fault(fault)),
        }
    }

    /// Writes carry no notices, so a long run of them sends its own.
    pub(super) fn send_due_notices(&self) {
        if self.notices.0.lock().len() >= MAX_NOTICES {
            self.send(|| ToStore::Notices(self.notices.take()), &[]);
        }
    }

    pub(super) fn demote(&self, holder: Holder, owner: Owner, blocks: &[Block]) {
        if !blocks.is_empty() {
            self.send(|| ToStore::Demote { holder, owner }, &[blocks.as_flattened()]);
        }
    }

    /// Where revocations for this holder show. It must be taken before a lease is asked for.
    pub(super) fn revocations(&self, holder: Holder) -> Arc<AtomicU64> {
        self.revoked.lock().entry(holder).or_default().clone()
    }

    pub(super) fn close(&self, holder: Holder) {
        self.revoked.lock().remove(&holder);
        self.courier.send(ToStore::Close(holder)).ok();
    }

    pub(super) fn receive(&self, inlet: &mut Inlet, shared: &Shared) -> io::Result<()> {
        match inlet.receive()? {
            (ToCache::Answer { id, mut answer }, payload) => {
                let Some((scope, reply)) = self.calls.lock().remove(&id) else { return Ok(()) };
                shared.fetched_bytes.fetch_add(payload.len() as u64, Ordering::Relaxed);
                // Here, in the order of arrival, because a later answer may count on these blocks.
                if let Ok(Answer::Blocks { digests, carried }) = &answer {
                    let mut blocks = carried.iter().zip(payload.as_chunks().0);
                    let is_right = payload.len() == carried.len() * BLOCK_SIZE
                        && blocks.all(|(&place, block)| {
                            let digest = digests
                                .get(place as usize)
                                .filter(|digest| **digest == digest_of(block));
                            digest
                                .map(|digest| shared.content.insert(&scope, digest, block))
                                .is_some()
                        });
                    if !is_right {
                        answer = Err(Fault::Io(
                            "the store sent a block that does not match its digest".to_owned(),
                        ));
                    }
                }
                reply.send((answer, payload)).ok();
            }
            (ToCache::Revoke { holder, lease }, _) => {
                self.revoked
                    .lock()
                    .get(&holder)
                    .map(|revoked| revoked.fetch_max(lease, Ordering::SeqCst));
                self.courier.send(ToStore::Release { holder, lease }).ok();
            }
            (ToCache::Heartbeat | ToCache::Hello { .. } | ToCache::Session(_), _) => {}
        }
        Ok(())
    }
}
