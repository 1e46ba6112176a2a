//! The store's side of one cache's connection, and of the channels that belong to it.

mod calls;

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::Mutex;
use protocol::greeting::{Feature, Greeting};
use protocol::store::{Answer, Call, Fault, HEARTBEAT, Holder, Notice, ToCache, ToStore};

use super::Store;
use super::image::Image;
use super::image::claims::Liveness;
use crate::budget::Budget;
use crate::content::Scope;
use crate::link::{AcceptedKey, Link, LinkReader, LinkWriter, Socket};
use crate::workers;

/// Far above the 64 that one client of a cache can have waiting, so that a few slow disks stop no other.
const MAX_CALLS: usize = 2048;
const MAX_CHANNELS: usize = 4096;
/// Whatever a cache says of its size. The tags of so many blocks, 1 TiB, take about 4 GiB.
const MAX_CACHED_TAGS: u64 = 1 << 28;

/// The live sessions by id, so that a channel can join its own.
#[derive(Default)]
pub(super) struct Sessions(Mutex<HashMap<u64, Weak<Session>>>);

pub(super) struct Session {
    pub(super) id: u64,
    pub(super) peer: String,
    /// False for a cache of release 0.1.0.
    pub(super) knows_claims: bool,
    pub(super) liveness: Arc<Liveness>,
    pub(super) store: Arc<Store>,
    pub(super) writer: Mutex<LinkWriter>,
    socket: Socket,
    channels: Mutex<Vec<Weak<Socket>>>,
    /// Queues messages for the sender thread, for callers that must not block on this connection.
    pub(super) outbox: Sender<ToCache>,
    pub(super) images: Mutex<HashMap<Holder, (Arc<Image>, Scope)>>,
    pub(super) cached_tags: Mutex<CachedTags>,
}

/// The tags of the content that the cache is believed to have.
pub(super) struct CachedTags {
    pub(super) tags: HashSet<u64>,
    limit: usize,
}

impl CachedTags {
    /// Returns whether the tag was new.
    pub(super) fn add(&mut self, tag: u64) -> bool {
        if self.tags.len() >= self.limit {
            self.tags.clear();
        }
        self.tags.insert(tag)
    }
}

pub(super) fn serve(store: &Arc<Store>, peer: &str, link: io::Result<(Link, Option<AcceptedKey>)>) {
    match link.and_then(|(link, accepted_key)| try_serve(store, peer, link, accepted_key)) {
        Ok(()) => {}
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
            tracing::warn!(peer, "the connection has ended: {error}")
        }
        _ => tracing::info!(peer, "a cache has gone"),
    }
}

/// Returns `Ok` only at the end of a channel.
fn try_serve(
    store: &Arc<Store>,
    peer: &str,
    Link { mut reader, mut writer, socket }: Link,
    accepted_key: Option<AcceptedKey>,
) -> io::Result<()> {
    socket.limit_stalls()?;
    let hello = ToCache::Hello { store: store.identity, run: store.run };
    writer.send(&hello, &[&Greeting::own().to_payload()])?;
    let (capacity, greeting) = match reader.receive()? {
        (ToStore::Hello { capacity }, greeting) => (capacity, Greeting::from_payload(&greeting)?),
        (ToStore::Join { session }, _) => {
            let session = store.sessions.0.lock().get(&session).and_then(Weak::upgrade);
            // A channel's error is not logged. The cache ends the whole session over it, and that is.
            if let Some(session) = session {
                session.serve_channel(Link { reader, writer, socket }).ok();
            }
            return Ok(());
        }
        _ => return Err(io::Error::other("it did not say hello")),
    };
    tracing::info!("a cache of {greeting} has connected");
    let (outbox, queued) = mpsc::channel();
    let session = Arc::new(Session {
        id: rand::random(),
        peer: peer.to_owned(),
        knows_claims: greeting.has(Feature::Claims),
        liveness: Arc::default(),
        channels: Mutex::default(),
        store: store.clone(),
        writer: writer.into(),
        socket,
        outbox,
        images: Mutex::default(),
        cached_tags: CachedTags {
            tags: HashSet::new(),
            limit: (2 * capacity.min(MAX_CACHED_TAGS / 2)) as usize + 65_536,
        }
        .into(),
    });
    if session.knows_claims {
        store.sessions.0.lock().insert(session.id, Arc::downgrade(&session));
        session.send(&mut session.writer.lock(), &ToCache::Session(session.id), &[]);
    }
    let weak = Arc::downgrade(&session);
    std::thread::Builder::new()
        .spawn(move || send_queued(&weak, &queued, accepted_key.as_ref()))?;
    store.backend.counters.connections.fetch_add(1, Relaxed);
    // Its leases stay: the cache may not know yet that the connection is lost.
    session.listen(&mut reader).inspect_err(|_| {
        store.backend.counters.connections.fetch_sub(1, Relaxed);
        session.end();
        store.backend.set_quotas(session.id, Vec::new());
    })
}

