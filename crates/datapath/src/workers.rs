//! Threads for work that may block, and bounds on how much of it is under way.

use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;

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

/// Returns whether `work` ended in time. If not, it is left running.
pub(crate) fn run_within(timeout: Duration, work: impl FnOnce() + Send + 'static) -> bool {
    let (done, is_done) = mpsc::channel();
    spawn(move || {
        work();
        done.send(()).ok();
    });
    is_done.recv_timeout(timeout).is_ok()
}

/// An amount, such as bytes in flight, that takers wait for.
pub(crate) struct Budget {
    total: usize,
    taken: Mutex<usize>,
    returned: Condvar,
    pool: Option<Pool>,
}

/// What a budget shares with others, and how much it may take however much they have.
struct Pool {
    budget: Arc<Budget>,
    guaranteed: usize,
}

/// Goes back to its budget when dropped.
pub(crate) struct Share(Arc<Budget>, usize);

impl Budget {
    pub(crate) fn new(total: usize) -> Arc<Self> {
        Arc::new(Self { total, taken: Mutex::new(0), returned: Condvar::new(), pool: None })
    }

    /// One client's part. Its takers only ever wait for each other, never for another client's.
    pub(crate) fn part(self: &Arc<Self>, guaranteed: usize, total: usize) -> Arc<Self> {
        let pool = Some(Pool { budget: self.clone(), guaranteed });
        Arc::new(Self { total, taken: Mutex::new(0), returned: Condvar::new(), pool })
    }

    fn is_used_up(&self, taken: usize) -> bool {
        let is_pool_used_up = |pool: &Pool| {
            taken >= pool.guaranteed && *pool.budget.taken.lock() >= pool.budget.total
        };
        taken >= self.total || self.pool.as_ref().is_some_and(is_pool_used_up)
    }

    /// Waits only while nothing is left, so that small takers cannot starve a large one. The last may overdraw.
    pub(crate) fn take(self: &Arc<Self>, amount: usize) -> Share {
        let mut taken = self.taken.lock();
        self.returned.wait_while(&mut taken, |taken| self.is_used_up(*taken));
        self.share(&mut taken, amount)
    }

    /// For work that can be left undone. It keeps a quarter for work that cannot.
    pub(crate) fn try_take(self: &Arc<Self>, amount: usize) -> Option<Share> {
        let mut taken = self.taken.lock();
        (*taken + amount <= self.total / 4 * 3).then(|| self.share(&mut taken, amount))
    }

    fn share(self: &Arc<Self>, taken: &mut usize, amount: usize) -> Share {
        *taken += amount;
        if let Some(pool) = &self.pool {
            *pool.budget.taken.lock() += amount;
        }
        Share(self.clone(), amount)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let Self(budget, amount) = self;
        if let Some(pool) = &budget.pool {
            *pool.budget.taken.lock() -= *amount;
        }
        *budget.taken.lock() -= *amount;
        budget.returned.notify_all();
    }
}
