//! The store's side of one cache's connection.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Instant;

use parking_lot::Mutex;
use protocol::greeting::Greeting;
use protocol::store::{
    Answer, Call, Digest, Fault, HEARTBEAT, Holder, MOST_BLOCKS, MOST_OWNERS, MOST_ZEROED, Notice,
    Owner, ToCache, ToStore,
};

use super::image::{Change, Found, Image};
use super::library::Library;
use crate::blocks::{BLOCK, runs};
use crate::content::{Scope, ZERO_BLOCK};
use crate::link::{Inlet, Link, Outlet, Pass, Socket};
use crate::workers::{self, Budget};

const MOST_CALLS: usize = 64;
const MOST_OPEN_IMAGES: usize = 16_384;
const MOST_AHEAD: u16 = 64;
const NAMES_PER_ANSWER: usize = 256;
/// Whatever a cache says of its size. The tags of so many blocks, 1 TiB, take about 4 GiB.
const MOST_HOLDINGS: u64 = 1 << 28;

struct Session {
    id: u64,
    library: Arc<Library>,
    outlet: Mutex<Outlet>,
    socket: Socket,
    /// For messages from threads that must not wait on this connection.
    courier: Sender<ToCache>,
    images: Mutex<HashMap<Holder, (Arc<Image>, Scope)>>,
    holdings: Mutex<Holdings>,
}

/// The tags of the content that the cache is believed to have.
struct Holdings {
    tags: HashSet<u64>,
    most: usize,
}

impl Holdings {
    /// Returns whether that is news.
    fn add(&mut self, tag: u64) -> bool {
        if self.tags.len() >= self.most {
            self.tags.clear();
        }
        self.tags.insert(tag)
    }
}

pub(super) fn serve(library: &Arc<Library>, peer: &str, link: io::Result<(Link, Option<Pass>)>) {
    match link.and_then(|(link, pass)| converse(library, link, pass)) {
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
            tracing::warn!(peer, "the connection has ended: {error}")
        }
        _ => tracing::info!(peer, "a cache has gone"),
    }
}

fn converse(
    library: &Arc<Library>,
    Link { mut inlet, mut outlet, socket }: Link,
    pass: Option<Pass>,
) -> io::Result<()> {
    socket.limit_stalls()?;
    let hello = ToCache::Hello { store: library.identity, run: library.run };
    outlet.send(&hello, &[&Greeting::own().to_payload()])?;
    let (ToStore::Hello { capacity }, greeting) = inlet.receive()? else {
        return Err(io::Error::other("it did not say hello"));
    };
    let greeting = Greeting::from_payload(&greeting)?;
    tracing::info!("a cache of {greeting} has connected");
    let (courier, parcels) = mpsc::channel();
    let session = Arc::new(Session {
        id: rand::random(),
        library: library.clone(),
        outlet: outlet.into(),
        socket,
        courier,
        images: Mutex::default(),
        holdings: Holdings {
            tags: HashSet::new(),
            most: (2 * capacity.min(MOST_HOLDINGS / 2)) as usize + 65_536,
        }
        .into(),
    });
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
        session.socket.close();
        library.set_quotas(session.id, Vec::new());
    })
}

