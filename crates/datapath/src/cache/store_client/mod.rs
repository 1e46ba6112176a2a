//! The client of one store. It reconnects whenever the connection breaks.

mod channels;
pub(crate) mod claims;
pub(crate) mod session;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use protocol::greeting::{Feature, Greeting};
use protocol::store::{
    Answer, Call, Fault, HEARTBEAT, Holder, MAX_NOTICES, Notice, StoreQuota, ToCache, ToStore,
};

use self::channels::Channels;
use self::session::{CallError, NoticeQueue, Session};
use super::problem::Problem;
use super::render::RepeatedWarning;
use super::shared::SharedCache;
use crate::budget::Budget;
use crate::content::Scope;
use crate::failure::Failure;
use crate::link::{Address, Link, PresharedKey};
use crate::nbd::export::StillWanted;

pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
struct ConnectionState {
    session: Option<Arc<Session>>,
    /// The identity of the store that was last reached.
    store: Option<u64>,
    release: Option<String>,
    problem: Option<Problem>,
    /// Sent again on each new connection.
    quotas: Vec<StoreQuota>,
}

impl ConnectionState {
    fn live_session(&self) -> Option<Arc<Session>> {
        self.session.clone().filter(|session| session.is_alive())
    }
}

pub(super) struct StoreClient {
    pub(super) shared: Arc<SharedCache>,
    pub(super) notices: Arc<NoticeQueue>,
    pub(super) memory: Arc<Budget>,
    state: Mutex<ConnectionState>,
    connected: Condvar,
}

impl StoreClient {
    pub(super) fn start(
        address: Address,
        key: Option<PresharedKey>,
        shared: Arc<SharedCache>,
        notices: Arc<NoticeQueue>,
    ) -> Arc<Self> {
        let memory = Budget::new(SharedCache::allowance(shared.size));
        let store_client = Arc::new(Self {
            shared,
            notices,
            memory,
            state: Mutex::default(),
            connected: Condvar::new(),
        });
        let this = store_client.clone();
        std::thread::spawn(move || this.stay_connected(&address, key.as_ref()));
        store_client
    }

    fn stay_connected(&self, address: &Address, key: Option<&PresharedKey>) {
        let mut warning = RepeatedWarning::default();
        loop {
            let Err(error) = self.run_session(address, key);
            let problem =
                Problem::StoreUnreachable { address: address.clone(), cause: error.into() };
            let mut state = self.state.lock();
            if let Some(session) = state.session.take() {
                session.end();
                warning.reset();
            }
            warning.log_store_problem(&problem);
            state.problem = Some(problem);
            drop(state);
            std::thread::sleep(RETRY_INTERVAL);
        }
    }

    /// Connects, and receives until the connection breaks.
    fn run_session(
        &self,
        address: &Address,
        key: Option<&PresharedKey>,
    ) -> io::Result<std::convert::Infallible> {
        let Link { mut reader, mut writer, socket } = Link::dial(address, key)?;
        socket.limit_stalls()?;
        let hello = ToStore::Hello { capacity: self.shared.content.capacity() as u64 };
        writer.send(&hello, &[&Greeting::own().to_payload()])?;
        let (ToCache::Hello { store, run }, greeting) = reader.receive()? else {
            return Err(io::Error::other("it did not say hello"));
        };
        let greeting = Greeting::from_payload(&greeting)?;
        if self.state.lock().store.is_some_and(|known| known != store) {
            return Err(io::Error::other(
                "another store answers there now; restart the cache if that is meant",
            ));
        }
        tracing::info!("the store {store:016x} is {greeting}");
        let mut channels = None;
        if greeting.has(Feature::Claims) {
            let (ToCache::Session(id), _) = reader.receive()? else {
                return Err(io::Error::other("it did not name the session"));
            };
            channels = Some(Channels::new(address.clone(), key.cloned(), id));
        }
        self.notices.clear();
        for tags in self.shared.content.tags() {
            for tags in tags.chunks(MAX_NOTICES) {
                let gained = tags.iter().copied().map(Notice::Gained).collect();
                writer.send(&ToStore::Notices(gained), &[])?;
            }
        }
        let session = Session::start(run, writer, socket, channels, self.notices.clone())?;
        let mut state = self.state.lock();
        session.set_quotas(state.quotas.clone());
        state.release = Some(greeting.release);
        state.session = Some(session.clone());
        state.store = Some(store);
        state.problem = None;
        drop(state);
        self.connected.notify_all();
        tracing::info!("connected to the store");
        loop {
            session.receive(&mut reader, &self.shared)?;
        }
    }

    pub(super) fn live_session(&self) -> Option<Arc<Session>> {
        self.state.lock().live_session()
    }

    pub(super) fn knows_claims(&self) -> bool {
        self.live_session().is_some_and(|session| session.knows_claims())
    }

    pub(super) fn session(&self, wanted: StillWanted) -> Result<Arc<Session>, Fault> {
        loop {
            if let Some(session) = self.live_session() {
                return Ok(session);
            }
            // No lock may be held here, because `wanted` may itself look at the connection.
            if !wanted() {
                return Err(self.problem().map_or(Failure::StoreSilent.into(), Fault::from));
            }
            let mut state = self.state.lock();
            if state.live_session().is_none() {
                self.connected.wait_for(&mut state, RETRY_INTERVAL);
            }
        }
    }

    /// Why the store is not reached now.
    pub(super) fn problem(&self) -> Option<Problem> {
        self.state.lock().problem.clone()
    }

    pub(super) fn release(&self) -> Option<String> {
        self.state.lock().release.clone()
    }

    pub(super) fn identity(&self) -> Option<String> {
        self.state.lock().store.map(|identity| format!("{identity:016x}"))
    }

    /// For calls that concern no open image. It waits only briefly for a store that is out of reach.
    pub(super) fn ask(&self, call: Call) -> Result<Answer, Fault> {
        let deadline = std::time::Instant::now() + HEARTBEAT;
        let session = self.session(&|| std::time::Instant::now() < deadline)?;
        match session.call(Holder(0), Scope::of(None), call, &[]) {
            Ok((answer, _)) => Ok(answer),
            Err(CallError::Fault(fault)) => Err(fault),
            Err(CallError::Retry) => Err(Failure::ConnectionLost.into()),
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
        let mut state = self.state.lock();
        if let Some(session) = &state.session {
            session.set_quotas(quotas.clone());
        }
        state.quotas = quotas;
    }

    /// Drops the connection, so that the store forgets which blocks this cache has.
    pub(super) fn reconnect(&self) {
        if let Some(session) = &self.state.lock().session {
            session.end();
        }
    }
}
