//! The cache's connection to the store, which it makes again whenever it breaks.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Weak};
use std::time::Duration;

use model::{BLOCK_SIZE, Block};
use parking_lot::{Condvar, Mutex};
use protocol::greeting::Greeting;
use protocol::store::{
    Answer, Call, Fault, HEARTBEAT, Holder, MOST_NOTICES, Notice, Owner, StoreQuota, ToCache,
    ToStore,
};

use super::disk::{Shared, Wanted};
use crate::content::{Scope, digest_of};
use crate::link::{Address, Inlet, Key, Link, Outlet, Socket};
use crate::workers::Budget;

const RETRY: Duration = Duration::from_millis(100);
const MOST_WAITING_NOTICES: usize = 16 * MOST_NOTICES;

/// What the cache has gained and lost, on its way to the store.
#[derive(Default)]
pub(super) struct Notices(Mutex<Vec<Notice>>);

impl Notices {
    pub(super) fn push(&self, notice: Notice) {
        let mut waiting = self.0.lock();
        if waiting.len() < MOST_WAITING_NOTICES {
            waiting.push(notice);
        }
    }

    fn take(&self) -> Vec<Notice> {
        let mut waiting = self.0.lock();
        let count = waiting.len().min(MOST_NOTICES);
        waiting.drain(..count).collect()
    }
}

pub(super) enum Trouble {
    /// The connection or the lease was lost. The call may have taken effect or not.
    Again,
    Fault(Fault),
}

#[derive(Default)]
struct Standing {
    session: Option<Arc<Session>>,
    store: Option<u64>,
    problem: Option<String>,
    /// Sent again on each new connection.
    quotas: Vec<StoreQuota>,
}

pub(super) struct Remote {
    pub(super) shared: Arc<Shared>,
    pub(super) notices: Arc<Notices>,
    pub(super) memory: Arc<Budget>,
    standing: Mutex<Standing>,
    connected: Condvar,
}

type Reply = (Result<Answer, Fault>, Vec<u8>);

/// One connection.
pub(super) struct Session {
    pub(super) run: u64,
    alive: AtomicBool,
    outlet: Mutex<Outlet>,
    socket: Socket,
    /// For messages from threads that must not wait on the connection.
    courier: Sender<ToStore>,
    notices: Arc<Notices>,
    next_call: AtomicU64,
    calls: Mutex<HashMap<u64, (Scope, SyncSender<Reply>)>>,
    /// For each holder, the newest lease that the store has revoked.
    revoked: Mutex<HashMap<Holder, Arc<AtomicU64>>>,
}

impl Remote {
    pub(super) fn start(
        address: Address,
        key: Option<Key>,
        shared: Arc<Shared>,
        notices: Arc<Notices>,
    ) -> Arc<Self> {
        let memory = Budget::new(Shared::allowance(shared.size));
        let remote = Arc::new(Self {
            shared,
            notices,
            memory,
            standing: Mutex::default(),
            connected: Condvar::new(),
        });
        let this = remote.clone();
        std::thread::spawn(move || {
            loop {
                let Err(error) =
                    Link::dial(&address, key.as_ref()).and_then(|link| this.converse(link));
                let problem = Some(format!("the store at {address} is out of reach: {error}"));
                let mut standing = this.standing.lock();
                standing.session.take().iter().for_each(|session| session.end());
                if standing.problem != problem {
                    tracing::warn!("{}; its disks wait", problem.as_deref().unwrap_or_default());
                    standing.problem = problem;
                }
                drop(standing);
                std::thread::sleep(RETRY);
            }
        });
        remote
    }

    fn converse(
        &self,
        Link { mut inlet, mut outlet, socket }: Link,
    ) -> io::Result<std::convert::Infallible> {
        let hello = ToStore::Hello { capacity: self.shared.content.capacity() as u64 };
        outlet.send(&hello, &[&Greeting::own().to_payload()])?;
        let (ToCache::Hello { store, run }, greeting) = inlet.receive()? else {
            return Err(io::Error::other("it did not say hello"));
        };
        let greeting = Greeting::from_payload(&greeting)?;
        if self.standing.lock().store.is_some_and(|known| known != store) {
            return Err(io::Error::other(
                "another store answers there now; restart the cache if that is meant",
            ));
        }
        tracing::info!("the store {store:016x} is {greeting}");
        self.notices.0.lock().clear();
        for tags in self.shared.content.tags() {
            tags.chunks(MOST_NOTICES).try_for_each(|tags| {
                outlet.send(
                    &ToStore::Notices(tags.iter().map(|&tag| Notice::Gained(tag)).collect()),
                    &[],
                )
            })?;
        }
        let (courier, parcels) = mpsc::channel();
        let session = Arc::new(Session {
            run,
            alive: true.into(),
            outlet: outlet.into(),
            socket,
            courier,
            notices: self.notices.clone(),
            next_call: 0.into(),
            calls: Mutex::default(),
            revoked: Mutex::default(),
        });
        let weak = Arc::downgrade(&session);
        std::thread::Builder::new().spawn(move || deliver(&weak, &parcels))?;
        let mut standing = self.standing.lock();
        session.courier.send(ToStore::Quotas(standing.quotas.clone())).ok();
        (standing.session, standing.store, standing.problem) =
            (Some(session.clone()), Some(store), None);
        drop(standing);
        self.connected.notify_all();
        tracing::info!("connected to the store");
        loop {
            session.receive(&mut inlet, &self.shared)?;
        }
    }