impl Session {
    fn listen(self: &Arc<Self>, inlet: &mut Inlet) -> io::Result<()> {
        let calls = Budget::new(MOST_CALLS);
        loop {
            match inlet.receive()? {
                (ToStore::Notices(notices), _) => self.believe(notices),
                (ToStore::Call { id, holder, owner, notices, call }, payload) => {
                    self.believe(notices);
                    let (session, share) = (self.clone(), calls.take(1));
                    // These are refused for harmless reasons too, such as a name that is taken.
                    let is_errand = matches!(call, Call::Create { .. } | Call::Remove { .. });
                    workers::spawn(move || {
                        if let Some(answer) =
                            session.answer(id, holder, owner, call, &payload).transpose()
                        {
                            if !is_errand && matches!(answer, Err(Fault::Io(_) | Fault::NoSpace)) {
                                session.library.counts.failed_calls.fetch_add(1, Relaxed);
                            }
                            session.send(
                                &mut session.outlet.lock(),
                                &ToCache::Answer { id, answer },
                                &[],
                            );
                        }
                        drop(share);
                    });
                }
                (ToStore::Release { holder, lease }, _) => self
                    .image(holder)
                    .iter()
                    .for_each(|(image, _)| image.leases.release(holder, Some(lease))),
                (ToStore::Close(holder), _) => self
                    .images
                    .lock()
                    .remove(&holder)
                    .iter()
                    .for_each(|(image, _)| image.leases.release(holder, None)),
                (ToStore::Quotas(quotas), _) => self.library.set_quotas(self.id, quotas),
                (ToStore::Demote { holder, owner }, blocks) => {
                    let Ok((_, scope)) = self.image(holder) else { continue };
                    for block in blocks.as_chunks().0 {
                        self.library.content.accept_demoted(&scope.on_behalf_of(owner), block);
                    }
                }
                (ToStore::Hello { .. }, _) => return Err(io::Error::other("it said hello twice")),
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

    fn send(&self, outlet: &mut Outlet, message: &ToCache, payload: &[&[u8]]) {
        if outlet.send(message, payload).is_err() {
            self.socket.close();
        }
    }

    fn image(&self, holder: Holder) -> Result<(Arc<Image>, Scope), Fault> {
        self.images.lock().get(&holder).cloned().ok_or(Fault::NoSuchImage)
    }

    /// `None` if the answer has been sent already.
    fn answer(
        &self,
        id: u64,
        holder: Holder,
        owner: Owner,
        call: Call,
        payload: &[u8],
    ) -> Result<Option<Answer>, Fault> {
        let charged =
            || self.image(holder).map(|(image, scope)| (image, scope.on_behalf_of(owner)));
        let write = |lease: u64, changes: &[(u64, Change)]| {
            charged().and_then(|(image, scope)| {
                image.write(&self.library, &scope, holder, lease, changes)
            })
        };
        Ok(Some(match call {
            Call::List { after } => {
                let names = self
                    .library
                    .image_names()?
                    .into_iter()
                    .filter(|name| Some(name) > after.as_ref());
                Answer::Names(names.take(NAMES_PER_ANSWER).collect())
            }
            Call::Usage(owners) => {
                within(owners.len() <= MOST_OWNERS)?;
                Answer::Usage {
                    cache_size: model::Blocks::new(self.library.content.capacity() as u64).bytes(),
                    disks: owners
                        .into_iter()
                        .map(|owner| self.library.turns.take_use(owner))
                        .collect(),
                }
            }
            Call::Space => Answer::Space(self.library.space()?),
            Call::Create { image, size } => {
                self.library.create(&image, size).map(|()| Answer::Done)?
            }
            Call::Remove { image } => self.library.remove(&image).map(|()| Answer::Done)?,
            Call::Lease { image, tenant, held } => {
                if self.image(holder).is_err() {
                    let opened = (self.library.image(&image)?, Scope::of(tenant.as_ref()));
                    let mut images = self.images.lock();
                    within(images.len() < MOST_OPEN_IMAGES)?;
                    images.insert(holder, opened);
                }
                Answer::Granted(self.image(holder)?.0.lease(holder, held, &self.courier)?)
            }
            Call::Read { first, blocks, ahead, forced } => {
                let (image, scope) = charged()?;
                within(
                    blocks as usize <= MOST_BLOCKS
                        && ahead.iter().all(|&ahead| ahead <= MOST_AHEAD),
                )?;
                let lacking = |digest: &Digest| {
                    forced || !self.holdings.lock().tags.contains(&scope.key(digest).tag())
                };
                let found = image.read(
                    &self.library,
                    &scope,
                    first..first.saturating_add(blocks.into()),
                    ahead,
                    lacking,
                )?;
                self.send_blocks(id, &scope, found, forced);
                return Ok(None);
            }
            Call::WriteKnown { lease, first, digests } => {
                within(digests.len() <= MOST_BLOCKS && first < u64::MAX >> 13)?;
                let mut blocks = vec![ZERO_BLOCK; digests.len()];
                let missing = self.library.find(&charged()?.1, &digests, &mut blocks);
                let known: Vec<usize> = (0..digests.len())
                    .filter(|place| missing.binary_search(place).is_err())
                    .collect();
                let change = |run: std::ops::Range<usize>| {
                    ((first + run.start as u64) * BLOCK, Change::Bytes(blocks[run].as_flattened()))
                };
                if !known.is_empty() {
                    write(lease, &runs(&known).map(change).collect::<Vec<_>>())?;
                }
                Answer::Missing(missing.into_iter().map(|place| place as u32).collect())
            }
            Call::Write { lease, extents } => {
                let mut rest = payload;
                let changes = extents.into_iter().map(|(offset, length)| {
                    Some((offset, Change::Bytes(rest.split_off(..length as usize)?)))
                });
                write(lease, &changes.collect::<Option<Vec<_>>>().ok_or(Fault::OutOfRange)?)
                    .map(|()| Answer::Done)?
            }
            Call::Zero { lease, offset, length, deallocate } => {
                within(length <= MOST_ZEROED)?;
                write(lease, &[(offset, Change::Zeroes { length, deallocate })])
                    .map(|()| Answer::Done)?
            }
            Call::Flush => self.image(holder)?.0.flush(holder).map(|()| Answer::Done)?,
            Call::Extents { offset, length } => {
                Answer::Extents(self.image(holder)?.0.extents(offset, length)?)
            }
        }))
    }

    /// What to carry is settled while the connection is locked. So of all the answers that need a block, the first
    /// to go out has it, and the cache holds it when the others arrive.
    fn send_blocks(
        &self,
        id: u64,
        scope: &Scope,
        Found { digests, blocks, mut loaded }: Found,

        forced: bool,
    ) {
        let mut outlet = self.outlet.lock();
        let mut holdings = self.holdings.lock();
        loaded.retain(|&place| holdings.add(scope.key(&digests[place]).tag()) || forced);
        drop(holdings);
        self.library.counts.blocks_sent.fetch_add(loaded.len() as u64, Relaxed);
        let payload: Vec<&[u8]> = runs(&loaded).map(|run| blocks[run].as_flattened()).collect();
        let carried = loaded.iter().map(|&place| place as u32).collect();
        self.send(
            &mut outlet,
            &ToCache::Answer { id, answer: Ok(Answer::Blocks { digests, carried }) },
            &payload,
        );
    }
}

fn within(limits: bool) -> Result<(), Fault> {
    if limits { Ok(()) } else { Err(Fault::OutOfRange) }
}
