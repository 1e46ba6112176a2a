//! A pool of threads for work that may block.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

struct Queue {
    tasks: VecDeque<Box<dyn FnOnce() + Send>>,
    /// Threads that wait for a task, or are about to start.
    idle_threads: usize,
}

static QUEUE: Mutex<Queue> = Mutex::new(Queue { tasks: VecDeque::new(), idle_threads: 0 });
static HAS_TASKS: Condvar = Condvar::new();

/// Runs `work` at once, never behind another task. The pool grows on demand, and idle threads end.
///
/// tokio's blocking pool would not do. It starts threads under the lock that finished threads need to become idle, so
/// under load it starts hundreds too many.
pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) {
    let task = Box::new(work);
    let mut queue = QUEUE.lock();
    queue.tasks.push_back(task);
    if queue.tasks.len() <= queue.idle_threads {
        drop(queue);
        HAS_TASKS.notify_one();
        return;
    }
    queue.idle_threads += 1;
    drop(queue);
    if let Err(error) = std::thread::Builder::new().name("worker".to_owned()).spawn(run_tasks) {
        tracing::warn!("cannot start a thread, so a task waits for the next one: {error}");
        QUEUE.lock().idle_threads -= 1;
        HAS_TASKS.notify_one();
    }
}

fn run_tasks() {
    let mut queue = QUEUE.lock();
    loop {
        HAS_TASKS.wait_while_for(&mut queue, |queue| queue.tasks.is_empty(), IDLE_TIMEOUT);
        queue.idle_threads -= 1;
        let Some(task) = queue.tasks.pop_front() else { return };
        MutexGuard::unlocked(&mut queue, task);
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

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Barrier};

    use super::*;

    #[test]
    fn jobs_that_wait_for_each_other_all_run_on_new_threads_and_on_idle_ones() {
        for tasks in [40, 20, 80] {
            let all_running = Arc::new(Barrier::new(tasks + 1));
            for _ in 0..tasks {
                let all_running = all_running.clone();
                spawn(move || _ = all_running.wait());
            }
            assert!(run_within(Duration::from_secs(60), move || _ = all_running.wait()));
        }
    }
}
