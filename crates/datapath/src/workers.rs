//! Threads for work that may block, and bounds on how much of it is under way.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

struct Queue {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    /// Those that wait for a job, or are about to start.
    idle_threads: usize,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { jobs: VecDeque::new(), idle_threads: 0 });
static HAS_JOBS: Condvar = Condvar::new();

/// No job waits for another: the threads grow in number on demand, and end when they are idle.
///
/// tokio's pool starts threads under the lock that finished ones need, and so makes hundreds too many under load.
pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) {
    let job = Box::new(work);
    let mut queue = QUEUE.lock();
    queue.jobs.push_back(job);
    if queue.jobs.len() <= queue.idle_threads {
        drop(queue);
        HAS_JOBS.notify_one();
        return;
    }
    queue.idle_threads += 1;
    drop(queue);
    if let Err(error) = std::thread::Builder::new().name("worker".to_owned()).spawn(run_jobs) {
        tracing::warn!("cannot start a thread, so a job waits for the next one: {error}");
        QUEUE.lock().idle_threads -= 1;
        HAS_JOBS.notify_one();
    }
}

fn run_jobs() {
    let mut queue = QUEUE.lock();
    loop {
        HAS_JOBS.wait_while_for(&mut queue, |queue| queue.jobs.is_empty(), IDLE_TIMEOUT);
        queue.idle_threads -= 1;
        let Some(job) = queue.jobs.pop_front() else { return };
        MutexGuard::unlocked(&mut queue, job);
        queue.idle_threads += 1;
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

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn jobs_that_wait_for_each_other_all_run_on_new_threads_and_on_idle_ones() {
        for jobs in [40, 20, 80] {
            let all_running = Arc::new(Barrier::new(jobs + 1));
            for _ in 0..jobs {
                let all_running = all_running.clone();
                spawn(move || _ = all_running.wait());
            }
            assert!(run_within(Duration::from_secs(60), move || _ = all_running.wait()));
        }
    }
}
