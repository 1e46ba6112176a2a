//! The store's side of one cache's connection, and of the channels that belong to it.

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

use super::claims::Presence;
use super::image::Image;
use super::library::Library;
use crate::content::Scope;
use crate::link::{Inlet, Link, Outlet, Pass, Socket};
use crate::workers::{self, Budget};

/// Far above the 64 that one client of a cache can have waiting, so that a few slow disks stop no other.
const MAX_CALLS: usize = 2048;
const MAX_CHANNELS: usize = 4096;
/// Whatever a cache says of its size. The tags of so many blocks, 1 TiB, take about 4 GiB.
const MAX_HOLDINGS: u64 = 1 << 28;

/// Those that a channel can join, by their ids.
#[derive(Default)]
pub(super) struct Sessions(Mutex<HashMap<u64, Weak<Session>>>);

pub(super) struct Session {
    pub(super) id: u64,
    pub(super) peer: String,
    pub(super) knows_claims: bool,
    pub(super) presence: Arc<Presence>,
    pub(super) library: Arc<Library>,
    pub(super) outlet: Mutex<Outlet>,
    socket: Socket,
    channels: Mutex<Vec<Weak<Socket>>>,
    /// For messages from threads that must not wait on this connection.
    pub(super) courier: Sender<ToCache>,
    pub(super) images: Mutex<HashMap<Holder, (Arc<Image>, Scope)>>,
    pub(super) holdings: Mutex<Holdings>,
}

/// The tags of the content that the cache is believed to have.
pub(super) struct Holdings {
    pub(super) tags: HashSet<u64>,
    most: usize,
}

impl Holdings {
    /// Returns whether that is news.
    pub(super) fn add(&mut self, tag: u64) -> bool {
        if self.tags.len() >= self.most {
            self.tags.clear();
        }
        self.tags.insert(tag)
    }
}

pub(super) fn serve(library: &Arc<Library>, peer: &str, link: io::Result<(Link, Option<Pass>)>) {
    match link.and_then(|(link, pass)| converse(library, peer, link, pass)) {
        Ok(()) => {}
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
            tracing::warn!(peer, "the connection has ended: {error}")
        }
        _ => tracing::info!(peer, "a cache has gone"),
    }
}

/// Returns `Ok` only at the end of a channel.
fn converse(
    library: &Arc<Library>,
    peer: &str,
    Link { mut inlet, mut outlet, socket }: Link,
    pass: Option<Pass>,
) -> io::Result<()> {
    socket.limit_stalls()?;
    let hello = ToCache::Hello { store: library.identity, run: library.run };
    outlet.send(&hello, &[&Greeting::own().to_payload()])?;
    let (capacity, greeting) = match inlet.receive()? {
        (ToStore::Hello { capacity }, greeting) => (capacity, Greeting::from_payload(&greeting)?),
        (ToStore::Join { session }, _) => {
            let session = library.sessions.0.lock().get(&session).and_then(Weak::upgrade);
            // The cache ends its session over any channel that fails, and that is what is logged.
            session.map(|session| session.serve_channel(Link { inlet, outlet, socket }));
            return Ok(());
        }
        _ => return Err(io::Error::other("it did not say hello")),
    };
    tracing::info!("a cache of {greeting} has connected");
    let (courier, parcels) = mpsc::channel();
    let session = Arc::new(Session {
        id: rand::random(),
        peer: peer.to_owned(),
        knows_claims: greeting.has(Feature::Claims),
        presence: Arc::default(),
        channels: Mutex::default(),
        library: library.clone(),
        outlet: outlet.into(),
        socket,
        courier,
        images: Mutex::default(),
        holdings: Holdings {
            tags: HashSet::new(),
            most: (2 * capacity.min(MAX_HOLDINGS / 2)) as usize + 65_536,
        }
        .into(),
    });
    if session.knows_claims {
        library.sessions.0.lock().insert(session.id, Arc::downgrade(&session));
        session.send(&mut session.outlet.lock(), &ToCache::Session(session.id), &[]);
    }
    let weak = Arc::downgrade(&session);
    std::thread::Builder::new().spawn(move || {
        let mut checked_at = Instant::now();
        loop {
            let message = match parcels.recv_timeout(HEARTBEAT) {
                Err(RecvTimeoutError::Disconnected) => return,
                message => message.unwrap_or(ToCache::Heartbeat),
            };
            let Some(session) = weak.upgrade() else { return };
            if checked_at.elapsed() >= HEARTBEAT {
                checked_at = Instant::now();
                if pass.as_ref().is_some_and(Pass::is_revoked) {
                    tracing::warn!("a cache is cut off, as its key has been removed");
                    return session.socket.close();
                }
            }
            session.send(&mut session.outlet.lock(), &message, &[]);
        }
    })?;
    library.counts.connections.fetch_add(1, Relaxed);
    // Its leases stay: the cache may not know yet that the connection is lost.
    session.listen(&mut inlet).inspect_err(|_| {
        library.counts.connections.fetch_sub(1, Relaxed);
        session.end();
        library.set_quotas(session.id, Vec::new());
    })
}