/// The sender thread. It sends heartbeats when idle, and cuts the cache off once its key has been removed.
fn send_queued(
    session: &Weak<Session>,
    queued: &mpsc::Receiver<ToCache>,
    key: Option<&AcceptedKey>,
) {
    let mut checked_at = Instant::now();
    loop {
        let message = match queued.recv_timeout(HEARTBEAT) {
            Ok(message) => message,
            Err(RecvTimeoutError::Timeout) => ToCache::Heartbeat,
            Err(RecvTimeoutError::Disconnected) => return,
        };
        let Some(session) = session.upgrade() else { return };
        if checked_at.elapsed() >= HEARTBEAT {
            checked_at = Instant::now();
            if key.is_some_and(AcceptedKey::is_revoked) {
                tracing::warn!("a cache is cut off, as its key has been removed");
                session.socket.close();
                return;
            }
        }
        session.send(&mut session.writer.lock(), &message, &[]);
    }
}

impl Session {
    fn end(&self) {
        self.liveness.end();
        self.store.sessions.0.lock().remove(&self.id);
        self.socket.close();
        self.channels.lock().iter().filter_map(Weak::upgrade).for_each(|socket| socket.close());
    }

    fn serve_channel(&self, Link { mut reader, mut writer, socket }: Link) -> io::Result<()> {
        socket.allow_silence()?;
        let socket = Arc::new(socket);
        let mut channels = self.channels.lock();
        channels.retain(|channel| channel.strong_count() > 0);
        if channels.len() >= MAX_CHANNELS || self.liveness.disconnected_for().is_some() {
            return Ok(());
        }
        channels.push(Arc::downgrade(&socket));
        drop(channels);
        loop {
            let (ToStore::Call { id, holder, owner, call, .. }, payload) = reader.receive()? else {
                return Err(io::Error::other("a channel carries only calls"));
            };
            // The order of the answers to reads matters, so they all take the session's own connection.
            if matches!(call, Call::Read { .. }) {
                return Err(io::Error::other("a channel carries no reads"));
            }
            // Sending never waits here, as this is the only answer on its way.
            let unanswered = Cell::new(Some(&mut writer));
            let send = |answer: &ToCache| unanswered.take().map(|writer| writer.send(answer, &[]));
            let on_written = || {
                send(&ToCache::Answer { id, answer: Ok(Answer::Done) });
            };
            if let Some(answer) = self.handle_call(id, holder, owner, call, &payload, &on_written) {
                send(&answer).transpose()?;
            }
        }
    }

    fn close(&self, holder: Holder) {
        let Some((image, _)) = self.images.lock().remove(&holder) else { return };
        image.leases.release(holder, None);
        workers::spawn(move || image.access.lock().leave(holder));
    }

    fn listen(self: &Arc<Self>, reader: &mut LinkReader) -> io::Result<()> {
        let calls = Budget::new(MAX_CALLS);
        loop {
            match reader.receive()? {
                (ToStore::Notices(notices), _) => self.apply_notices(notices),
                (ToStore::Call { id, holder, owner, notices, call }, payload) => {
                    self.apply_notices(notices);
                    let session = self.clone();
                    let permit = calls.take(1);
                    workers::spawn(move || {
                        if let Some(answer) =
                            session.handle_call(id, holder, owner, call, &payload, &|| {})
                        {
                            session.send(&mut session.writer.lock(), &answer, &[]);
                        }
                        drop(permit);
                    });
                }
                (ToStore::Release { holder, lease }, _) => {
                    if let Ok((image, _)) = self.image(holder) {
                        image.leases.release(holder, Some(lease));
                    }
                }
                (ToStore::Close(holder), _) => self.close(holder),
                (ToStore::Quotas(quotas), _) => self.store.backend.set_quotas(self.id, quotas),
                (ToStore::Demote { holder, owner }, blocks) => {
                    let Ok((_, scope)) = self.image(holder) else { continue };
                    for block in blocks.as_chunks().0 {
                        self.store
                            .backend
                            .content
                            .accept_demoted(&scope.on_behalf_of(owner), block);
                    }
                }
                (ToStore::Hello { .. } | ToStore::Join { .. }, _) => {
                    return Err(io::Error::other("it said hello twice"));
                }
            }
        }
    }

    fn apply_notices(&self, notices: Vec<Notice>) {
        let mut cached_tags = self.cached_tags.lock();
        for notice in notices {
            match notice {
                Notice::Gained(tag) => cached_tags.add(tag),
                Notice::Lost(tag) => cached_tags.tags.remove(&tag),
            };
        }
    }

    pub(super) fn send(&self, writer: &mut LinkWriter, message: &ToCache, payload: &[&[u8]]) {
        if writer.send(message, payload).is_err() {
            self.socket.close();
        }
    }

    pub(super) fn image(&self, holder: Holder) -> Result<(Arc<Image>, Scope), Fault> {
        self.images.lock().get(&holder).cloned().ok_or(Fault::NoSuchImage)
    }
}
