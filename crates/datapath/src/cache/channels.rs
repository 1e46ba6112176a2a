//! Further connections of one session, each of which carries one write or flush at a time.
//!
//! On the session's own connection, a small write would wait behind every large request of every other disk.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use protocol::store::{Answer, Fault, Holder, ToCache, ToStore};

use crate::link::{Address, Inlet, Key, Link, Outlet, Socket};

const MAX_IDLE: usize = 32;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The store still hashes a write after it has answered, and no other disk should wait for that.
const REUSE_DELAY: Duration = Duration::from_millis(100);
/// After a channel could not be made, the session's own connection serves for this long.
const DIAL_PAUSE: Duration = Duration::from_secs(5);

pub(super) struct Channel {
    inlet: Inlet,
    outlet: Outlet,
    _socket: Arc<Socket>,
}

impl Channel {
    pub(super) fn call(
        &mut self,
        call: &ToStore,
        payload: &[&[u8]],
    ) -> io::Result<Result<Answer, Fault>> {
        self.outlet.send(call, payload)?;
        match self.inlet.receive()? {
            (ToCache::Answer { answer, .. }, _) => Ok(answer),
            _ => Err(io::Error::other("a channel carries only answers")),
        }
    }
}

struct IdleChannel {
    channel: Channel,
    last_user: Holder,
    since: Instant,
}

#[derive(Default)]
struct Pool {
    /// Oldest first.
    idle: Vec<IdleChannel>,
    /// Also of those in use.
    sockets: Vec<Weak<Socket>>,
    failed_at: Option<Instant>,
    is_closed: bool,
}

impl Pool {
    fn take_idle(&mut self, holder: Holder) -> Option<Channel> {
        let own = self.idle.iter().rposition(|idle| idle.last_user == holder);
        let is_full = self.idle.len() >= MAX_IDLE;
        let may_take_oldest = is_full || self.idle.first()?.since.elapsed() >= REUSE_DELAY;
        let place = own.or(may_take_oldest.then_some(0))?;
        Some(self.idle.remove(place).channel)
    }
}

pub(super) struct Channels {
    address: Address,
    key: Option<Key>,
    session: u64,
    pool: Mutex<Pool>,
}

impl Channels {
    pub(super) fn new(address: Address, key: Option<Key>, session: u64) -> Self {
        Self { address, key, session, pool: Mutex::default() }
    }

    pub(super) fn take(&self, holder: Holder) -> Option<Channel> {
        let mut pool = self.pool.lock();
        if let Some(channel) = pool.take_idle(holder) {
            return Some(channel);
        }
        if pool.is_closed || pool.failed_at.is_some_and(|at| at.elapsed() < DIAL_PAUSE) {
            return None;
        }
        drop(pool);
        self.dial().inspect_err(|_| self.pool.lock().failed_at = Some(Instant::now())).ok()
    }

    fn dial(&self) -> io::Result<Channel> {
        let Link { mut inlet, mut outlet, socket } =
            Link::dial_channel(&self.address, self.key.as_ref())?;
        let socket = Arc::new(socket);
        let mut pool = self.pool.lock();
        if pool.is_closed {
            return Err(io::ErrorKind::NotConnected.into());
        }
        pool.sockets.retain(|socket| socket.strong_count() > 0);
        pool.sockets.push(Arc::downgrade(&socket));
        drop(pool);
        outlet.send(&ToStore::Join { session: self.session }, &[])?;
        // The store says hello on every connection.
        inlet.receive::<ToCache>()?;
        socket.allow_silence()?;
        Ok(Channel { inlet, outlet, _socket: socket })
    }

    pub(super) fn give_back(&self, channel: Channel, last_user: Holder) {
        let mut pool = self.pool.lock();
        if pool.idle.len() >= MAX_IDLE {
            pool.idle.remove(0);
        }
        if !pool.is_closed {
            pool.idle.push(IdleChannel { channel, last_user, since: Instant::now() });
        }
    }

    pub(super) fn close_idle(&self) {
        self.pool.lock().idle.retain(|idle| idle.since.elapsed() < IDLE_TIMEOUT);
    }

    /// Wakes every call that waits on one.
    pub(super) fn close(&self) {
        let mut pool = self.pool.lock();
        pool.is_closed = true;
        pool.sockets.iter().filter_map(Weak::upgrade).for_each(|socket| socket.close());
        pool.idle.clear();
    }
}