impl Session {
    fn end(&self) {
        self.presence.end();
        self.library.sessions.0.lock().remove(&self.id);
        self.socket.close();
        self.channels.lock().iter().filter_map(Weak::upgrade).for_each(|socket| socket.close());
    }

    fn serve_channel(&self, Link { mut inlet, mut outlet, socket }: Link) -> io::Result<()> {
        socket.allow_silence()?;
        let socket = Arc::new(socket);
        let mut channels = self.channels.lock();
        channels.retain(|channel| channel.strong_count() > 0);
        if channels.len() >= MAX_CHANNELS || self.presence.absent_for().is_some() {
            return Ok(());
        }
        channels.push(Arc::downgrade(&socket));
        drop(channels);
        loop {
            let (ToStore::Call { id, holder, owner, call, .. }, payload) = inlet.receive()? else {
                return Err(io::Error::other("a channel carries only calls"));
            };
            // The order of the answers to reads matters, so they all take the session's own connection.
            if matches!(call, Call::Read { .. }) {
                return Err(io::Error::other("a channel carries no reads"));
            }
            // Sending never waits here, as this is the only answer on its way.
            let unanswered = Cell::new(Some(&mut outlet));
            let send = |answer: &ToCache| unanswered.take().map(|outlet| outlet.send(answer, &[]));
            let on_written = || drop(send(&ToCache::Answer { id, answer: Ok(Answer::Done) }));
            if let Some(answer) = self.carry_out(id, holder, owner, call, &payload, &on_written) {
                send(&answer).transpose()?;
            }
        }
    }

    fn close(&self, holder: Holder) {
        let Some((image, _)) = self.images.lock().remove(&holder) else { return };
        image.leases.release(holder, None);
        workers::spawn(move || image.users.lock().leave(holder));
    }

    fn listen(self: &Arc<Self>, inlet: &mut Inlet) -> io::Result<()> {
        let calls = Budget::new(MAX_CALLS);
        loop {
            match inlet.receive()? {
                (ToStore::Notices(notices), _) => self.believe(notices),
                (ToStore::Call { id, holder, owner, notices, call }, payload) => {
                    self.believe(notices);
                    let (session, share) = (self.clone(), calls.take(1));
                    workers::spawn(move || {
                        if let Some(answer) =
                            session.carry_out(id, holder, owner, call, &payload, &|| {})
                        {
                            session.send(&mut session.outlet.lock(), &answer, &[]);
                        }
                        drop(share);
                    });
                }
                (ToStore::Release { holder, lease }, _) => self
                    .image(holder)
                    .iter()
                    .for_each(|(image, _)| image.leases.release(holder, Some(lease))),
                (ToStore::Close(holder), _) => self.close(holder),
                (ToStore::Quotas(quotas), _) => self.library.set_quotas(self.id, quotas),
                (ToStore::Demote { holder, owner }, blocks) => {
                    let Ok((_, scope)) = self.image(holder) else { continue };
                    for block in blocks.as_chunks().0 {
                        self.library.content.accept_demoted(&scope.on_behalf_of(owner), block);
                    }
                }
                (ToStore::Hello { .. } | ToStore::Join { .. }, _) => {
                    return Err(io::Error::other("it said hello twice"));
                }
            }
        }
    }

    fn believe(&self, notices: Vec<Notice>) {
        let mut holdings = self.holdings.lock();
        for notice in notices {
            match notice {
                Notice::Gained(tag) => holdings.add(tag),
                Notice::Lost(tag) => holdings.tags.remove(&tag),
            };
        }
    }

    pub(super) fn send(&self, outlet: &mut Outlet, message: &ToCache, payload: &[&[u8]]) {
        if outlet.send(message, payload).is_err() {
            self.socket.close();
        }
    }

    pub(super) fn image(&self, holder: Holder) -> Result<(Arc<Image>, Scope), Fault> {
        self.images.lock().get(&holder).cloned().ok_or(Fault::NoSuchImage)
    }
}
