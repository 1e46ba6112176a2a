//! Threads for work that may block, and bounds on how much of it is under way.

use std::sync::{Arc, LazyLock};

use parking_lot::{Condvar, Mutex};
use tokio::runtime::{Builder, Runtime};

/// Only tokio's blocking pool is used: it grows on demand and shrinks when idle.
static POOL: LazyLock<Option<Runtime>> = LazyLock::new(|| {
    Builder::new_current_thread().max_blocking_threads(16_384).thread_name("worker").build().ok()
});

pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) {
    match &*POOL {
        Some(pool) => drop(pool.spawn_blocking(work)),
        None => work(),
    }
}

/// An amount, such as bytes in flight, that takers wait for.
pub(crate) struct Budget {
    total: usize,
    taken: Mutex<usize>,
    returned: Condvar,
}

/// Goes back to its budget when dropped.
pub(crate) struct Share(Arc<Budget>, usize);

impl Budget {
    pub(crate) fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, taken: Mutex::new(0), returned: Condvar::new() })
    }

    /// Waits only while nothing is left, so that small takers cannot starve a large one. The last may overdraw.
    pub(crate) fn take(self: &Arc<Self>, amount: usize) -> Share {
        let mut taken = self.taken.lock();
        self.returned.wait_while(&mut taken, |taken| *taken >= self.total);
        *taken += amount;
        Share(self.clone(), amount)
    }

    /// For work that can be left undone. It keeps a quarter for work that cannot.
    pub(crate) fn try_take(self: &Arc<Self>, amount: usize) -> Option<Share> {
        let mut taken = self.taken.lock();
        (*taken + amount <= self.total / 4 * 3).then(|| {
            *taken += amount;
            Share(self.clone(), amount)
        })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        *self.0.taken.lock() -= self.1;
        self.0.returned.notify_all();
    }
}