    pub(super) fn session(&self, wanted: Wanted) -> Result<Arc<Session>, Fault> {
        let mut standing = self.standing.lock();
        loop {
            if let Some(session) = standing.session.as_ref().filter(|session| session.is_alive()) {
                return Ok(session.clone());
            }
            if !wanted() {
                return Err(Fault::Io(
                    standing.problem.clone().unwrap_or("the store does not answer".to_owned()),
                ));
            }
            self.connected.wait_for(&mut standing, RETRY);
        }
    }

    /// The identity of the store that was last reached, and why it is not reached now.
    pub(super) fn status(&self) -> (Option<u64>, Option<String>) {
        let standing = self.standing.lock();
        (standing.store, standing.problem.clone())
    }

    pub(super) fn identity(&self) -> Option<String> {
        self.status().0.map(|identity| format!("{identity:016x}"))
    }

    /// For calls that concern no open image. It waits only briefly for a store that is out of reach.
    pub(super) fn ask(&self, call: Call) -> Result<Answer, Fault> {
        let deadline = std::time::Instant::now() + HEARTBEAT;
        let session = self.session(&|| std::time::Instant::now() < deadline)?;
        match session.call(Holder(0), Scope::of(None), call, &[]) {
            Ok((answer, _)) => Ok(answer),
            Err(Trouble::Fault(fault)) => Err(fault),
            Err(Trouble::Again) => Err(Fault::Io("the connection to the store broke".to_owned())),
        }
    }

    pub(super) fn image_names(&self) -> Vec<String> {
        let mut names: Vec<String> = Vec::new();
        while let Ok(Answer::Names(more)) = self.ask(Call::List { after: names.last().cloned() })
            && more.last() > names.last()
        {
            names.extend(more);
        }
        names
    }

    pub(super) fn set_quotas(&self, quotas: Vec<StoreQuota>) {
        let mut standing = self.standing.lock();
        standing
            .session
            .iter()
            .for_each(|session| drop(session.courier.send(ToStore::Quotas(quotas.clone()))));
        standing.quotas = quotas;
    }

    /// Makes the store forget what it believes of this cache.
    pub(super) fn reconnect(&self) {
        self.standing.lock().session.iter().for_each(|session| session.end());
    }
}

fn deliver(session: &Weak<Session>, parcels: &Receiver<ToStore>) {
    loop {
        let parcel = parcels.recv_timeout(HEARTBEAT);
        let Some(session) =
            session.upgrade().filter(|_| parcel != Err(RecvTimeoutError::Disconnected))
        else {
            return;
        };
        session.send(|| parcel.unwrap_or_else(|_| ToStore::Notices(session.notices.take())), &[]);
    }
}

impl Session {
    pub(super) fn is_alive(&self) -> bool {
        self.alive.load(Ordering::SeqCst)
    }

    fn end(&self) {
        self.alive.store(false, Ordering::SeqCst);
        self.socket.close();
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
        let (id, (reply, answered)) =
            (self.next_call.fetch_add(1, Ordering::Relaxed), mpsc::sync_channel(1));
        self.calls.lock().insert(id, (scope, reply));
        self.send(
            || ToStore::Call { id, holder, owner: scope.owner, notices: self.notices.take(), call },
            payload,
        );
        match answered.recv() {
            Ok((Ok(answer), payload)) => Ok((answer, payload)),
            Ok((Err(Fault::StaleLease), _)) | Err(_) => Err(Trouble::Again),
            Ok((Err(fault), _)) => Err(Trouble::Fault(fault)),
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

    fn receive(&self, inlet: &mut Inlet, shared: &Shared) -> io::Result<()> {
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
            (ToCache::Heartbeat | ToCache::Hello { .. }, _) => {}
        }
        Ok(())
    }
}
