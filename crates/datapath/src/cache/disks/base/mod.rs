//! The bases of attached disks: golden images and frozen full copies, of any format, which relays ask for by path.
//!
//! The cache takes no lock on them. Each VM's relay does, for as long as the VM runs.

mod builder;
mod digest_file;
mod disk;
mod image;

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use backing::Base;
use backing::survey::DigestState;
use model::{Bytes, TenantName};
use parking_lot::Mutex;

use self::builder::Throttle;
use self::disk::BaseDisk;
use self::image::{BaseImage, Digesting};
use super::Disk;
use crate::budget::Budget;
use crate::cache::problem::Problem;
use crate::cache::shared::SharedCache;
use crate::chain::{ChainFault, OpenChain};
use crate::content::Scope;
use crate::workers;

/// How long a question about digests waits for storage.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// What is known of a base is forgotten when nobody has asked for so long. The node asks every minute.
const JOB_LIFETIME: Duration = Duration::from_secs(600);

/// Keeps a base open until its digests are complete, though no VM may be reading it.
struct Job {
    is_running: bool,
    /// `None` until the base has been opened.
    state: Option<DigestState>,
    asked_at: Instant,
}

pub(crate) struct Bases {
    shared: Arc<SharedCache>,
    memory: Arc<Budget>,
    folder: PathBuf,
    digesting: Arc<Digesting>,
    open: Mutex<HashMap<Base, Arc<Mutex<Weak<BaseImage>>>>>,
    jobs: Mutex<HashMap<Base, Job>>,
}

impl Bases {
    /// `folder` is the cache's own.
    pub(crate) fn new(shared: Arc<SharedCache>, folder: PathBuf, digest_rate: Bytes) -> Arc<Self> {
        let digesting =
            Digesting { throttle: Throttle::new(digest_rate), own_folder: folder.join("digests") };
        Arc::new(Self {
            memory: Budget::new(SharedCache::allowance(shared.size)),
            shared,
            folder,
            digesting: digesting.into(),
            open: Mutex::default(),
            jobs: Mutex::default(),
        })
    }

    /// Each base has a lock of its own, so that storage that hangs holds up no other.
    fn image(&self, base: &Base) -> Result<Arc<BaseImage>, ChainFault> {
        let slot = {
            let mut open = self.open.lock();
            open.retain(|_, slot| Arc::strong_count(slot) > 1 || slot.lock().strong_count() > 0);
            open.entry(base.clone()).or_default().clone()
        };
        let mut slot = slot.lock();
        if let Some(image) = slot.upgrade().filter(|image| !image.has_changed()) {
            return Ok(image);
        }
        let image = BaseImage::start(OpenChain::open(base, &self.folder)?, self.digesting.clone());
        *slot = Arc::downgrade(&image);
        Ok(image)
    }

    pub(crate) fn open(
        &self,
        base: &Base,
        tenant: Option<&TenantName>,
    ) -> Result<Arc<dyn Disk>, ChainFault> {
        Ok(Arc::new(BaseDisk {
            image: self.image(base)?,
            shared: self.shared.clone(),
            memory: self.memory.clone(),
            scope: Scope::of(tenant),
        }))
    }

    /// Has their digests built, and says how far each is.
    pub(crate) fn digest(self: &Arc<Self>, bases: &[Base]) -> Vec<Option<DigestState>> {
        bases.iter().for_each(|base| self.start_job(base));
        let deadline = Instant::now() + ANSWER_TIMEOUT;
        loop {
            let states: Vec<_> = {
                let jobs = self.jobs.lock();
                bases.iter().map(|base| jobs.get(base)?.state.clone()).collect()
            };
            if states.iter().all(Option::is_some) || Instant::now() > deadline {
                return states;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn start_job(self: &Arc<Self>, base: &Base) {
        let mut jobs = self.jobs.lock();
        jobs.retain(|_, job| job.is_running || job.asked_at.elapsed() < JOB_LIFETIME);
        let asked_at = Instant::now();
        if let Some(job) = jobs.get_mut(base).filter(|job| job.is_running) {
            job.asked_at = asked_at;
            return;
        }
        jobs.insert(base.clone(), Job { is_running: true, state: None, asked_at });
        let bases = self.clone();
        let base = base.clone();
        workers::spawn(move || bases.run_job(&base));
    }

    fn run_job(&self, base: &Base) {
        let image = self.image(base);
        loop {
            let state = match &image {
                Ok(image) => image.state(),
                Err(fault) => DigestState::Failed(fault.to_string()),
            };
            let mut jobs = self.jobs.lock();
            let Some(job) = jobs.get_mut(base) else { return };
            job.is_running =
                matches!(state, DigestState::Building(_)) && job.asked_at.elapsed() < JOB_LIFETIME;
            job.state = Some(state);
            if !job.is_running {
                return;
            }
            drop(jobs);
            std::thread::sleep(Duration::from_millis(200));
        }
    }

    /// Keeps the digests of a base into which an overlay with data in the `changed` bytes was folded.
    pub(crate) fn carry_digests(
        &self,
        before: &Base,
        after: &Base,
        changed: &[Range<u64>],
    ) -> io::Result<()> {
        let chain = OpenChain::open(after, &self.folder).map_err(io::Error::other)?;
        digest_file::carry(before, &chain, changed, &self.digesting.own_folder)
    }

    /// The top file of each open base, with the state of its digests.
    pub(crate) fn states(&self) -> Vec<(PathBuf, DigestState)> {
        let slots: Vec<_> = self.open.lock().values().cloned().collect();
        let images = slots.iter().filter_map(|slot| slot.try_lock()?.upgrade());
        let mut states: Vec<_> = images
            .filter_map(|image| Some((image.chain.base.top()?.path.clone(), image.state())))
            .collect();
        states.sort_by(|a, b| a.0.cmp(&b.0));
        states
    }

    pub(crate) fn problems(&self) -> impl Iterator<Item = Problem> {
        self.states().into_iter().filter_map(|(path, state)| match state {
            DigestState::Failed(cause) => Some(Problem::BaseUncached { path, cause }),
            _ => None,
        })
    }
}
