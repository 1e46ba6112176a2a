//! One open base, which all its readers on the host share. A thread of its own watches it and builds its digests.

use std::io::{self, ErrorKind};
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use backing::survey::DigestState;
use model::inventory::Progress;
use parking_lot::{Mutex, RwLock};

use super::builder::Throttle;
use super::digest_file::{BaseDigests, is_locked};
use crate::chain::{ChainFault, OpenChain};
use crate::files::Stamp;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(30);

/// What all of a host's bases share.
pub(super) struct Digesting {
    pub(super) throttle: Throttle,
    /// For digests that cannot lie beside their image.
    pub(super) own_folder: PathBuf,
}

pub(super) struct BaseImage {
    pub(super) chain: OpenChain,
    digests: RwLock<Option<Arc<BaseDigests>>>,
    state: Mutex<DigestState>,
    /// One of its files was written, by a program that takes no lock.
    has_changed: AtomicBool,
}

impl BaseImage {
    pub(super) fn start(chain: OpenChain, digesting: Arc<Digesting>) -> Arc<Self> {
        let image = Arc::new(Self {
            chain,
            digests: RwLock::default(),
            state: DigestState::Building(Progress::default()).into(),
            has_changed: false.into(),
        });
        // The first reads of a VM should find the digests. An error shows again in the thread.
        if let Ok(stamps) = image.check() {
            image.load_digests(&stamps, &digesting).ok();
        }
        let watched = image.clone();
        std::thread::spawn(move || watched.watch(&digesting));
        image
    }

    pub(super) fn digests(&self) -> Option<Arc<BaseDigests>> {
        self.digests.read().clone()
    }

    pub(super) fn state(&self) -> DigestState {
        self.state.lock().clone()
    }

    pub(super) fn has_changed(&self) -> bool {
        self.has_changed.load(Ordering::Acquire)
    }

    /// Stops using these digests. The thread then opens or makes others.
    pub(super) fn drop_digests(&self, digests: &Arc<BaseDigests>) {
        if self.digests.write().take_if(|current| Arc::ptr_eq(current, digests)).is_some() {
            *self.state.lock() = DigestState::Building(Progress::default());
        }
    }

    fn is_in_use(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
    }

    fn watch(mut self: Arc<Self>, digesting: &Digesting) {
        let mut rounds_to_skip = 0;
        loop {
            let outcome = match self.check() {
                Ok(_) if rounds_to_skip > 0 || !self.is_in_use() => Ok(()),
                Ok(stamps) => self.advance_digests(&stamps, digesting),
                Err(fault) => Err(io::Error::other(fault)),
            };
            rounds_to_skip = u64::saturating_sub(rounds_to_skip, 1);
            if let Err(error) = outcome
                && error.kind() != ErrorKind::WouldBlock
            {
                *self.state.lock() = DigestState::Failed(error.to_string());
                rounds_to_skip = RETRY_INTERVAL.as_secs() / CHECK_INTERVAL.as_secs();
            }
            // This closes the image in one step, so that no new reader gets one that nobody watches.
            self = match Arc::try_unwrap(self) {
                Ok(_closed) => return,
                Err(in_use) => in_use,
            };
            std::thread::sleep(CHECK_INTERVAL);
        }
    }

    fn check(&self) -> Result<Vec<Stamp>, ChainFault> {
        let stamps = self.chain.stamps();
        match (&stamps, self.digests()) {
            (Err(ChainFault::Changed(_)), _) => self.has_changed.store(true, Ordering::Release),
            // Digests that cannot be written are made anew elsewhere when they are next opened.
            (Ok(stamps), Some(digests)) => drop(digests.restamp(&self.chain.base, stamps)),
            _ => {}
        }
        stamps
    }

    fn load_digests(
        &self,
        stamps: &[Stamp],
        digesting: &Digesting,
    ) -> io::Result<Arc<BaseDigests>> {
        let opened = || BaseDigests::open(&self.chain, stamps, &digesting.own_folder).map(Arc::new);
        let digests = self.digests().map_or_else(opened, Ok)?;
        *self.digests.write() = Some(digests.clone());
        let progress = digests.progress().inspect_err(|_| self.drop_digests(&digests))?;
        *self.state.lock() = progress.map_or(DigestState::Complete, DigestState::Building);
        Ok(digests)
    }

    fn advance_digests(
        self: &Arc<Self>,
        stamps: &[Stamp],
        digesting: &Digesting,
    ) -> io::Result<()> {
        if self.state() == DigestState::Complete && self.digests().is_some() {
            return Ok(());
        }
        if let Some(replaced) = self.digests().filter(|digests| !digests.is_in_place()) {
            self.drop_digests(&replaced);
        }
        let digests = self.load_digests(stamps, digesting)?;
        if self.state() == DigestState::Complete {
            return Ok(());
        }
        let device = self.chain.top_file().ok_or(ErrorKind::NotFound)?.metadata()?.dev();
        let Some(turn) = digesting.throttle.try_turn(device) else { return Ok(()) };
        if is_locked(&digests.file.0) {
            return Ok(());
        }
        let built =
            turn.build(&self.chain, &digests.file, |progress| self.report(&digests, progress));
        let outcome = built.and_then(|built| {
            let ControlFlow::Continue(read) = built else { return Ok(()) };
            self.check().map_err(io::Error::other)?;
            digests.set_progress(None)?;
            *self.state.lock() = DigestState::Complete;
            let image = self.chain.base.top().map(|top| top.path.display().to_string());
            tracing::info!(image, read_bytes = read.get(), "the digests are complete");
            Ok(())
        });
        digests.file.0.unlock().ok();
        outcome
    }

    fn report(
        self: &Arc<Self>,
        digests: &Arc<BaseDigests>,
        progress: Progress,
    ) -> io::Result<ControlFlow<()>> {
        self.check().map_err(io::Error::other)?;
        let are_current = self.digests().is_some_and(|current| Arc::ptr_eq(&current, digests));
        if !are_current || !self.is_in_use() {
            return Ok(ControlFlow::Break(()));
        }
        digests.set_progress(Some(progress))?;
        *self.state.lock() = DigestState::Building(progress);
        Ok(ControlFlow::Continue(()))
    }
}
