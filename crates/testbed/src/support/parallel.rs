//! Runs work on several threads.

use anyhow::Result;
use parking_lot::Mutex;

/// Runs `work` on every item at once.
pub fn in_parallel<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}

/// Runs `work` on the items in their order, on as many at once as this machine has cores.
pub(crate) fn one_per_core<I: Send>(
    items: Vec<I>,
    work: impl Fn(I) -> Result<()> + Sync,
) -> Result<()> {
    let cores = std::thread::available_parallelism()?.get();
    let queue = Mutex::new(items.into_iter());
    let next = || queue.lock().next();
    in_parallel(0..cores, |_| std::iter::from_fn(next).try_for_each(&work)).map(drop)
}
