//! Lets the thread that reads requests serve a slow one itself. A standby thread takes over the reading, but only if
//! another request arrives meanwhile.
//!
//! Waking another thread for every request would take longer than a small write does.

use std::io::{self, BufReader};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use parking_lot::Mutex;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

pub(super) type Reader = BufReader<UnixStream>;

#[derive(Default)]
struct State {
    parked: Option<Reader>,
    has_waiter: bool,
    is_closed: bool,
}

pub(super) struct Standby {
    epoll: OwnedFd,
    state: Mutex<State>,
}

impl Standby {
    pub(super) fn new(stream: &UnixStream) -> io::Result<Self> {
        let epoll = epoll::create(CreateFlags::CLOEXEC)?;
        epoll::add(&epoll, stream, EventData::new_u64(0), EventFlags::ONESHOT)?;
        Ok(Self { epoll, state: Mutex::default() })
    }

    /// Changing an entry that exists takes no memory, and so cannot fail.
    fn watch(&self, stream: &UnixStream, events: EventFlags) {
        epoll::modify(&self.epoll, stream, EventData::new_u64(0), events | EventFlags::ONESHOT)
            .ok();
    }

    /// Hands the reader over while the caller is busy. Its buffer must be empty. Returns whether the caller must start
    /// a standby thread that [waits](Self::wait).
    pub(super) fn park(&self, stream: &UnixStream, reader: Reader) -> bool {
        let mut state = self.state.lock();
        state.parked = Some(reader);
        self.watch(stream, EventFlags::IN);
        let needs_waiter = !state.has_waiter;
        state.has_waiter = true;
        needs_waiter
    }

    /// `None` if the standby thread has taken over.
    pub(super) fn take_back(&self, stream: &UnixStream) -> Option<Reader> {
        let mut state = self.state.lock();
        let reader = state.parked.take()?;
        self.watch(stream, EventFlags::empty());
        Some(reader)
    }

    /// Returns the reader when a request comes while it is parked, and `None` at the connection's end.
    pub(super) fn wait(&self) -> Option<Reader> {
        let mut events = Vec::with_capacity(1);
        loop {
            events.clear();
            // An interruption costs only an early change of threads.
            epoll::wait(&self.epoll, rustix::buffer::spare_capacity(&mut events), None).ok();
            let mut state = self.state.lock();
            if state.is_closed || state.parked.is_some() {
                state.has_waiter = false;
                return state.parked.take();
            }
        }
    }

    /// No further request will be read.
    pub(super) fn close(&self, stream: &UnixStream) {
        self.state.lock().is_closed = true;
        stream.shutdown(std::net::Shutdown::Read).ok();
        self.watch(stream, EventFlags::IN);
    }
}
