//! The cache's connection to the store, which it makes again whenever it breaks.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use protocol::greeting::{Feature, Greeting};
use protocol::store::{
    Answer, Call, Fault, HEARTBEAT, Holder, MAX_NOTICES, Notice, StoreQuota, ToCache, ToStore,
};

use super::channels::Channels;
use super::disk::{Shared, Wanted};
use super::session::{Notices, Session, Trouble};
use crate::content::Scope;
use crate::link::{Address, Key, Link};
use crate::workers::Budget;

pub(super) const RETRY: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Standing {
    session: Option<Arc<Session>>,
    store: Option<u64>,
    release: Option<String>,
    problem: Option<String>,
    /// Sent again on each new connection.
    quotas: Vec<StoreQuota>,
}

impl Standing {
    fn live_session(&self) -> Option<Arc<Session>> {
        self.session.clone().filter(|session| session.is_alive())
    }
}

pub(super) struct Remote {
    pub(super) shared: Arc<Shared>,
    pub(super) notices: Arc<Notices>,
    pub(super) memory: Arc<Budget>,
    standing: Mutex<Standing>,
    connected: Condvar,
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
                let Err(error) = this.converse(&address, key.as_ref());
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
        address: &Address,
        key: Option<&Key>,
    ) -> io::Result<std::convert::Infallible> {
        let Link { mut inlet, mut outlet, socket } = Link::dial(address, key)?;
        socket.limit_stalls()?;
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
        let mut channels = None;
        if greeting.has(Feature::Claims) {
            let (ToCache::Session(id), _) = inlet.receive()? else {
                return Err(io::Error::other("it did not name the session"));
            };
            channels = Some(Channels::new(address.clone(), key.cloned(), id));
        }
        self.notices.clear();
        for tags in self.shared.content.tags() {
            tags.chunks(MAX_NOTICES).try_for_each(|tags| {
                outlet.send(
                    &ToStore::Notices(tags.iter().map(|&tag| Notice::Gained(tag)).collect()),
                    &[],
                )
            })?;
        }
        let session = Session::start(run, outlet, socket, channels, self.notices.clone())?;
        let mut standing = self.standing.lock();
        session.set_quotas(standing.quotas.clone());
        standing.release = Some(greeting.release);
        (standing.session, standing.store, standing.problem) =
            (Some(session.clone()), Some(store), None);
        drop(standing);
        self.connected.notify_all();
        tracing::info!("connected to the store");
        loop {
            session.receive(&mut inlet, &self.shared)?;
        }
    }

    pub(super) fn live_session(&self) -> Option<Arc<Session>> {
        self.standing.lock().live_session()
    }

    pub(super) fn knows_claims(&self) -> bool {
        self.live_session().is_some_and(|session| session.knows_claims())
    }

    pub(super) fn session(&self, wanted: Wanted) -> Result<Arc<Session>, Fault> {
        loop {
            if let Some(session) = self.live_session() {
                return Ok(session);
            }
            // No lock is held here, as `wanted` may itself ask how the store stands.
            if !wanted() {
                let problem = self.status().1;
                return Err(Fault::Io(problem.unwrap_or("the store does not answer".to_owned())));
            }
            let mut standing = self.standing.lock();
            if standing.live_session().is_none() {
                self.connected.wait_for(&mut standing, RETRY);
            }
        }
    }

    /// The identity of the store that was last reached, and why it is not reached now.
    pub(super) fn status(&self) -> (Option<u64>, Option<String>) {
        let standing = self.standing.lock();
        (standing.store, standing.problem.clone())
    }

    pub(super) fn release(&self) -> Option<String> {
        self.standing.lock().release.clone()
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
        standing.session.iter().for_each(|session| session.set_quotas(quotas.clone()));
        standing.quotas = quotas;
    }

    /// Makes the store forget what it believes of this cache.
    pub(super) fn reconnect(&self) {
        self.standing.lock().session.iter().for_each(|session| session.end());
    }
}
